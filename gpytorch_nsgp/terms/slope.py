"""The local linear trend of a series. A rough process returns to its mean in a forecast, and a slope carries on."""

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..backends.formula import Linear
from ..estimation.optimizer import Fit
from ..estimation.selection import LEAST_GAIN, Candidate
from ..kernels.features import FeatureKernel
from ..model.model import Model
from ..model.parameters import Levels
from ..model.term import Basis
from ..priors.base import Normal, NormalPrior, SoftLimit
from .cycle import Cycle
from .effect import Effect, Envelope, likeliest_variances

_LOG_VARIANCE = -1.0, 1.5  # the normal prior of the line's, as a share of that of y
_LOG_LENGTH = Normal(0.5, 0.7)  # of its changes
_LONGEST_PROCESS, _LIMIT_SPREAD = 0.1, 0.1  # in standard deviations of time, and of its log
_NUM_KNOTS = 24


class _Line(FeatureKernel):
    form = Linear
    center: Tensor
    unit: Tensor

    def __init__(self, model: Model, times: Tensor) -> None:
        super().__init__()
        self.register_buffer("center", times.mean())
        self.register_buffer("unit", model.covar_module.prior.variance**0.5 / times.std())
        self.log_variance = nn.Parameter(times.new_full((1,), _LOG_VARIANCE[0]))
        self.register_prior("variance_prior", NormalPrior(*_LOG_VARIANCE), "log_variance")

    def features(self, x: Tensor) -> Tensor:
        return (x[..., :1] - self.center) * self.unit * (self.log_variance / 2).exp()


class Slope(Effect):
    """A line, plus a long Matérn 3/2. That has a slope too, which changes like a random walk.

    Beside it the process is kept short. Otherwise the process times its field of variance would imitate the trend,
    which fits as well and forecasts a return to the mean.
    """

    name = title = "slope"

    def __init__(self, model: Model, knots: Tensor) -> None:
        super().__init__(knots, Envelope(model, None, _LOG_LENGTH, is_smooth=True))
        self.line, self._process = _Line(model, knots[:, 0]), (model.covar_module,)
        self.register_prior("process_prior", SoftLimit(), Slope._process_excess)

    def _process_excess(self) -> Tensor:
        (process,) = self._process
        return -(process.levels()[:1] + self.envelope.extents.log() + math.log(_LONGEST_PROCESS)) / _LIMIT_SPREAD

    @classmethod
    @torch.no_grad()
    def propose(cls, fit: Fit) -> Candidate | None:
        """A series with a cycle is there to be forecast, so a long process gives way to it whatever the evidence."""
        problem, model = fit.problem, fit.model
        if not problem.chooses_effects or problem.options.num_dims > 1 or model.of_kind(cls):
            return None
        solver, x = problem.overview(model), problem.data.x
        knots = x[:1].repeat(_NUM_KNOTS, 1)
        knots[:, 0] = torch.linspace(*x[:, 0].aminmax(), _NUM_KNOTS, dtype=x.dtype, device=x.device)
        start = model.with_term(lambda copied: cls(copied, knots))
        (term,) = start.of_kind(cls)
        excess = max(0.0, float(term._process_excess()) * _LIMIT_SPREAD)
        is_required = excess > 0 and bool(model.of_kind(Cycle))
        line = solver.data.by_variable(term.line.features(solver.data.x))
        ((gain, _),) = likeliest_variances(model, solver, [line])
        if not is_required and (gain < LEAST_GAIN or problem.data.variables):
            return None
        vector = (levels := Levels(start.as_vector())).get()
        vector[:2] += vector.new_tensor([excess, -1.5 * excess])  # which keeps about its roughness
        levels.set(vector)
        return Candidate.far_reaching(start, problem, solver, 0.0)._replace(is_required=is_required)

    def covariance(self, before: Kernel) -> Kernel:
        return self.envelope + self.line

    def basis(self, x: Tensor) -> Basis:
        (columns, unexplained), line, variance = super().basis(x), self.line.features(x), self.envelope.variance
        return Basis(torch.cat([columns, line], 1), (unexplained * variance / (variance + line[:, 0] ** 2)).detach())
