"""Standard errors and intervals for the fields, from the Fisher information."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import scipy
import torch
from torch import Tensor

from ..estimation.curvature import Curvature
from ..estimation.laplace import prior_derivatives
from ..estimation.objective import Objective
from ..fields.base import LinearField
from ..kernels.geometry import GEOMETRIES
from ..kernels.spherical import alpha_to_matrix
from ..model.choice import quick_solver
from ..results.fitted import FittedGP
from ..solvers.vecchia import make_solver
from ..support import linalg
from ..support.arguments import check_choice, check_count, check_level
from ..support.inputs import ArrayLike, as_points
from ..support.random import seeded, white_noise
from .anisotropy import closed_form_lag, displaced, fields_of, offsets_between, split_time, velocity_of

EXACT_INFORMATION_POINTS = 2_500  # Beyond this, the information is approximate.
_PROBE_SIZE = 0.1  # in standard errors


class Interval(NamedTuple):
    estimate: Tensor
    standard_error: Tensor
    lower: Tensor
    upper: Tensor


class FieldUncertainty:
    """The Laplace approximation of the posterior of a fit's fields, which its predictions average over.

    The coefficients have covariance (information + prior precision)⁻¹, which allows for the bias of smoothing.
    Intervals are pointwise, and hold their level on average over the domain rather than at each point.
    They are built on the log scale for positive quantities, and on the atanh scale for ρ.

    With many coefficients the posterior is skewed, and its mean lies some way from the estimate, which is
    its mode. Intervals are centred on that mean, and count the shift as uncertain by its own size.

    Args:
        num_probes: Pairs of evaluations of the likelihood that measure the shift. By default 16, or 4
            beyond 2,500 points. With 0, intervals are symmetric about the estimate.
        quick: Take the information as the fit does, from some points given their neighbours, however few the points.
    """

    @torch.inference_mode(False)
    def __init__(self, fitted: FittedGP, num_probes: int | None = None, quick: bool = False) -> None:
        if fitted.method not in ("exact", "vecchia"):
            raise ValueError(f'Standard errors need a fit by method="exact" or "vecchia", not "{fitted.method}".')
        model, n = fitted.state.model.as_optimized(), max(fitted.posterior.data.exact_sizes)
        num_probes = (16 if n <= EXACT_INFORMATION_POINTS else 4) if num_probes is None else num_probes
        check_count(num_probes, "num_probes", least=0)
        data, options, dispersion = (
            fitted.state.modelled(fitted.posterior.data),
            fitted.options,
            fitted.state.dispersion,
        )
        if quick:
            objective = Objective(model, quick_solver(data, options, fitted.method, model))
            objective.expect_freedom(sum(fitted.state.degrees_of_freedom.values()))
        else:
            solver = make_solver(fitted.method, data, model.covar_module, options.num_neighbors)
            with torch.no_grad():
                solver = solver.refined(model.prior_of(data))
            objective = Objective(model, solver)
        information = objective.information(None if quick or n > EXACT_INFORMATION_POINTS else n) / dispersion
        factor = Curvature(information, prior_derivatives(model)[1]).factor
        self.kernel, self._spans, self._x = fitted.kernel, objective.parameters.fields[:-1], data.inputs
        self._model, self._noise = model, objective.parameters.fields[-1]
        self.covariance = torch.cholesky_inverse(factor)
        self._shift = _mean_less_mode(objective, factor, num_probes) / dispersion

    def _matrix(self, values: Tensor) -> Tensor:
        return self.kernel.space.matrix(values[:, :-1])

    def _points(self, x: ArrayLike) -> Tensor:
        return as_points(x, "x", self._x.shape[1], self._x.device)

    @torch.no_grad()
    def field_covariance(self, x: ArrayLike) -> Tensor:
        """The covariance of the kernel's field values (α, then log σ²) at each point, ``n × k × k``."""
        points, size = self._points(x), self._spans[-1].output + 1
        result = points.new_zeros(len(points), size, size)
        for rows, designs in self._designs(points):
            for a, b in itertools.product(self._spans, repeat=2):
                block = self.covariance[a.span, b.span]
                result[rows, a.output, b.output] = (designs[a.field] @ block * designs[b.field]).sum(1)
        return result

    @torch.no_grad()
    def _field_shifts(self, x: Tensor) -> Tensor:
        shifts = x.new_zeros(len(x), self._spans[-1].output + 1)
        for rows, designs in self._designs(x):
            for each in self._spans:
                shifts[rows, each.output] = designs[each.field] @ self._shift[each.span]
        return shifts

    def _designs(self, x: Tensor, size: int = 8192) -> Iterator[tuple[slice, dict[LinearField, Tensor]]]:
        """Each field's basis functions, for one run of the points at a time."""
        inputs = GEOMETRIES[self.kernel.geometry].field_inputs(x)
        for rows in (slice(start, start + size) for start in range(0, len(x), size)):
            yield rows, {field: field.design(inputs[rows]) for field in {each.field for each in self._spans}}

    def interval(
        self, function: Callable[[Tensor], Tensor], x: ArrayLike, level: float = 0.95, link: str = "identity"
    ) -> Interval:
        """The delta method for any function that maps each row of field values to a row of results.

        Args:
            link: ``"identity"``, ``"log"`` or ``"atanh"``: the scale on which the interval is built.
        """
        check_level(level)
        check_choice(link, "link", ["identity", "log", "atanh"])
        return self._interval(function, x, level, link, self.field_covariance(x))

    def _interval(
        self, function: Callable[[Tensor], Tensor], x: ArrayLike, level: float, link: str, covariance: Tensor
    ) -> Interval:
        with torch.inference_mode(False), torch.enable_grad():
            values = self.kernel.field_values(self._points(x)).detach().requires_grad_()
            estimate = function(values)
            columns = estimate.reshape(len(values), -1).unbind(1)
            slopes = torch.stack([torch.autograd.grad(c.sum(), values, retain_graph=True)[0] for c in columns], 1)
        estimate = estimate.detach()
        error = (slopes @ covariance * slopes).sum(-1).clamp(min=0).sqrt().view_as(estimate)
        # The expansion behind the shift does not hold much beyond a standard error.
        shift = (slopes * self._field_shifts(self._points(x))[:, None]).sum(-1).view_as(error).clamp(-error, error)
        widths = [shift + sign * float(scipy.stats.norm.ppf((1 + level) / 2)) * error.hypot(shift) for sign in (-1, 1)]
        if link == "log":
            return Interval(estimate, error, *(estimate * (width / estimate).exp() for width in widths))
        if link == "atanh":
            inside = estimate.abs() < 1 - 1e-12
            ends = ((estimate.atanh() + width / (1 - estimate**2)).tanh().where(inside, estimate) for width in widths)
            return Interval(estimate, error, *ends)
        return Interval(estimate, error, *(estimate + width for width in widths))

    def fields(self, x: ArrayLike, level: float = 0.95) -> dict[str, Interval]:
        """Intervals for what :func:`describe_fields` gives, other than the axes.

        With two coordinates, ``"orientation"`` is the angle of the long axis from the first towards the
        second, in radians.
        """
        links = {
            "decay": "log",
            "length_scales": "log",
            "nonseparability": "atanh",
            "principal_lengths": "log",
            "variance": "log",
        }

        check_level(level)
        covariance = self.field_covariance(x)

        def interval(name: str) -> Interval:
            return self._interval(lambda v: getattr(fields_of(self.kernel, v), name), x, level, links[name], covariance)

        intervals = {name: interval(name) for name in links}
        if self.kernel.num_dims == 2:
            intervals["orientation"] = self._interval(_orientation, x, level, "identity", covariance)
        return intervals

    def change(self, function: Callable[[Tensor], Tensor], first: ArrayLike, second: ArrayLike) -> Tensor:
        """From each first point to its second, in standard errors. A field's level is far less sure than its changes.

        Args:
            function: Gives a number for each row of field values, which end in the log noise variance.
        """
        estimates, slopes = [], []
        for points in map(self._points, (first, second)):
            with torch.inference_mode(False), torch.enable_grad():
                estimate = function(values := self._model.field_values(points).detach().clone().requires_grad_())
                (by_value,) = torch.autograd.grad(estimate.sum(), values)
            inputs, fields = self._model.field_inputs(points), [*self._spans, self._noise]
            slopes.append(torch.cat([by_value[:, [each.output]] * each.field.design(inputs) for each in fields], 1))
            estimates.append(estimate.detach())
        difference, size = (slopes[1] - slopes[0]).detach(), self._noise.span.stop
        variances = (difference @ self.covariance[:size, :size] * difference).sum(1)
        return ((estimates[1] - estimates[0]) / variances.sqrt()).nan_to_num(0.0)

    def time_lag(self, x: ArrayLike, places: ArrayLike, time_dim: int = -1, level: float = 0.95) -> Interval:
        """For the closed form of :func:`time_lag`."""
        space, time = split_time(self.kernel, time_dim)
        reference, moved = displaced(self.kernel, x, places, space)
        offsets = offsets_between(self.kernel, reference, moved)
        return self.interval(lambda v: closed_form_lag(self._matrix(v), offsets, time), reference, level)

    def propagation_velocity(
        self, x: ArrayLike, time_dim: int = -1, kind: str = "drift", level: float = 0.95
    ) -> Interval:
        """For :func:`propagation_velocity`."""
        check_choice(kind, "kind", ["drift", "front"])
        space, time = split_time(self.kernel, time_dim)
        return self.interval(lambda v: velocity_of(self._matrix(v), space, time, kind), x, level)


def _mean_less_mode(objective: Objective, factor: Tensor, num_probes: int) -> Tensor:
    """V E[∇³ℓ(ε, ε)]/2 for ε ~ N(0, V), where V⁻¹ has this Cholesky factor, from second differences of the gradient."""
    mode, pushes = objective.parameters.get(), []
    if num_probes:
        gradient = objective(mode)[1]
        draws = white_noise(mode, (len(mode), num_probes), seeded(0, mode.device))
        for step in _PROBE_SIZE * linalg.solve_upper(factor, draws).T:
            (up, ahead), (down, behind) = objective(mode + step), objective(mode - step)
            if math.isfinite(up + down):
                pushes.append((ahead + behind - 2 * gradient) / (2 * _PROBE_SIZE**2))
        objective.parameters.set(mode)
    return torch.cholesky_solve(torch.stack(pushes).mean(0)[:, None], factor)[:, 0] if pushes else 0 * mode


def _orientation(values: Tensor) -> Tensor:
    matrix = alpha_to_matrix(values[:, :-1])
    return torch.atan2(-2 * matrix[:, 0, 1], matrix[:, 1, 1] - matrix[:, 0, 0]) / 2
