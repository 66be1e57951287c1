"""The joint prior: the fields' patterns, their levels, and every other parameter. None depends on units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.observations import Observations
from ..kernels.correlations import Matern
from ..kernels.geometry import GEOMETRIES
from ..kernels.scales import TYPICAL_LOADING
from ..support.tensors import eye
from .field_priors import Scales, field_groups
from .options import Options
from .parameters import Parameters
from .scale_priors import ScaleLimits


class Normal(NamedTuple):
    mean: float
    spread: float


# Lengths are in standard deviations of x, and variances are shares of that of y about its least-squares mean.
LOG_RADIUS = Normal(math.log(2), 1.5)  # what the directions have in common
LOG_RADIUS_SPREAD = 1.0  # of each direction about that
ANGLE = Normal(0.0, 1.0)
LOG_VARIANCE = Normal(0.0, 1.5)
NOISE_DEVIATION = 0.5  # the mean of the exponential prior of the noise's standard deviation
LOG_NU = Normal(0.0, 0.7)
SHAPE_SPREAD = 3.0  # of any other correlation's raw parameters, about their starting values
LOG_EXCESS_DF = Normal(math.log(6), 3.0)  # of log(df − 2)
LOADING = Normal(TYPICAL_LOADING, 0.5)  # of a further scale on the fields. Its levels have the priors above.
MEAN_SPREAD = 10.0  # of the mean's coefficients, in standard deviations of y

# Beside fields, the levels are held near those of the stationary fit. Free, they run to long ranges and no noise,
# where a slight ripple in a field imitates the data. The density is normal at first, and has exponential tails.
# A field cannot imitate several realizations at once, so the spreads grow with the root of their number.
ANCHOR_SPREAD, NOISE_ANCHOR_SPREAD, ANCHOR_BEND = 0.2, 0.4, 2.0
# Many realizations pay for fine fields, and those draw the variance up without end, since the larger it is the
# slighter they can be. So its level has a half-normal prior above the data's variance and the stationary fit's.
CEILING_SPREAD = 0.1
# A region of equal values, such as zeros, would draw both variances to nothing. So beside fields the noise
# variance is at least this share of the stationary fit's typical leave-one-out variance.
NOISE_FLOOR = 1e-3

_HELD_SPREAD = 1e-4
_UNPENALISED_SPREAD = 30.0  # keeps the prior of ``smoothing=0`` proper


class Reference(NamedTuple):
    """What the priors are stated relative to."""

    variance: float  # of y about its least-squares mean
    spreads: list[float]  # of the columns of x
    anchor: list[float] | None = None  # the parameters of the stationary fit


class Priors:
    """The prior of a vector of :class:`Parameters`.

    Args:
        scales: Of the patterns that are named; the others have their starting values.
        is_trial: Of further scales, with the fields held. Their order and their loadings are then free.

    Attributes:
        groups: The fields whose patterns have their scales estimated.
        weights: The fixed ``smoothing`` of the others.
    """

    def __init__(
        self,
        parameters: Parameters,
        data: Observations,
        options: Options,
        reference: Reference,
        scales: dict[str, Scales],
        is_trial: bool = False,
    ) -> None:
        x, terms = data.x, parameters.terms
        self.groups = field_groups(terms, options, reference.spreads, scales)
        self.weights = options.weights_by_field([term.name for term in terms[:-1] if term.size > 1])
        self._penalties = [
            (term.span, term.field.penalty_matrix(self.weights[term.name], _UNPENALISED_SPREAD**-2))
            for term in terms
            if term.name in self.weights
        ]
        # The levels are the mean coefficient of each field, followed by the other parameters.
        self._constants = parameters.constants()
        self._levels = self._constants / self._constants.sum(1, keepdim=True)
        self._center, self._level_precision = _normal_priors(parameters, data, options, reference.variance)
        self._noise, self._noise_deviation = len(terms) - 1, NOISE_DEVIATION * math.sqrt(reference.variance)
        self._anchor = self._center if reference.anchor is None else x.new_tensor(reference.anchor)
        self._contrasts = _anchored_contrasts(parameters, len(self._levels)) / math.sqrt(data.num_realizations)
        if reference.anchor is None:
            self._contrasts = self._contrasts[:0]
        first = parameters.scales.start - parameters.size + len(self._levels)
        width, rows = len(terms) + 1, eye(len(self._levels), x)  # of a further scale's numbers
        starts = [0, *(first + width * k for k in range(len(parameters.model.scales)))]
        radii = torch.stack([rows[start : start + options.num_dims].mean(0) for start in starts])
        angles = [start + k for start in starts[1:] for k in range(options.num_dims, len(options.free_alphas))]
        self._limits = ScaleLimits(radii[:1] if is_trial else radii, rows[angles]) if len(starts) > 1 else None
        if not is_trial:  # Beside free fields, a loading and their amplitude would trade off without end.
            self.hold([start + width - k for start in starts[1:] for k in (1, 2)], parameters.get())
        self._variances = [start + len(terms) - 2 for start in starts]
        self._ceilings = x.new_full((len(self._variances),), math.inf)
        if reference.anchor is not None:
            self._ceilings = self._anchor[self._variances].clamp(min=math.log(reference.variance))

    def hold(self, levels: list[int], vector: Tensor) -> None:
        """Keep these levels as they are in ``vector``."""
        self._center[levels] = self._levels[levels] @ vector
        self._level_precision[levels, levels] = _HELD_SPREAD**-2

    def deviations(self, vector: Tensor) -> Tensor:
        """The fields less their levels. A large level, as from units of metres, would cancel badly in a product."""
        return vector - self._levels @ vector @ self._constants

    def _field_precisions(self) -> list[tuple[slice, Tensor]]:
        return [*self._penalties, *((group.span, group.precision) for group in self.groups)]

    def _anchor_pull(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised distances from the anchor, and by how much the tails weaken its pull on each."""
        distances = self._contrasts @ (levels - self._anchor)
        return distances, (1 + (distances / ANCHOR_BEND) ** 2).sqrt()

    def __call__(self, vector: Tensor) -> tuple[float, Tensor]:
        """The log density, up to what only the patterns' scales change, and its gradient."""
        levels, deviations, pull = self._levels @ vector, self.deviations(vector), torch.zeros_like(vector)
        for span, precision in self._field_precisions():
            pull[span] = precision @ deviations[span]
        level_pull = self._level_precision @ (levels - self._center)
        cost = (deviations @ pull + (levels - self._center) @ level_pull) / 2

        excess = (levels[self._noise] / 2).exp() / self._noise_deviation
        cost += excess - levels[self._noise] / 2
        level_pull[self._noise] = (excess - 1) / 2

        distances, weakening = self._anchor_pull(levels)
        cost += ANCHOR_BEND**2 * weakening.sum()
        level_pull += distances / weakening @ self._contrasts

        above = (levels[self._variances] - self._ceilings).clamp(min=0) / CEILING_SPREAD
        cost += above.square().sum() / 2
        level_pull[self._variances] += above / CEILING_SPREAD

        if self._limits is not None:
            own_cost, own_pull = self._limits(levels)
            cost, level_pull = cost + own_cost, level_pull + own_pull
        return -float(cost), -pull - level_pull @ self._levels

    def precision(self, vector: Tensor) -> Tensor:
        """The curvature that stands for the prior in Fisher scoring and in the Laplace approximation."""
        levels = self._levels @ vector
        weakening = self._anchor_pull(levels)[1]
        of_levels = self._level_precision + self._contrasts.T / weakening @ self._contrasts
        # As the noise vanishes, so do its prior's curvature and its Fisher information. The posterior's own
        # curvature is then a half, since the slope of the likelihood has to balance that of the prior.
        of_levels[self._noise, self._noise] += 0.5
        at_ceiling = levels[self._variances] > self._ceilings - 1e-6  # Fields start on it: rounding must not decide.
        of_levels[self._variances, self._variances] += at_ceiling.to(levels) / CEILING_SPREAD**2
        if self._limits is not None:
            of_levels += self._limits.curvature(levels)
        total = self._levels.T @ of_levels @ self._levels
        for span, precision in self._field_precisions():
            total[span, span] += precision
        return total


def _anchored_contrasts(parameters: Parameters, num_levels: int) -> Tensor:
    """The leading scale's α's, its ratio to the noise, and its shape, in units of the anchor's spreads.

    They decide the kriging weights. The overall scale is left free.
    """
    rows, count = eye(num_levels, parameters.model.noise), len(parameters.terms)
    shapes = rows[
        count : count + (parameters.shape.stop - parameters.shape.start) // (1 + len(parameters.model.scales))
    ]
    ratio = (rows[count - 1] - rows[count - 2]) / NOISE_ANCHOR_SPREAD
    return torch.cat([rows[: count - 2] / ANCHOR_SPREAD, ratio[None], shapes / ANCHOR_SPREAD])


def _normal_priors(
    parameters: Parameters, data: Observations, options: Options, variance: float
) -> tuple[Tensor, Tensor]:
    """The mean and precision of the levels. That of the noise, whose prior is not normal, has none."""
    num_dims = options.num_dims
    extents = GEOMETRIES[options.geometry].extents(data.x[:, :num_dims])
    of_kernel = [Normal(LOG_RADIUS.mean - log_extent, LOG_RADIUS_SPREAD) for log_extent in extents.log().tolist()]
    of_kernel += [ANGLE] * (len(options.free_alphas) - num_dims)
    of_kernel.append(Normal(LOG_VARIANCE.mean + math.log(variance), LOG_VARIANCE.spread))
    starts = [value for p in options.correlation.parameters() if p.requires_grad for value in p.flatten().tolist()]
    of_shape = [LOG_NU if type(options.correlation) is Matern else Normal(start, SHAPE_SPREAD) for start in starts]
    model, radii = parameters.model, [0]
    priors = [*of_kernel, Normal(0.0, math.inf), *of_shape * (1 + len(model.scales))]
    for _ in model.scales:
        radii.append(len(priors))
        priors += [*of_kernel, LOADING, LOADING]
    priors += [LOG_EXCESS_DF] * (options.process == "student_t")
    average = float(data.y.nanmean()) * model.mean_module.has_intercept
    spread = MEAN_SPREAD * float((data.y - average).square().nanmean().sqrt())
    priors += [Normal(0.0 if k else average, spread) for k in range(parameters.size - parameters.mean.start)]
    means, spreads = data.x.new_tensor(priors).T
    precision = torch.diag(spreads**-2)
    for own in (slice(start, start + num_dims) for start in radii):
        precision[own, own] = (LOG_RADIUS.spread**2 + LOG_RADIUS_SPREAD**2 * eye(num_dims, means)).inverse()
    return means, precision
