"""Local likelihood: stationary fits around many centres at once, joined into fields."""

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from .. import settings
from ..backends import dispatch
from ..fields.embedding import Embedding, spread_out
from ..fields.mixture import MixtureField
from ..inference.observations import Observations
from ..inference.solvers import silence
from ..kernels.geometry import GEOMETRIES
from ..kernels.layout import Fields
from ..model.gp import Model
from ..model.options import Options
from ..operators import neighbors
from ..support import linalg
from ..support.tensors import eye
from .estimate import Estimate, LocalEstimates

_BLOCK_SIZE = 128  # A larger neighbourhood is a sum over independent blocks of this size.
_POINTS_PER_CENTER, _MOST_CENTERS = 25, 400
_VALUES_PER_PARAMETER = 4
_PRIOR_SPREAD = 2.0  # of local values about the stationary ones; it only holds the unidentified in place
_STEP = 1e-6


def fit_locally(data: Observations, options: Options, start: Estimate) -> Estimate:
    """From a stationary fit, one whose fields join local estimates."""
    stationary, x, layout = start.model, data.x, options.layout
    inputs = GEOMETRIES[options.geometry].field_inputs(x)[:, options.vary_along]
    embedding = Embedding(x, options.vary_along, options.periods)
    num_values = data.num_values
    count = min(
        _MOST_CENTERS,
        max(2, len(x) // _POINTS_PER_CENTER if num_values > 4 * len(x) else len(x) // (2 * _POINTS_PER_CENTER)),
    )
    if options.radius is not None:
        count = min(_MOST_CENTERS, max(count, len(x) // 4))
    chosen, spacing = spread_out(embedding(inputs), count)
    centers, radius = x[chosen], options.radius
    inside = torch.stack(
        [distances <= (radius or 1.3 * spacing) for distances in _distances(data.x, centers, embedding, options)]
    )

    with torch.no_grad():
        local = _LocalFits(data, options, stationary, inside)
        fitted = local.num_points >= options.num_dims + 2
        fitted &= local.num_values >= _VALUES_PER_PARAMETER * len(local.start)
        if not fitted.any():
            raise ValueError("No neighbourhood has enough points for a local fit: raise radius.")
        if not fitted.all():
            warnings.warn(
                f"{int((~fitted).sum())} of {len(fitted)} neighbourhoods have too few points and were not fitted: "
                "see fitted.state.local, or raise radius.",
                stacklevel=4,
            )
        estimates, settled, evaluations = local.maximize(start.evaluations)
        values = local.field_values(estimates)

    if options.join == "mixture":
        fields = list(layout.fields(x, None)[:2])
        for k, own in enumerate([values[fitted, :-1], values[fitted, -1:]]):
            if k == 0 or options.vary_variance:
                fields[k] = MixtureField(
                    own.shape[1], inputs[chosen][fitted], spacing / 2, options.vary_along, embedding
                ).to(x)
                fields[k].coefficients.data = own.T.clone()
            else:
                fields[k].set_constant(own[0])
        model = stationary.with_fields(Fields(*fields))
    else:
        sizes = options.basis_sizes(data)
        size = max((s for s in sizes if math.prod(s) <= int(fitted.sum())), default=sizes[0])
        model = stationary.with_fields(layout.regress(layout.fields(x, size), centers[fitted], values[fitted], 0.02))
    model.likelihood.raw_noise.data.fill_(estimates[fitted, -1].median())
    unsettled = int((fitted & ~settled).sum())
    return Estimate(
        model,
        local=LocalEstimates(centers, local.num_points, fitted, values[fitted]),
        problem=f"{unsettled} local fits were still moving" if unsettled > fitted.sum() / 10 else None,
        evaluations=evaluations,
    )


def _distances(x: Tensor, centers: Tensor, embedding: Embedding, options: Options) -> Iterator[Tensor]:
    """From each centre to all points, along the columns that the fields vary in.

    They are in the units of x if the user gave the radius, and otherwise in standard deviations.
    """
    columns = options.vary_along
    for center in centers:
        if options.radius is None:
            yield (embedding(x[:, columns]) - embedding(center[columns])).norm(dim=1)
        elif options.geometry == "sphere":
            yield (GEOMETRIES["sphere"].positions(x[:, :2]) - GEOMETRIES["sphere"].positions(center[:2])).norm(dim=1)
        else:
            offsets = x - center
            for column, period in options.periods.items():
                offsets[:, column] = (offsets[:, column] + period / 2) % period - period / 2
            yield offsets[:, columns].norm(dim=1)


class _LocalFits:
    """Fisher scoring for all centres together. A centre's parameters are its free field values and raw noise."""

    def __init__(self, data: Observations, options: Options, model: Model, inside: Tensor) -> None:
        self.kernel, self.x = model.covar_module, data.x
        prior = model.prior_at(data.x)
        self.profile, self.nugget = prior.profile, model.nugget
        self.base = self.kernel.field_values(data.x[:1])[0]
        self.free = [*options.layout.free_alphas, *([options.layout.num_alphas] if options.vary_variance else [])]
        # A stationary fit often finds no noise, and there the likelihood has no slope to come back on.
        self.start = torch.cat([self.base[self.free], model.noise.maximum(1e-3 * self.base[-1].exp()).log()[None]])
        self.num_points = (inside & data.observed.any(0)).sum(1)
        self.num_values = inside.to(data.x) @ data.observed.sum(0).to(data.x)

        positions, blocks = self.kernel.positions(data.x), []
        for center, mask in enumerate(inside):
            for panel in data.panels:
                own = mask[panel.rows].nonzero()[:, 0]
                for part in neighbors.partition(positions[panel.rows[own]], _BLOCK_SIZE) if len(own) else []:
                    rows = panel.rows[own[part]]
                    blocks.append((center, rows, panel.values[:, own[part]] - prior.mean[rows]))
        blocks.sort(key=lambda block: len(block[1]))
        step = max(1, settings.tile_size.value() ** 2 // 4 // _BLOCK_SIZE**2)
        self.chunks = [self._chunk(blocks[k : k + step]) for k in range(0, len(blocks), step)]

    def _chunk(self, blocks: list[tuple[int, Tensor, Tensor]]) -> tuple[Tensor, ...]:
        rows = neighbors.padded([block[1] for block in blocks])
        residuals = self.x.new_zeros(*rows.shape, max(len(block[2]) for block in blocks))
        for target, (_, _, values) in zip(residuals, blocks, strict=True):
            target[: values.shape[1], : len(values)] = values.T
        centers = rows.new_tensor([block[0] for block in blocks])
        return centers, rows, residuals, self.x.new_tensor([len(block[2]) for block in blocks])

    def field_values(self, parameters: Tensor) -> Tensor:
        values = self.base.repeat(len(parameters), 1)
        values[:, self.free] = parameters[:, :-1]
        return values

    def _covariance(self, parameters: Tensor, rows: Tensor) -> Tensor:
        values = self.field_values(parameters)[:, None].expand(-1, rows.shape[1], -1)
        features = self.kernel.features(self.x[rows], values)
        noise = (self.nugget * values[..., -1].exp() + parameters[:, -1:].exp()).where(rows >= 0, 1.0)
        return silence(dispatch.covariance(features, features, self.profile), rows >= 0) + torch.diag_embed(noise)

    def _score(self, parameters: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The penalised log likelihood of each active centre, its gradient and its information."""
        identity, offsets = eye(parameters.shape[1], parameters), parameters - self.start
        value, gradient = -offsets.square().sum(1) / (2 * _PRIOR_SPREAD**2), -offsets / _PRIOR_SPREAD**2
        information = identity.repeat(len(parameters), 1, 1) / _PRIOR_SPREAD**2
        for chunk in self.chunks:
            centers, rows, residuals, repeats = (part[active[chunk[0]]] for part in chunk)
            if not len(centers):
                continue
            covariance = self._covariance(parameters[centers], rows)
            factor = linalg.cholesky(covariance, 0.0)
            precision = torch.cholesky_inverse(factor)
            z = precision @ residuals
            slopes = torch.stack(
                [(self._covariance(parameters[centers] + _STEP * e, rows) - covariance) / _STEP for e in identity], 1
            )
            products = precision[:, None] @ slopes
            cotangent = z @ z.mT - repeats[:, None, None] * precision
            value.index_add_(0, centers, -(repeats * linalg.log_determinant(factor) + (z * residuals).sum((1, 2))) / 2)
            gradient.index_add_(0, centers, (slopes.flatten(2) @ cotangent.flatten(1)[..., None])[..., 0] / 2)
            information.index_add_(
                0, centers, repeats[:, None, None] / 2 * (products.flatten(2) @ products.mT.flatten(2).mT)
            )
        return value, gradient, information

    def maximize(self, evaluations: int) -> tuple[Tensor, Tensor, int]:
        """The estimates, which of them have settled, and the updated count of evaluations."""
        parameters, active = self.start.repeat(len(self.num_points), 1), self.num_points > 0
        current, length = self._score(parameters, active), parameters.new_ones(len(parameters))
        for _ in range(40):
            step = torch.linalg.solve(current[2], current[1])
            active &= length * (step * current[1]).sum(1) / 2 > 0.02
            if not active.any():
                break
            step *= (length / step.abs().amax(1).clamp(min=1))[:, None]
            trial, evaluations = self._score(parameters + step, active), evaluations + 1
            better = active & (trial[0] > current[0])
            parameters[better] += step[better]
            for kept, new in zip(current, trial, strict=True):
                kept[better] = new[better]
            length = (2 * length).clamp(max=1).where(better, length / 3)
        return parameters, ~active, evaluations
