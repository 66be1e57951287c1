"""What is estimated before the covariance, each by a small fit of its own: the transform, and a shared mean's prior."""

import dataclasses
import math

import torch

from ..inference.families import censored_transform
from ..inference.observations import Observations
from ..inference.solvers import automatic_method, make_solver
from ..inference.transforms import BoxCox
from ..model.admission import check_amount
from ..model.options import Options
from ..support.tensors import thinned
from .estimate import Estimate
from .mean_field import MeanField
from .outliers import find_heap
from .power import POWERS, best_power, geometric_mean
from .problem import BREAK_EVEN_POINTS
from .stages import estimate
from .start import starting_estimate

_POWER_POINTS = 5_000  # They give the power to about 0.02, which is also how far it may move in its last round.


def prepare(data: Observations, options: Options, progress: bool | None) -> Estimate:
    """What an estimation starts from."""
    transform = None if options.transform is None else BoxCox()
    if options.transform == "box_cox":
        transform = (
            censored_transform(data.by_value(), POWERS) if data.has_limits else _estimate_transform(data, options)
        )
    mean_field = None
    if options.mean == "field":
        mean_field = _estimate_mean_field(data if transform is None else transform.apply(data), options, progress)
    start = starting_estimate(data, options, transform, mean_field)
    if options.likelihood != "gaussian" or not options.has_full_likelihood or data.has_limits:
        return start
    return dataclasses.replace(start, diagnostics=start.diagnostics._replace(heap=find_heap(data)))


def _fit(
    data: Observations, options: Options, method: str, transform: BoxCox | None, progress: bool | None
) -> Estimate:
    result = estimate(data, options, method, starting_estimate(data, options, transform), progress=progress)
    if result.interrupted:  # There is no model of the data to return yet.
        raise KeyboardInterrupt
    return result


def _estimate_transform(data: Observations, options: Options) -> BoxCox:
    """By turns with a stationary model, since fields of the variance would imitate any power."""
    unit, data = geometric_mean(data), data.take(thinned(data.observed_rows, _POWER_POINTS))
    plain = options.plain(mean="linear" if options.mean == "linear" else "constant", stationary=True, num_scales=1)
    method, transform = automatic_method(data, BREAK_EVEN_POINTS), BoxCox(0.5, unit)
    for _ in range(5):
        model = _fit(data, plain, method, transform, progress=False).model
        solver = make_solver(method, data, model.covar_module, options.num_neighbors)
        before, transform = transform, BoxCox(best_power(model, solver, data, unit), unit)
        if abs(transform.power - before.power) < 0.02:
            break
    return transform


def _estimate_mean_field(data: Observations, options: Options, progress: bool | None) -> MeanField:
    """Fit the averages at the sites. Each has the known error of the realizations that it lacks."""
    (sites, numbers), r = data.points.distinct(), data.num_realizations
    counts = data.x.new_zeros(len(sites.x)).index_add_(0, numbers, data.observed.sum(0).to(data.x))
    averages = torch.zeros_like(counts).index_add_(0, numbers, data.y.nansum(0)) / counts
    if averages.var() < 1e-12 * data.y[data.observed].var():
        raise ValueError('Every point has the same average, as anomalies do, so mean="field" has nothing to estimate.')
    # Where each realization has its own points, a site's effect cannot be told from noise, and is taken as that.
    sites_repeat = bool(counts.sum() >= 1.5 * len(counts))
    within = (data.y - averages[numbers]).square().nansum() / (counts - 1).sum() if sites_repeat else 0.0
    fitted = Observations(
        sites.x,
        averages[None],
        covariates=sites.covariates,
        encoding=data.encoding,
        known_noise=within * (1 / counts - 1 / r).clamp(min=0),
    )
    check_amount(fitted, options.num_dims)
    plain = options.plain(mean="constant", stationary=options.stationary or not sites_repeat)
    result = _fit(fitted, plain, automatic_method(fitted), None, progress)
    if not sites_repeat:
        fitted = dataclasses.replace(fitted, known_noise=result.model.noise.detach().expand_as(counts).clone())
        result.model.likelihood.raw_noise.data.fill_(math.log(1e-12 * float(averages.var())))
    return MeanField(fitted, plain, result.model, result.draws, result.problem, counts, r)
