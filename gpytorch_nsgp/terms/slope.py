"""The local linear trend of a series. A rough process returns to its mean in a forecast, and a slope carries on."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..backends.formula import Linear
from ..data.observations import Observations
from ..estimation.optimizer import Fit
from ..estimation.selection import LEAST_GAIN, Candidate
from ..kernels.features import FeatureKernel
from ..model.model import Model
from ..model.parameters import Subspace
from ..model.term import Basis
from ..priors.base import Normal, NormalPrior, SoftLimit
from ..support.priors import closures_of
from .cycle import Cycle
from .effect import Effect, Envelope, likeliest_variances
from .periodogram import LEAST_TURNS
from .stations import TimeEffect

_LOG_VARIANCE = -1.0, 1.5  # the normal prior of the line's, as a share of that of y
_LOG_LENGTH, _LOG_SIZE = Normal(2.0, 0.5), Normal(2.0, 3.0)  # of the Matérn, which is far longer than the data
_LONGEST_RIVAL, _LIMIT_SPREAD = 0.1, 0.1  # in standard deviations of time, and of its log
_NUM_KNOTS = 24
# A long process that imitates a line with this share of the variance has about the same evidence, and forecasts far
# worse. So the slope then starts so many nats ahead. With more, random walks would often get one.
_LEAST_SHARE, _HEAD_START = 0.25, 2.0


class _Line(FeatureKernel):
    form = Linear
    center: Tensor
    unit: Tensor

    def __init__(self, model: Model, times: Tensor) -> None:
        super().__init__()
        self.column = model.time
        self.register_buffer("center", times.mean())
        self.register_buffer("unit", model.covar_module.prior.variance**0.5 / times.std())
        self.log_variance = nn.Parameter(times.new_full((1,), _LOG_VARIANCE[0]))
        self.register_prior("variance_prior", NormalPrior(*_LOG_VARIANCE), *closures_of("log_variance"))

    def features(self, x: Tensor) -> Tensor:
        return (x[..., self.column, None] - self.center) * self.unit * (self.log_variance / 2).exp()


class Slope(Effect):
    """A line, plus a long Matérn 3/2. That has a slope too, which changes like a random walk.

    Beside it the process, or the stations' common series, is kept short. Otherwise that would imitate the trend, which
    fits as well and forecasts a return to the mean.
    """

    name = title = "slope"

    def __init__(self, model: Model, knots: Tensor) -> None:
        super().__init__(knots, Envelope(model, None, _LOG_LENGTH, is_smooth=True, variance=_LOG_SIZE))
        self.line = _Line(model, knots[:, model.time])
        self._rival = ([model.covar_module, *(series.envelopes[0] for series in model.of_kind(TimeEffect))][-1],)
        self.register_prior("rival_prior", SoftLimit(), Slope._excess)

    def _excess(self) -> Tensor:
        """Of the rival's log length scale, in standard deviations of its limit."""
        (rival,) = self._rival
        logs = rival.logs[1:] if isinstance(rival, Envelope) else -rival.levels()[:1] - self.envelope.extents.log()
        return (logs - math.log(_LONGEST_RIVAL)) / _LIMIT_SPREAD

    @classmethod
    @torch.no_grad()
    def propose(cls, fit: Fit) -> Candidate | None:
        """A series of several cycles is there to be forecast, so a long rival gives way whatever the evidence."""
        problem, model = fit.problem, fit.model
        if not problem.chooses_effects or (model.place and not model.of_kind(TimeEffect)) or model.of_kind(cls):
            return None
        solver, x = problem.overview(model), problem.data.x
        knots = x[:1].repeat(_NUM_KNOTS, 1)
        knots[:, model.time] = (
            torch.linspace(0, 1, _NUM_KNOTS).to(x) * (x[:, model.time].max() - (first := x[:, model.time].min()))
            + first
        )
        start = model.with_term(lambda copied: cls(copied, knots))
        (term,) = start.of_kind(cls)
        excess = max(0.0, float(term._excess()) * _LIMIT_SPREAD)
        periods, span = [cycle.period for cycle in model.of_kind(Cycle)], float(knots[-1, model.time] - first)
        is_required = excess > 0 and bool(periods) and span > LEAST_TURNS * max(periods)
        line = term.line.features(solver.data.x)
        is_lone = not (model.place or problem.data.variables)
        is_imitated = is_lone and excess > 0 and _share_of(line[:, 0], solver.data) > _LEAST_SHARE
        if not (is_required or is_imitated) and (
            problem.data.variables or likeliest_variances(model, solver, [line])[0][0] < LEAST_GAIN
        ):
            return None
        if isinstance(rival := term._rival[0], Envelope):  # It keeps about its roughness.
            rival.logs.sub_(excess)
        else:
            vector = (levels := Subspace.of_levels(start.as_vector())).get()
            vector[:2] += vector.new_tensor([excess, -1.5 * excess])
            levels.set(vector)
        candidate = Candidate.far_reaching(start, problem, solver, -_HEAD_START * is_imitated)
        return candidate._replace(is_required=is_required)

    def covariance(self, before: Kernel) -> Kernel:
        return self.envelope + self.line

    def basis(self, x: Tensor) -> Basis:
        (columns, unexplained), line, variance = super().basis(x), self.line.features(x), self.envelope.variance
        return Basis(torch.cat([columns, line], 1), (unexplained * variance / (variance + line[:, 0] ** 2)).detach())


def _share_of(line: Tensor, data: Observations) -> float:
    pairs = torch.stack([line.expand_as(data.y)[data.observed], data.y[data.observed]])
    return float(torch.corrcoef(pairs)[0, 1] ** 2)
