"""A device with real values and CUDA's rules, which counts what a GPU would launch and wait for.

Its tensors live in the CPU's memory. They have no ``.numpy()``, they do not mix with CPU tensors or generators, and
their backward passes run on a thread of autograd's own. It refuses what cuSOLVER does, and what CUDA does in
deterministic mode. Importing this registers it for the whole process.
"""

import collections
import ctypes
import os
import sys
import traceback

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
_setup_privateuseone_for_python_backend("simulated")
DEVICE, _CPU = torch.device("simulated", 0), torch.device("cpu")

# On CUDA these return a number to the host, need one for the size of their result, or read an error code.
_WAITING = {
    "_local_scalar_dense", "equal", "allclose", "is_nonzero", "nonzero", "masked_select", "bincount", "_unique2",
    "unique_dim", "unique_consecutive", "repeat_interleave", "_linalg_check_errors", "cholesky_inverse",
    "cholesky_solve", "_linalg_eigh", "_linalg_svd",
}  # fmt: skip
_WITHOUT_WORK = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "lift_fresh"}
_COPIES, _INDEXING = {"_to_copy", "copy_"}, {"index", "index_put", "index_put_", "_index_put_impl_"}

_address = ctypes.pythonapi.PyCapsule_GetPointer
_address.restype, _address.argtypes = ctypes.c_void_p, [ctypes.py_object, ctypes.c_char_p]


def _alias(tensor, device):
    """The same memory on the other device, by changing the device's type in a DLPack record."""
    with _disable_current_modes(), torch.no_grad():
        capsule = torch._C._to_dlpack(tensor)
        ctypes.c_int.from_address(_address(capsule, b"dltensor") + 8).value = 1 if device == _CPU else 12
        ctypes.c_int.from_address(_address(capsule, b"dltensor") + 12).value = 0
        return torch._C._from_dlpack(capsule)


def on_host(value):
    if isinstance(value, torch.device):
        return _CPU
    return _alias(value, _CPU) if isinstance(value, torch.Tensor) and not value.is_cpu else value


def on_device(value):
    return _alias(value, DEVICE) if isinstance(value, torch.Tensor) and value.is_cpu else value


def _as_on_cpu(operation):
    return lambda *args, **kwargs: operation.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **kwargs)


# ``torch.tensor`` and views reach the device without passing through a mode.
_library = torch.library.Library("aten", "IMPL")
for _operation in aten.as_strided.default, aten.view.default, aten._reshape_alias.default, aten.unfold.default:
    _library.impl(_operation, _as_on_cpu(_operation), "PrivateUse1")
_library.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: on_device(torch.empty_strided(size, stride, dtype=dtype, device=_CPU)),
    "PrivateUse1",
)
_library.impl(
    "_copy_from", lambda source, target, *_: (on_host(target).copy_(on_host(source)), target)[1], "PrivateUse1"
)


def _deep_copy(tensor, memo, otherwise=torch.Tensor.__deepcopy__):
    """PyTorch's own would ask the device for raw memory."""
    if tensor.device != DEVICE:
        return otherwise(tensor, memo)
    return memo.setdefault(id(tensor), tensor.detach().clone().requires_grad_(tensor.requires_grad))


_generators = {}  # their devices, by address: the dispatcher passes on new Python objects


class _Generator(torch.Generator):
    """One of the CPU's that says which device it was made for."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        vars(generator)["device"] = _generators[generator._cdata] = torch.device(device)
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return vars(self)["device"]


torch.Tensor.__deepcopy__, torch.Generator = _deep_copy, _Generator


def _enforce_limits(name, operation, args, kwargs):
    if name == "_linalg_eigh" and args[0].shape[:-2].numel() >= 32_000:
        raise RuntimeError(f"cusolver error: CUSOLVER_STATUS_INVALID_VALUE, for a batch {tuple(args[0].shape)}")
    if (generator := kwargs.get("generator")) is not None and _generators.get(generator._cdata, _CPU) == _CPU:
        raise RuntimeError(f"Expected a generator of the device, in {operation}")
    is_unordered = (
        operation in (aten.median.dim, aten.nanmedian.dim)
        or name in ("histc", "kthvalue", "put_", "index_reduce", "index_reduce_")
        or (name == "bincount" and len(args) > 1 and args[1] is not None)
        or (name in ("cumsum", "cumsum_") and args[0].is_floating_point())
        or (name in ("scatter_reduce", "scatter_reduce_") and "prod" in args[4:])
    )
    if is_unordered and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{operation} does not have a deterministic implementation")


class Simulation(TorchDispatchMode):
    """Within it the device works. Launches and waits are counted by the line of the package that they come from."""

    def __init__(self):
        super().__init__()
        self.launches, self.waits = collections.Counter(), collections.Counter()

    def note(self, counter, name):
        lines = ((frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(None))
        file, line = next((own for own in lines if "gpytorch" in own[0]), ("autograd", 0))
        counter[f"{file.rpartition('/')[2]}:{line} {name}"] += 1

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, operation.overloadpacket.__name__
        tensors = [own for own in tree_leaves((args, kwargs)) if isinstance(own, torch.Tensor)]
        is_ours, target = any(own.device == DEVICE for own in tensors), kwargs.get("device")
        if name == "lift_fresh" and is_ours:
            self.note(self.waits, "torch.tensor")
        if operation.is_view or torch.Tag.inplace_view in operation.tags or not (is_ours or _is_device(target)):
            return operation(*args, **kwargs)
        strays = [own for own in tensors if own.is_cpu and own.ndim]
        if strays and name not in _COPIES | _WITHOUT_WORK and (name not in _INDEXING or args[0].is_cpu):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}")
        _enforce_limits(name, operation, args, kwargs)
        is_crossing = name in _COPIES and (any(own.is_cpu for own in tensors) or target == _CPU)
        is_masked = name in _INDEXING and any(own is not None and own.dtype == torch.bool for own in args[1])
        if name in _WAITING or is_crossing or is_masked or (strays and name in _INDEXING):
            self.note(self.waits, name)
        if name not in _WITHOUT_WORK:
            self.note(self.launches, name)
        aliases = {id(own): on_host(own) for own in tensors}
        inputs = tree_map(
            lambda own: aliases.get(id(own), own) if torch.is_tensor(own) else on_host(own), (args, kwargs)
        )
        result, given = operation(*inputs[0], **inputs[1]), {id(aliases[id(own)]): own for own in tensors}
        return result if target == _CPU else tree_map(lambda own: given.get(id(own), on_device(own)), result)


def _is_device(device):
    return device is not None and device.type == DEVICE.type


def leave(status):
    """End the process at once. Autograd's thread may still hold Python's objects, and would abort a usual exit."""
    sys.stdout.flush()
    os._exit(status)
