"""``torch.compile`` for the portable back end's tile functions: one graph each, whatever the sizes."""

import functools
import types
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import settings
from ..support.errors import SlowPathWarning
from ..support.tensors import holds_data
from .composition import Composition

_broken_devices: set[str] = set()  # the kinds on which compilation has failed


def call_tile(function: Callable[..., Any], composition: Composition, *tensors: Tensor) -> Any:
    """``function(composition, *tensors)``, compiled if ``settings.compile_tiles`` says so or, by default, on CUDA."""
    like = tensors[0]
    wanted = like.is_cuda if settings.compile_tiles.is_default() else settings.compile_tiles.on()
    # Sizes of 0 and 1 would each get a graph of their own.
    is_thin = min(min(tensor.shape[1:]) for tensor in tensors) < 2
    if (
        not wanted
        or is_thin
        or like.device.type in _broken_devices
        or not (composition.is_built_in and holds_data(like))
    ):
        return function(composition, *tensors)

    from torch._dynamo.exc import TorchDynamoException  # Importing the compiler takes seconds.
    from torch.fx.experimental import _config as shapes

    structure: Any = composition.with_parameters()  # Without tensors, it is hashable.
    compiled = _compiled(function, structure, like.ndim, like.dtype, like.device)
    inputs = [tensor.contiguous().detach() for tensor in (*tensors, *composition.parameters)]
    for tensor in inputs[: len(tensors)]:
        for dim in range(like.ndim - 1):
            torch._dynamo.maybe_mark_dynamic(tensor, tensor.ndim - 1 - dim)
    for tensor in inputs[2 : len(tensors)]:  # A cotangent has no dimension of features.
        torch._dynamo.maybe_mark_dynamic(tensor, 0)
    try:
        # Otherwise the graph of a square tile would serve square tiles alone.
        with shapes.patch(use_duck_shape=False):  # type: ignore[attr-defined]
            return compiled(inputs[: len(tensors)], inputs[len(tensors) :])
    except TorchDynamoException as error:
        _broken_devices.add(like.device.type)
        reason = str(error).strip().partition("\n")[0]
        message = f"torch.compile failed, so covariances on {like.device.type} take plain tensor operations: {reason}"
        warnings.warn(message, SlowPathWarning, stacklevel=2)
        return function(composition, *tensors)


@functools.cache
def _compiled(function: Callable[..., Any], structure: Composition, *variant: object) -> Callable[..., Any]:
    def tile(tensors: list[Tensor], parameters: list[Tensor]) -> Any:
        return function(structure.with_parameters(*parameters), *tensors)

    # Graphs are counted against the recompile limit for each code object, so each variant gets its own.
    own = types.FunctionType(tile.__code__.replace(), tile.__globals__, closure=tile.__closure__)
    return torch.compile(own, fullgraph=True)
