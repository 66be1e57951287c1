"""The prior of the fields about their levels.

Each field is a sum of patterns: its own and, for some, one that it shares. A pattern has the coefficients

    N(0, amplitude² · Matérn 5/2 (distance between the basis functions' centres / reach)).

The exponential prior of an amplitude draws it towards zero, which is the stationary model, and has a tail that
strong evidence overcomes: a penalised complexity prior (Simpson, Rue, Riebler, Martins and Sørbye, 2017).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..fields.spline import SplineField
from ..inference import linalg
from ..support.tensors import eye
from .options import Options
from .parameters import Term

# Real data mostly vary in overall scale, which leaves the ratio of signal to noise alone.
SHARED_PATTERNS = {"log radius": "range", "log variance": "scale", "log noise": "scale"}

# Set on the prediction problems of benchmarks/prediction.py and on fifteen others from R's spatial packages.
AMPLITUDE_MEANS = {
    "log radius": 0.1,
    "range": 0.15,
    "angle": 0.15,
    "log variance": 0.2,
    "log noise": 0.15,
    "scale": 0.3,
}
# Beyond this, the amplitudes' prior falls as the exponential of an eighth power. Large data would otherwise raise an
# amplitude without end, to switch the noise on in some regions and off in others. Set on global temperatures.
AMPLITUDE_CEILING = 1.5
TYPICAL_REACH, LOG_REACH_SPREAD = 1.5, 0.7  # of its log-normal prior, in standard deviations of x

# A slope in a field decorrelates the process whichever its sign. Patterns that can stand in for others in that way
# start small, so that they grow last and with the right sign.
_LATE_AMPLITUDES = {"angle": 0.002, "range": 0.015}
_JITTER = 1e-6  # With less, the rounding errors of the precision outweigh its least eigenvalues.


class Scales(NamedTuple):
    amplitude: float
    reach: float = TYPICAL_REACH  # the pattern's own correlation length


def _kind(name: str) -> str:
    return name.rstrip("0123456789, ")


class Pattern:
    """A Gaussian field that is added to each of ``terms``.

    Attributes:
        covariance: That of its coefficients.
        slopes: The derivatives of that by the two ``log_scales``.
    """

    def __init__(self, name: str, terms: list[Term], distances: Tensor | None, scales: Scales | None) -> None:
        self.name, self.terms, self._distances = name, terms, distances
        self._amplitude_mean = AMPLITUDE_MEANS[_kind(name)]
        scales = scales or Scales(_LATE_AMPLITUDES.get(_kind(name), self._amplitude_mean))
        self.set(terms[0].field.coefficients.new_tensor(scales).log())

    def set(self, log_scales: Tensor) -> None:
        self.log_scales, (amplitude, reach) = log_scales, log_scales.exp()
        identity = eye(self.terms[0].size, log_scales)
        if self._distances is None:  # The coefficients of a GP field are white already.
            correlation, by_reach = identity, 0 * identity
        else:
            z = (math.sqrt(5) * self._distances / reach).clamp(max=50)  # Subnormal numbers would stall the products.
            decay = (-z).exp()
            correlation, by_reach = (1 + z + z**2 / 3) * decay + _JITTER * identity, z**2 * (1 + z) / 3 * decay
        self.covariance = amplitude**2 * correlation
        self.slopes = torch.stack([2 * self.covariance, amplitude**2 * by_reach])

    @property
    def scales(self) -> Scales:
        return Scales(*self.log_scales.exp().tolist())

    def log_hyperprior(self) -> float:
        """The log density of ``log_scales``, up to a constant."""
        amplitude, reach = self.scales
        return (
            math.log(amplitude)
            - amplitude / self._amplitude_mean
            - (amplitude / AMPLITUDE_CEILING) ** 8
            - (math.log(reach / TYPICAL_REACH) / LOG_REACH_SPREAD) ** 2 / 2
        )

    def hyperprior(self) -> tuple[Tensor, Tensor]:
        """The gradient of the log density of ``log_scales``, and a curvature that bounds the step."""
        amplitude, reach = self.scales
        excess, wall = amplitude / self._amplitude_mean, 8 * (amplitude / AMPLITUDE_CEILING) ** 8
        gradient = [1 - excess - wall, math.log(TYPICAL_REACH / reach) / LOG_REACH_SPREAD**2]
        curvature = [max(1, excess) + 8 * wall, LOG_REACH_SPREAD**-2]
        return self.log_scales.new_tensor(gradient), self.log_scales.new_tensor(curvature)


class FieldGroup:
    """Fields that share a pattern, or a field alone. They are neighbours in the vector of parameters.

    Attributes:
        patterns: Each field's own, and then the shared one.
        precision: Of the fields' coefficients. It does not see their levels.
        log_determinant: Of the precision in the other directions, up to a constant.
    """

    def __init__(
        self, terms: list[Term], shared_name: str, spreads: list[float], on_sphere: bool, scales: dict[str, Scales]
    ) -> None:
        self.terms, self.span = terms, slice(terms[0].span.start, terms[-1].span.stop)
        field = terms[0].field
        distances = _distances(field, spreads, on_sphere) if isinstance(field, SplineField) else None
        members = {term.name: [term] for term in terms} | ({shared_name: terms} if len(terms) > 1 else {})
        self.patterns = [Pattern(name, own, distances, scales.get(name)) for name, own in members.items()]
        self.refresh()

    def refresh(self) -> None:
        """Follow a change in the patterns' scales."""
        count = len(self.terms)
        self._covariance = torch.block_diag(*(pattern.covariance for pattern in self.patterns[:count]))
        if count > 1:
            self._covariance += self.patterns[-1].covariance.repeat(count, count)
        self.precision, self.log_determinant = _precision_about_levels(self._covariance, self.terms)

    def marginal(self, term: Term) -> tuple[Tensor, Tensor]:
        """The covariance and the precision of one field, whatever the others are."""
        own = slice(term.span.start - self.span.start, term.span.stop - self.span.start)
        return self._covariance[own, own], _precision_about_levels(self._covariance[own, own], [term])[0]

    def onto(self, pattern: Pattern, matrix: Tensor) -> Tensor:
        """Sum the last dimension from this group's coefficients onto those of one of its patterns."""
        parts = matrix.unflatten(-1, (len(self.terms), -1))
        return parts.sum(-2) if len(pattern.terms) > 1 else parts[..., self.patterns.index(pattern), :]


def field_groups(
    terms: list[Term], options: Options, spreads: list[float], scales: dict[str, Scales]
) -> list[FieldGroup]:
    """For the fields that vary, unless a fixed ``smoothing`` takes the place of their prior."""
    groups: dict[str, list[Term]] = {}
    for term in terms:
        if term.size > 1 and (options.fixed_weights is None or term.name == "log noise"):
            groups.setdefault(SHARED_PATTERNS.get(_kind(term.name), term.name), []).append(term)
    return [FieldGroup(own, name, spreads, options.geometry == "sphere", scales) for name, own in groups.items()]


def column_spreads(x: Tensor, periods: dict[int, float]) -> list[float]:
    return [float(_unrolled(column, periods.get(k)).std()) for k, column in enumerate(x.T)]


def _unrolled(values: Tensor, period: float | None) -> Tensor:
    """A cyclic column as points on a circle in the complex plane."""
    return values if period is None else (2j * math.pi / period * values).exp()


def _distances(field: SplineField, spreads: list[float], on_sphere: bool) -> Tensor:
    """Between the basis functions' centres. On the sphere, the circles of longitude shrink towards the poles."""
    axes = [
        _unrolled(basis.centers(), float(basis.knots[-1] - basis.knots[0]) if basis.cyclic else None)
        for basis in field.bases
    ]
    places = torch.meshgrid([torch.arange(len(axis), device=axis.device) for axis in axes], indexing="ij")
    centers = {column: axis[own.flatten()] for column, axis, own in zip(field.columns, axes, places, strict=True)}
    if on_sphere and {0, 1} <= centers.keys():
        widths = centers[1].real.deg2rad().cos().clamp(min=0)
        centers[0] = centers[0] * widths / widths.mean().clamp(min=1e-9)
    return torch.stack([((own[:, None] - own).abs() / spreads[k]).square() for k, own in centers.items()]).sum(0).sqrt()


def _precision_about_levels(covariance: Tensor, terms: list[Term]) -> tuple[Tensor, float]:
    """The inverse of the covariance after any constant is added to each field, and its log determinant."""
    factor = torch.linalg.cholesky(covariance)
    constants = torch.block_diag(*(term.field.constant_coefficients()[:, None] for term in terms))
    directions, sizes = torch.linalg.qr(linalg.solve_lower(factor, constants))
    pulls = linalg.solve_upper(factor, directions)
    log_determinant = -float(linalg.log_determinant(factor) + linalg.log_determinant(sizes.abs()))
    precision, units = (
        linalg.invert_in_place(factor).addmm_(pulls, pulls.T, alpha=-1),
        constants / constants.norm(dim=0),
    )
    for _ in range(2):  # Rounding leaves a trace along the constants, on either side, to rival the levels' own prior.
        precision = precision.addmm_(precision @ units, units.T, alpha=-1).T
    return (precision + precision.T) / 2, log_determinant
