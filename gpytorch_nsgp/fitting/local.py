"""Local likelihood: stationary fits around many centres, joined into fields."""

import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..data.observations import Observations
from ..estimation.optimizer import Optimizer
from ..estimation.problem import Problem
from ..estimation.progress import Progress
from ..fields.embedding import Embedding, spread_out
from ..fields.mixture import MixtureField
from ..kernels.geometry import GEOMETRIES
from ..kernels.layout import Fields
from ..model.choice import quick_solver
from ..model.model import Model
from ..model.options import Options
from ..model.term import learnable
from ..posterior.estimate import Estimate, LocalEstimates

_POINTS_PER_CENTER, _MOST_CENTERS = 25, 400
_VALUES_PER_PARAMETER = 4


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

    counts = data.observed.sum(0).to(x)
    num_points, num_parameters = (inside & (counts > 0)).sum(1), len(layout.free_alphas) + options.vary_variance + 1
    fitted = (num_points >= options.num_dims + 2) & (inside.to(x) @ counts >= _VALUES_PER_PARAMETER * num_parameters)
    if not fitted.any():
        raise ValueError("No neighbourhood has enough points for a local fit: raise radius.")
    if not fitted.all():
        warnings.warn(
            f"{int((~fitted).sum())} of {len(fitted)} neighbourhoods have too few points and were not fitted: "
            "see fitted.state.local, or raise radius.",
            stacklevel=4,
        )
    optimizer = Optimizer(options.max_evaluations * len(fitted), Progress("local fits", False))
    estimates, unsettled = _fit_neighborhoods(data, inside[fitted], options, stationary, optimizer)
    values = estimates[:, :-1]

    if options.join == "mixture":
        fields = list(layout.fields(x, None)[:2])
        for k, columns in enumerate([values[:, :-1], values[:, -1:]]):
            if k == 0 or options.vary_variance:
                fields[k] = MixtureField(
                    columns.shape[1], inputs[chosen][fitted], spacing / 2, options.vary_along, embedding
                ).to(x)
                fields[k].coefficients.data = columns.T.clone()
            else:
                fields[k].set_constant(columns[0])
        model = stationary.with_fields(Fields(*fields))
    else:
        sizes = options.basis_sizes(data)
        size = max((s for s in sizes if math.prod(s) <= int(fitted.sum())), default=sizes[0])
        model = stationary.with_fields(layout.regress(layout.fields(x, size), centers[fitted], values, 0.02))
    model.likelihood.raw_noise.data.fill_(estimates[:, -1].median())
    return Estimate(
        model,
        local=LocalEstimates(centers, num_points, fitted, values),
        problem=f"{unsettled} local fits were still moving" if unsettled > fitted.sum() / 10 else None,
        evaluations=start.evaluations + optimizer.evaluations,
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


def _fit_neighborhoods(
    data: Observations, inside: Tensor, options: Options, stationary: Model, optimizer: Optimizer
) -> tuple[Tensor, int]:
    """α, log σ² and the log noise variance in each, and how many did not settle. The shape and the mean stay."""
    model, estimates, unsettled = stationary.without_data(), [], 0
    kernel, parameters, found = model.covar_module, model.as_vector(), [stationary.as_vector().get()]

    def held() -> list[Tensor]:
        variance = kernel.levels()[-1:] if not options.vary_variance else kernel.levels()[:0]
        return [variance, *model.shapes(), *learnable(model.process), model.mean_module.held_in_place()]

    for number, mask in enumerate(inside):
        # Each starts from the earlier one that it overlaps most or, without any, from the stationary fit.
        parameters.set(found[int(nn.functional.pad(inside[:number, mask].sum(1), (1, 0)).argmax())])
        # A fit often finds no noise, and there the likelihood has no slope to come back on.
        model.noise_model.raw_noise.data.clamp_(min=math.log(1e-3) + kernel.levels()[-1].item())
        solver = quick_solver(near := data.take(mask.nonzero()[:, 0]), options, "exact", model)
        fit = optimizer.fit_levels(Problem(solver, near, options, "exact"), model, solver, held)
        found.append(parameters.get())
        estimates.append(model.field_values(near.x[:1])[0].detach())
        unsettled += not fit.scoring.converged
    return torch.stack(estimates), unsettled
