"""Correlations for cycles, for sites and among variables. They are meant as factors of other kernels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..backends.formula import Linear, Stationary
from ..priors.base import NormalPrior
from ..support.arguments import check_count
from ..support.priors import closures_of
from ..support.tensors import eye, holds_data
from .features import FeatureKernel

DECAY = 2.5, 1.5  # the normal prior of the power with which the harmonics' variances fall
LOG_ROOT_SPREAD = 0.7  # of the normal prior of each entry of log B / 2


class CycleKernel(FeatureKernel):
    """The correlation of a periodic function of one column: Σ w_h cos(2π h τ / period), over the harmonics h.

    The weights fall as h^(−decay), and sum to one. Unlike ``PeriodicKernel`` it has no constant part. Times a kernel
    of time, the cycle's amplitude and phase drift. Times a kernel of place, they differ by place.

    Args:
        uncertainty: The standard deviation of the period's prior, as a share of it. With none it is not estimated.
        origin: A time among the data. The phases count from it, which limits their rounding errors.
    """

    form = Linear
    constants: Tensor

    def __init__(
        self,
        period: float,
        num_harmonics: int = 6,
        *,
        uncertainty: float = 0.0,
        origin: float = 0.0,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        if not 0 < period < math.inf:
            raise ValueError(f"period must be a positive number, not {period!r}.")
        if not 0 <= uncertainty < 1:
            raise ValueError(f"uncertainty must be a share of the period, from 0 to below 1, not {uncertainty!r}.")
        check_count(num_harmonics, "num_harmonics")
        super().__init__(active_dims=active_dims)
        self.num_harmonics = num_harmonics
        self.register_buffer("constants", torch.tensor([period, uncertainty, origin], dtype=torch.float64))
        self.decay = nn.Parameter(torch.tensor(DECAY[0]), requires_grad=num_harmonics > 1)
        self.raw_period = nn.Parameter(torch.tensor(0.0), requires_grad=uncertainty > 0)
        self.register_prior("decay_prior", NormalPrior(*DECAY), *closures_of("decay"))
        self.register_prior("period_prior", NormalPrior(), *closures_of("raw_period"))

    @property
    def period(self) -> Tensor:
        return self.constants[0] * (self.constants[1] * self.raw_period).exp()

    def features(self, x: Tensor) -> Tensor:
        if x.shape[-1] != 1:
            raise ValueError(f"x has {x.shape[-1]} columns, but a cycle runs along one: choose it with active_dims.")
        harmonics = torch.arange(1, self.num_harmonics + 1, dtype=x.dtype, device=x.device)
        angles = 2 * math.pi * ((x - self.constants[2]) / self.period).frac() * harmonics
        amplitudes = ((-self.decay * harmonics.log()).log_softmax(0) / 2).exp()
        return torch.cat([amplitudes * angles.cos(), amplitudes * angles.sin()], -1)


class SiteKernel(FeatureKernel):
    """One between points at the same site, and otherwise zero. Times a kernel of time, each site has its own series.

    Args:
        tolerance: The distance, in the units of x, within which two points are at one site.
    """

    form = Stationary

    def __init__(self, tolerance: float = 1e-6, active_dims: Sequence[int] | None = None) -> None:
        if not 0 < tolerance < math.inf:
            raise ValueError(f"tolerance must be a positive number, not {tolerance!r}.")
        super().__init__(active_dims=active_dims)
        self.tolerance = tolerance

    def features(self, x: Tensor) -> Tensor:
        return nn.functional.pad(x / self.tolerance, (0, 1), value=1.0)


class VariableKernel(FeatureKernel):
    """A covariance B among variables, for a column that holds their numbers from zero.

    A sum of kernels, each times such a factor, is the linear model of coregionalisation. B is the exponential of a
    symmetric matrix of trace zero, so it favours no order of the variables, and leaves the scale to the other factor.
    """

    form = Linear

    def __init__(self, num_variables: int, active_dims: Sequence[int] | None = None) -> None:
        check_count(num_variables, "num_variables")
        super().__init__(active_dims=active_dims)
        self.num_variables = num_variables
        self.raw_loadings = nn.Parameter(torch.zeros(math.comb(num_variables + 1, 2)))
        self.register_prior("loadings_prior", NormalPrior(0.0, LOG_ROOT_SPREAD), *closures_of("raw_loadings"))

    @property
    def loadings(self) -> Tensor:
        """The symmetric root of B."""
        size, raw = self.num_variables, self.raw_loadings
        lower = raw.new_zeros(size, size).index_put(tuple(torch.tril_indices(size, size, device=raw.device)), raw)
        logs = lower + lower.tril(-1).T
        return torch.linalg.matrix_exp(logs - logs.diagonal().mean() * eye(size, raw))

    def features(self, x: Tensor) -> Tensor:
        numbers = x[..., 0].long()
        is_valid = (numbers == x[..., 0]) & (numbers >= 0) & (numbers < self.num_variables)
        if x.shape[-1] != 1 or (x.is_cpu and holds_data(x) and not is_valid.all()):
            raise ValueError(
                f"VariableKernel needs one column of the numbers 0 to {self.num_variables - 1}: see active_dims."
            )
        return nn.functional.one_hot(numbers, self.num_variables).to(x) @ self.loadings.to(x)
