"""Sums, products and scalings of this package's kernels and GPyTorch's, as features for the back ends."""

import functools
import math
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import kernels
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from torch import Tensor

from ..backends.composition import Composition
from ..backends.formula import Form, Linear, Stationary
from ..backends.profile import Family, Profile
from ..support.errors import SlowPathWarning
from .correlations import Matern
from .features import FeatureKernel
from .nonstationary import NonstationaryKernel

_SQUARED_EXPONENTIAL = Profile.of(Family.SQUARED_EXPONENTIAL)
_warned: "weakref.WeakSet[Kernel]" = weakref.WeakSet()


class _Leaf(NamedTuple):
    form: type[Form]
    features: Tensor
    profile: Profile = _SQUARED_EXPONENTIAL


def _stationary(coordinates: Tensor, profile: Profile = _SQUARED_EXPONENTIAL) -> _Leaf:
    return _Leaf(Stationary, torch.cat([coordinates, torch.ones_like(coordinates[..., :1])], -1), profile)


def _periodic(kernel: Any, x: Tensor) -> _Leaf:
    """Points on circles are 4 sin²(πh/p) apart when squared, which makes it a squared exponential."""
    angles, radii = 2 * math.pi * x / kernel.period_length, kernel.lengthscale.rsqrt()
    return _stationary(torch.cat([radii * angles.cos(), radii * angles.sin()], -1))


def _indexed(kernel: Any, x: Tensor) -> _Leaf:
    """Each point takes its row of a root of the covariance among the tasks."""
    root = _side_by_side([kernel.covar_factor, torch.diag_embed(kernel.var.sqrt())])
    return _Leaf(Linear, torch.nn.functional.one_hot(x[..., 0].long(), root.shape[-2]).to(root) @ root)


_LEAVES: dict[type[Kernel], Callable[[Any, Tensor], _Leaf]] = {
    kernels.MaternKernel: lambda k, x: _stationary(x / k.lengthscale, Matern(k.nu).profile(x)),
    kernels.RBFKernel: lambda k, x: _stationary(x / k.lengthscale),
    kernels.RQKernel: lambda k, x: _stationary(x / k.lengthscale, Profile.of(Family.RATIONAL_QUADRATIC, k.alpha)),
    kernels.PeriodicKernel: _periodic,
    kernels.LinearKernel: lambda k, x: _Leaf(Linear, x * k.variance.sqrt()),
    kernels.IndexKernel: _indexed,
    kernels.ConstantKernel: lambda k, x: _Leaf(Linear, torch.ones_like(x[..., :1]) * k.constant[..., None].sqrt()),
}


def _known_class(kernel: Kernel) -> type[Kernel] | None:
    if isinstance(kernel, NonstationaryKernel):
        return NonstationaryKernel if kernel.has_usual_formula else None
    if isinstance(kernel, FeatureKernel):
        return FeatureKernel if type(kernel).forward is FeatureKernel.forward else None
    kind: Any = type(kernel)
    return _same_formula(getattr(kind, "plain_class", kind))


@functools.cache
def _same_formula(kind: type[Kernel]) -> type[Kernel] | None:
    """A subclass counts as its parent only if it overrides nothing but the constructor. A formula may read anything."""
    for known in *_LEAVES, ScaleKernel, AdditiveKernel, ProductKernel:
        if issubclass(kind, known):
            added = {name for parent in kind.__mro__[: kind.__mro__.index(known)] for name in vars(parent)}
            overridden = {name for name in added if hasattr(known, name) and not name.startswith("__")}
            return None if overridden or added & {"__call__", "__getattr__"} else known
    return None


def leaves(kernel: Kernel) -> Iterator[Kernel]:
    known = _known_class(kernel)
    if known in (None, NonstationaryKernel, FeatureKernel, *_LEAVES):
        yield kernel
    else:
        for child in [kernel.base_kernel] if known is ScaleKernel else kernel.kernels:
            yield from leaves(child)


def with_columns(kernel: Kernel, count: int) -> Iterator[tuple[Kernel, list[int]]]:
    """A kernel and the parts of its sums, products and scalings, each with those of its ``count`` columns that it sees.

    The outer parts come first.
    """
    parts = [(kernel, list(range(count)))]
    for child, columns in parts:  # The list grows as they are opened.
        yield child, columns
        if isinstance(child, ScaleKernel):
            parts.append((child.base_kernel, columns))
        for inner in getattr(child, "kernels", []):
            active = range(len(columns)) if inner.active_dims is None else inner.active_dims.tolist()
            parts.append((inner, [columns[k] for k in active]))


def is_fusable(kernel: Kernel) -> bool:
    return all(map(_known_class, leaves(kernel)))


def warn_once_unless_fusable(kernel: Kernel, consequence: str) -> None:
    if kernel not in _warned and not is_fusable(kernel):
        _warned.add(kernel)
        name = next(type(leaf).__name__ for leaf in leaves(kernel) if _known_class(leaf) is None)
        fused = ", ".join(["NonstationaryKernel", *(leaf.__name__ for leaf in _LEAVES)])
        message = f"{name} takes the slow path: {consequence}. Sums, products and ScaleKernels of {fused} are fused."
        warnings.warn(message, SlowPathWarning, stacklevel=2)


def fuse(
    kernel: Kernel, x: Tensor, given: Mapping[Kernel, Tensor] | None = None, root_scale: Tensor | None = None
) -> tuple[Tensor, Composition]:
    """The features ``... × n × F`` and the composition of a fusable kernel, for inputs of its active columns.

    Args:
        given: Field values that stand in for those of some nonstationary parts.
    """
    known = _known_class(kernel)
    if known is ScaleKernel:
        root = kernel.outputscale[..., None, None].sqrt()
        return fuse(kernel.base_kernel, x, given, root if root_scale is None else root * root_scale)
    if known is NonstationaryKernel:
        features, terms = kernel.fused(x, kernel.values_given(given) if given else None)
        return _scaled(features, terms, root_scale)
    if known is FeatureKernel:
        features, terms = kernel.fused(x, given)
        return _scaled(features, terms, root_scale)
    if known in _LEAVES:
        form, features, profile = _LEAVES[known](kernel, x)
        return _scaled(features, Composition.single(form, features.shape[-1], profile), root_scale)
    product = known is ProductKernel
    parts: list[tuple[Tensor, Composition]] = []
    for child in kernel.kernels:
        parts.append(fuse(child, active_columns(child, x), given, None if product and parts else root_scale))
    return joined(parts, product)


def active_columns(kernel: Kernel, x: Tensor) -> Tensor:
    return x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)


def joined(parts: list[tuple[Tensor, Composition]], product: bool = False) -> tuple[Tensor, Composition]:
    """The sum or the product of fused kernels."""
    composition = functools.reduce(lambda left, right: left.joined(right, product), [formula for _, formula in parts])
    return _side_by_side([features for features, _ in parts]), composition


def _scaled(features: Tensor, terms: Composition, root: Tensor | None) -> tuple[Tensor, Composition]:
    """The weight of each is its last feature or, for a dot product, all of them."""
    if root is None:
        return features, terms
    parts = []
    for form, columns, _ in terms.parts():
        weight = columns.start if issubclass(form, Linear) else columns.stop - 1
        parts += [features[..., columns.start : weight], features[..., weight : columns.stop] * root]
    return _side_by_side(parts), terms


def _side_by_side(parts: list[Tensor]) -> Tensor:
    shape = np.broadcast_shapes(*(features.shape[:-1] for features in parts))
    return torch.cat([features.expand(*shape, -1) for features in parts], -1)
