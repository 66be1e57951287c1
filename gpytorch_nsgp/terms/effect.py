"""What cycles and the effects of place and of time have in common: a stationary covariance that reaches far."""

import math
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..backends import dispatch
from ..backends.formula import Stationary
from ..backends.profile import Family
from ..kernels.features import FeatureKernel
from ..kernels.fusion import fuse
from ..kernels.geometry import GEOMETRIES
from ..model.model import Model
from ..model.term import Basis, Term
from ..priors.base import Normal, NormalPrior
from ..solvers.base import Solver
from ..support import linalg
from ..support.tensors import equal_rows, eye

LOG_VARIANCE = Normal(-2.0, 2.0)  # as a share of that of y
SAME = 1e-7  # standard deviations of a coordinate, within which two places or two times are one
_JITTER = 1e-9


class Envelope(FeatureKernel):
    """A stationary kernel of place, of time or of both, in standard deviations of the coordinates.

    Args:
        place, time: The prior of its log length scale along each, or ``SAME`` for no correlation, or None to ignore it.
        is_smooth: Whether it is a Matérn 3/2, which few knots can follow. Otherwise it is exponential.
        variance: The prior of its log, as a share of that of y.
    """

    form = Stationary
    extents: Tensor
    log_unit: Tensor

    def __init__(
        self,
        model: Model,
        place: Normal | float | None,
        time: Normal | float | None,
        is_smooth: bool = False,
        variance: Normal = LOG_VARIANCE,
    ) -> None:
        super().__init__()
        kernel, self.family = model.covar_module, Family.MATERN_32 if is_smooth else Family.EXPONENTIAL
        self.geometry, self.num_dims = kernel.geometry, kernel.num_dims
        axes = [0] * (kernel.geometry == "sphere") + [*range(kernel.num_dims)]  # A place there has three positions.
        chosen = {k: time if axis == model.time else place for k, axis in enumerate(axes)}
        self._used = [k for k, length in chosen.items() if length is not None]
        self.columns = sorted({axes[k] for k in self._used})
        self._priors_of_logs = [variance, *(length for length in (place, time) if isinstance(length, Normal))]
        # Where each position finds its log length scale: among the parameters, or after them.
        of_place, of_time = 1 if isinstance(place, Normal) else -1, -2 if isinstance(time, Normal) else -1
        self._lengths = [of_time if axes[k] == model.time else of_place for k in self._used]
        like = model.noise_model.raw_noise
        self.register_buffer("extents", like.new_tensor([kernel.prior.log_extents[axes[k]] for k in self._used]).exp())
        self.register_buffer("log_unit", like.new_tensor(math.log(kernel.prior.variance)))
        self.logs = nn.Parameter(like.new_tensor([prior.mean for prior in self._priors_of_logs]))
        self.register_prior("logs_prior", NormalPrior(), Envelope._standardized)

    def _standardized(self) -> Tensor:
        means, spreads = self.logs.new_tensor(self._priors_of_logs).T
        return (self.logs - means) / spreads

    @property
    def variance(self) -> Tensor:
        return (self.logs[0] + self.log_unit).exp()

    def start_at(self, variance: float, *lengths: float) -> Self:
        """With these last length scales."""
        self.logs.data[0] = math.log(variance) - self.log_unit
        self.logs.data[len(self.logs) - len(lengths) :] = self.logs.new_tensor(lengths).log()
        return self

    def positions(self, x: Tensor) -> Tensor:
        """In its length scales."""
        lengths = nn.functional.pad(self.logs.exp(), (0, 1), value=SAME)[self._lengths]
        return GEOMETRIES[self.geometry].positions(x[..., : self.num_dims])[..., self._used] / (self.extents * lengths)

    def features(self, x: Tensor) -> Tensor:
        positions = self.positions(x)
        return torch.cat([positions, self.variance.sqrt().expand_as(positions[..., :1])], -1)


class Effect(Term):
    """A sum of envelopes. Near neighbours miss much of it, so a sparse factor leaves it to a basis at some knots.

    Args:
        knots: Points like those of x. With none it stays in the sparse factor.
    """

    is_asked_once, is_drawn = True, False
    knots: Tensor
    envelopes: Any

    def __init__(self, knots: Tensor, *envelopes: Envelope) -> None:
        super().__init__()
        self.envelopes = nn.ModuleList(envelopes)
        self.register_buffer("knots", knots.clone())

    @classmethod
    def blank(cls, model: Model, state: dict[str, Tensor]) -> Self:
        return cls(model, state["knots"])  # type: ignore[arg-type]

    @property
    def envelope(self) -> Any:
        """Their sum."""
        first, *others = self.envelopes
        return sum(others, first)

    def covariance(self, before: Kernel) -> Kernel:
        return self.envelope

    @property
    def is_low_rank(self) -> bool:
        return len(self.knots) > 0

    def basis(self, x: Tensor) -> Basis:
        """Nyström's, which is exact at the knots."""
        first, numbers = equal_rows(x[:, self.envelopes[0].columns])
        features, formula = fuse(self.envelope, torch.cat([self.knots, x[first]]))
        at_knots = features[: len(self.knots)]
        among, cross = dispatch.covariance(features, at_knots, formula).tensor_split([len(at_knots)])
        variance = among[0, 0]
        factor = torch.linalg.cholesky(among + _JITTER * variance * eye(len(among), among))
        columns = linalg.solve_lower(factor, cross.T).T
        return Basis(columns.index_select(0, numbers), (1 - columns.detach().square().sum(1) / variance)[numbers])


def likeliest_variances(model: Model, solver: Solver, designs: list[Tensor]) -> list[tuple[float, float]]:
    """For each design at the solver's points, as a further term: the most nats that it gains, and at what variance.

    The rest of the covariance is held, so this is a lower bound that takes no optimisation.
    """
    spectra: list[list[Tensor]] = [[] for _ in designs]
    sizes, joined = [design.shape[1] for design in designs], torch.cat(designs, 1)
    for _, design, residuals, _ in solver.whitened(model.prior_of(solver.data), lambda rows: joined[rows]):
        for found, columns in zip(spectra, design.split(sizes, -1), strict=True):
            values, axes = torch.linalg.eigh(columns.mT @ columns)
            squares = (residuals @ columns @ axes).square().sum(1)
            found.append(torch.stack([values.clamp(min=0), squares, torch.full_like(values, residuals.shape[1])]))

    def likeliest(values: Tensor, squares: Tensor, counts: Tensor) -> tuple[float, float]:
        variances = torch.logspace(-2, 8, 41).to(values)[:, None] / values.max().clamp(min=1e-300)
        gains = (squares * variances / (1 + variances * values) - counts * (variances * values).log1p()).sum(1) / 2
        return float(gains.max()), float(variances[gains.argmax()])

    return [likeliest(*torch.cat([each.flatten(1) for each in found], 1)) for found in spectra]
