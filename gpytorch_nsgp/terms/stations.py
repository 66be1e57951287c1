"""Where places repeat: an effect of each place, a series that all places have in common, and one for each site."""

import math

import torch
from torch import Tensor, nn

from .. import planner
from ..data.observations import Observations
from ..estimation.optimizer import Fit
from ..estimation.selection import LEAST_GAIN, Candidate, price_of
from ..kernels.geometry import GEOMETRIES
from ..model.choice import quick_solver
from ..model.model import Model
from ..model.parameters import Subspace
from ..model.term import Term
from ..operators import neighbors
from ..priors.base import Normal
from ..support.tensors import distinct_rows, equal_rows, row_products, standardized, thinned
from .effect import SAME, Effect, Envelope, likeliest_variances
from .scale import Scale

_LOG_REACH, _LOG_MEMORY = Normal(0.0, 1.0), Normal(-1.0, 1.5)  # of the length scales in space and in time
_GROUPS, _GOLDEN_RATIO = 64, (1 + 5**0.5) / 2
_LEAST_SIGN = 3.0  # nats that an effect gains with all else held


class _OfStations(Effect):
    """Its covariance is told by the same place at other times, and other places at the same time. So neighbours are
    found in a metric in which the next place is as far as the next time.
    """

    spacing: Tensor

    def __init__(self, model: Model, knots: Tensor, *envelopes: Envelope) -> None:
        super().__init__(knots, *envelopes)
        self.geometry, self.num_dims = model.covar_module.geometry, model.covar_module.num_dims
        self.register_buffer("spacing", knots.new_ones(self.num_dims + (self.geometry == "sphere")))

    def positions(self, x: Tensor) -> Tensor:
        return GEOMETRIES[self.geometry].positions(x[:, : self.num_dims]) / self.spacing


class PlaceEffect(_OfStations):
    """A surface, plus an effect of each site. A new site has the variance of the latter."""

    name = "place"

    def __init__(self, model: Model, knots: Tensor) -> None:
        super().__init__(model, knots, Envelope(model, _LOG_REACH, None), Envelope(model, SAME, None))

    def site_positions(self, x: Tensor) -> Tensor | None:
        """A site's values are shuffled along one more axis, so that its nearest come from all of its record."""
        if self.is_low_rank:
            return None
        shuffled = (torch.arange(len(x), device=x.device).to(x) * _GOLDEN_RATIO).frac()
        return torch.cat([self.envelopes[1].positions(x), x[:, self.num_dims :], shuffled[:, None]], 1)


class TimeEffect(_OfStations):
    """A series, plus an effect of each time."""

    name = "time"

    def __init__(self, model: Model, knots: Tensor) -> None:
        super().__init__(model, knots, Envelope(model, None, _LOG_MEMORY), Envelope(model, None, SAME))


class SiteSeries(_OfStations):
    name = "site series"

    def __init__(self, model: Model, knots: Tensor) -> None:
        super().__init__(model, knots, Envelope(model, SAME, _LOG_MEMORY))


class Stations(Term):
    """The process imitates whichever of the three it lacks. So they are proposed together, and dropped if idle."""

    title, is_asked_once = "stations", True

    @classmethod
    @torch.no_grad()
    def propose(cls, fit: Fit) -> Candidate | None:
        problem, model = fit.problem, fit.model
        if present := model.of_kind(_OfStations):
            return _without_idle(fit, present)
        if not (
            problem.chooses_effects
            and problem.options.num_dims > 1
            and planner.places_repeat(problem.data.x, model.place)
        ):
            return None
        if _signs_of_effects(fit) < _LEAST_SIGN:
            return None
        start = _with_effects(model, problem.data)
        solver = quick_solver(problem.data, problem.options, problem.method, start)
        sample = solver.thinned(planner.SAMPLE_POINTS, problem.options.seed)
        # On a smooth field they would gain by standing in for a second scale. At stations, that can only equal them.
        scales = Scale.candidate(fit).model if len(model.scales) == 1 else None
        return Candidate(start, solver=sample, price=price_of(sample), alternative=scales)


def _signs_of_effects(fit: Fit) -> float:
    """The nats that independent effects of the sites or of the times would gain. For a test, several can share one."""
    model, problem, solver = fit.model, fit.problem, fit.problem.solver
    if len(x := problem.data.x) > planner.SAMPLE_POINTS:
        cells = neighbors.partition(standardized(x[:, : problem.options.num_dims]), planner.SAMPLE_POINTS)
        solver = quick_solver(problem.data.take(cells[len(cells) // 2]), problem.options, "vecchia", model)

    def indicators(columns: list[int]) -> Tensor:
        x = solver.data.x
        design = nn.functional.one_hot(equal_rows(x[:, columns])[1] % _GROUPS).to(x)
        return design if model.among is None else row_products(design, model.among.features(x[:, -1:]))

    found = likeliest_variances(model, solver, [indicators(model.place), indicators([model.time])])
    return max(gain for gain, _ in found)


def _with_effects(model: Model, data: Observations) -> Model:
    """From a two-way analysis of variance. The process starts anew, on a part of what that leaves."""
    model, rows = model.without_data(), data.by_value()
    left, variances, knots = rows.y[0] - model.mean(rows.x, rows.covariates), [], []
    for columns, share in (model.place, 2), ([model.time], 4):
        first, numbers = equal_rows(rows.x[:, columns])
        if model.among is not None:  # Those that go opposite ways would cancel.
            numbers = equal_rows(rows.x[:, [*columns, -1]])[1]
        sizes = numbers.bincount()
        averages = (left.new_zeros(len(sizes)).index_add_(0, numbers, left) / sizes)[numbers]
        left = left - averages
        variances.append(float(averages.var()))
        knots.append(rows.x[first if len(first) <= planner.most_columns(data) // share else first[:0]])
    unit = model.covar_module.prior.variance
    of_place, of_time, rest = (max(variance, 1e-3 * unit) for variance in (*variances, float(left.var())))
    place, time, series = PlaceEffect(model, knots[0]), TimeEffect(model, knots[1]), SiteSeries(model, data.x[:0])
    (surface, site), (common, moment), (memory,) = place.envelopes, time.envelopes, series.envelopes
    across, step = (_spacing(envelope.positions(data.x)) * SAME for envelope in (site, moment))
    for envelope, *start in (
        (surface, of_place / 2), (site, of_place / 2), (common, of_time / 2, 4 * step), (moment, of_time / 2),
        (memory, rest / 3, 4 * step),
    ):  # fmt: skip
        envelope.start_at(*start)
    spacing = [across * site.extents, step * moment.extents]
    along = len(place.spacing) - model.covar_module.num_dims + model.time
    for term in place, time, series:
        term.spacing = torch.cat([spacing[0][:along], spacing[1], spacing[0][along:]])
        model.add(term)
    log_radii = -data.x.new_tensor(model.covar_module.prior.log_extents)
    log_radii[model.time] -= math.log(2 * step)
    vector = (levels := Subspace.of_levels(model.as_vector())).get()
    *alphas, variance, noise = (field.span.start for field in levels.fields)
    vector[alphas], vector[variance] = (
        nn.functional.pad(log_radii, (0, len(alphas) - len(log_radii))),
        math.log(rest / 2),
    )
    if model.learns_noise:
        vector[noise] = math.log(rest / 6)
    levels.set(vector)
    return model


def _spacing(positions: Tensor) -> float:
    """The typical distance from one of the distinct points to the next."""
    distinct = distinct_rows(positions)
    some = thinned(distinct, planner.START_POINTS)
    return float((some - distinct[neighbors.nearest(some, distinct, 2)[:, -1]]).norm(dim=1).median())


def _without_idle(fit: Fit, present: list[_OfStations]) -> Candidate | None:
    solver = fit.problem.sample.compact()

    def without(term: Term) -> Model:
        return fit.model.without_terms(lambda other: type(other) is type(term))

    models = [*map(without, present)]
    whole, *values = (float(model.log_likelihood(solver).sum()) for model in (fit.model, *models))
    is_idle = whole - max(values) < LEAST_GAIN
    return Candidate(models[values.index(max(values))], is_required=True) if is_idle else None
