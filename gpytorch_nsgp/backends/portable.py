"""The pair formula in plain tensor operations: any device, dtype and correlation."""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .. import settings
from . import matern_table, slopes
from .autograd import recompute_gradients
from .composition import Composition, Formula
from .profile import Family, Profile

_TILE_FEATURES = 6  # Temporaries grow with the features, so beyond this many the tiles shrink.


def pairs(first: Tensor, second: Tensor, formula: Formula) -> Tensor:
    """The covariance of corresponding rows of two feature arrays that broadcast together, for autograd to follow."""
    return _value(Composition.of(formula, first), first.unbind(-1), second.unbind(-1))


def differentiable_covariance(first: Tensor, second: Tensor, formula: Formula) -> Tensor:
    """The ``... × n × m`` matrix with autograd's whole graph, for higher derivatives and for transforms."""
    return pairs(first.unsqueeze(-2), second.unsqueeze(-3), formula)


def covariance(first: Tensor, second: Tensor, composition: Composition, symmetric: bool) -> Tensor:
    """The matrix for features ``... × n × F`` and ``... × m × F`` of one batch shape. Not differentiable."""
    rows, columns = _by_feature(first), _by_feature(second)
    tiles = [_tile_value(composition, rows[..., run], columns) for run in _tiles(rows, columns)]
    return (tiles[0] if len(tiles) == 1 else torch.cat(tiles, -2)).view(*first.shape[:-1], second.shape[-2])


def gradient(
    first: Tensor, second: Tensor, composition: Composition, symmetric: bool, cotangent: Tensor, learn_shape: bool
) -> list[Tensor | None]:
    """``⟨cotangent, ∂K⟩`` with respect to both feature arrays and, with ``learn_shape``, the parameters."""
    rows, columns = _by_feature(first), _by_feature(second)
    weights = cotangent.reshape(*rows.shape[1:], columns.shape[-1])
    tiles = []
    for run in _tiles(rows, columns):
        # In a symmetric matrix, a point's gradient as a column is summed with that as a row.
        own_weights = weights[..., run, :] + weights[..., run].mT if symmetric else weights[..., run, :]
        tiles.append(_tile_gradient(composition, rows[..., run], columns, own_weights, symmetric, learn_shape))
    for_rows, *others = zip(*tiles, strict=True)
    sums = [functools.reduce(torch.add, parts) for parts in others]
    return [
        torch.cat(for_rows, -1).movedim(0, -1).reshape(first.shape),
        None if symmetric else sums.pop(0).movedim(0, -1).reshape(second.shape),
        *([summed / (1 + symmetric) for summed in sums] if learn_shape else [None] * len(composition.parameters)),
    ]


def _by_feature(features: Tensor) -> Tensor:
    """``F × n`` or, for a batch of several, ``F × batch × n``."""
    flat = features.reshape(features.shape[:-2].numel(), *features.shape[-2:])
    return flat.movedim(-1, 0).squeeze(1).contiguous()


def _tiles(rows: Tensor, columns: Tensor) -> Iterator[slice]:
    """Runs of rows of nearly equal length."""
    n, load = rows.shape[-1], max(1.0, len(rows) / _TILE_FEATURES) * columns[0].numel()
    count = max(1, min(n, math.ceil(n * load / settings.tile_size.value() ** 2)))
    return (slice(k * n // count, (k + 1) * n // count) for k in range(count))


def _value(composition: Composition, a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
    values = []
    for form, of_factor, profile in composition.parts():
        c, s, _ = form.geometry(a[of_factor], b[of_factor])
        values.append(c * profile.function(s, *profile.parameters))
    return composition.combine(values)


def _tile_value(composition: Composition, rows: Tensor, columns: Tensor) -> Tensor:
    return _value(composition, rows[..., None].unbind(), columns[..., None, :].unbind())


def _tile_gradient(
    composition: Composition, rows: Tensor, columns: Tensor, cotangent: Tensor, symmetric: bool, learn_shape: bool
) -> list[Tensor]:
    a, b, parts = rows[..., None].unbind(), columns[..., None, :].unbind(), list(composition.parts())
    geometries = [form.geometry(a[of_factor], b[of_factor]) for form, of_factor, _ in parts]
    correlations = [_value_and_slope(factor[2], geometry.s) for factor, geometry in zip(parts, geometries, strict=True)]
    values = (
        [geometry.c * g for geometry, (g, _) in zip(geometries, correlations, strict=True)] if len(parts) > 1 else []
    )
    for_rows, for_columns, for_parameters = [], [], []
    for f, (form, columns_of, profile) in enumerate(parts):
        (c, s, pivots), (g, slope), for_value = geometries[f], correlations[f], composition.share(cotangent, values, f)
        for_g = for_value * c
        for_a, for_b = form.pull_back(a[columns_of], b[columns_of], pivots, for_value * g, for_g * slope)
        for_rows += [entry.sum(-1) for entry in for_a]
        for_columns += [] if symmetric else [entry.sum(-2) for entry in for_b]
        if learn_shape and profile.parameters:
            for_parameters += _shape_gradients(profile, s, g, for_g)
    return [torch.stack(gradients) for gradients in (for_rows, for_columns) if gradients] + for_parameters


def _positive(s: Tensor) -> Tensor:
    return s.clamp(min=torch.finfo(s.dtype).tiny ** 0.65)


def _value_and_slope(profile: Profile, s: Tensor) -> tuple[Tensor, Tensor]:
    if profile.family is None:
        with torch.enable_grad():
            s = s.detach().requires_grad_()
            g = profile.function(s, *profile.parameters)
            return g.detach(), torch.autograd.grad(g, s, torch.ones_like(g))[0]
    if profile.family == Family.MATERN_TABLE:
        return matern_table.value_and_slope(s, *profile.parameters)
    return slopes.value_and_slope(profile.family, _positive(s), profile.parameters[0] if profile.parameters else None)


def _shape_gradients(profile: Profile, s: Tensor, g: Tensor, for_g: Tensor) -> list[Tensor]:
    if profile.family is None:
        needed = [False, *[True] * len(profile.parameters)]
        gradients = recompute_gradients(profile.function, [s, *profile.parameters], needed, for_g)
        return [gradient for gradient in gradients if gradient is not None]
    (shape,) = profile.parameters
    if profile.family == Family.MATERN_TABLE:
        return [matern_table.gradient(s, shape, for_g)]
    return [(for_g * slopes.by_shape(profile.family, _positive(s), shape, g)).sum().view_as(shape)]
