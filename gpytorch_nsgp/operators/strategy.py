"""How an ``ExactGP`` predicts with this package's kernels: as GPyTorch's does, but for ``fast_pred_var``.

LOVE keeps a root of the inverse with 100 columns, where a rough process needs about one for each point. Here a few
variances come from solves, and many from the Vecchia approximation, once it has agreed with solves on a sample.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from gpytorch import settings
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..support import linalg
from ..support.tensors import thinned
from .blocks import KernelPoints
from .defaults import given
from .graph import Sites
from .noisy import NoisyCovariance, is_iterative
from .planning import inducing_chain

_SAMPLE = 256  # new points. So many solves cost little more than one, if the matrix is not formed.
_NEIGHBORS = 60, 120
_AGREEMENT = 0.02  # the largest relative difference of a variance in the sample
_SILENCE = 1e10  # times the variance
_CHUNK_ENTRIES = 2**24  # of the cross covariance, at a time


class Origin(NamedTuple):
    """What a kernel matrix was evaluated from. An ``ExactGP`` gives its strategy the matrices alone."""

    kernel: Any
    rows: Tensor
    columns: Tensor


class PosteriorCovariance(LinearOperator):
    """Its diagonal is known. The rest is worked out at its first use."""

    def __init__(self, variances: Tensor, whole: Callable[[], LinearOperator]) -> None:
        super().__init__(variances, whole=whole)
        self.variances, self.whole = variances, whole

    def _size(self) -> torch.Size:
        return torch.Size([*self.variances.shape, self.variances.shape[-1]])

    def _diagonal(self) -> Tensor:
        return self.variances

    def _transpose_nonbatch(self) -> "PosteriorCovariance":
        return self

    def evaluate_kernel(self) -> LinearOperator:
        return self.whole()

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.whole()._matmul(rhs)

    def _getitem(self, *indices: Any) -> LinearOperator:
        return self.whole()._getitem(*indices)

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self.whole()._expand_batch(batch_shape)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self.whole()._permute_batch(*dims)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self.whole()._unsqueeze_batch(dim)

    def to(self, *args: Any, **kwargs: Any) -> LinearOperator:
        return self.whole().to(*args, **kwargs)

    def type(self, dtype: torch.dtype) -> LinearOperator:
        return self.whole().type(dtype)

    def to_dense(self) -> Tensor:
        return self.whole().to_dense()

    def representation(self) -> tuple[Tensor, ...]:
        return self.whole().representation()

    def representation_tree(self) -> Any:
        return self.whole().representation_tree()


@dataclass(eq=False)
class _Whole:
    """Gives the posterior covariance. Unlike a closure, it can be pickled."""

    strategy: "PreconditionedStrategy"
    prior: Tensor | LinearOperator
    cross: Tensor | LinearOperator
    has_grad: bool
    found: LinearOperator | None = None

    def __call__(self) -> LinearOperator:
        if self.found is None:
            with torch.set_grad_enabled(self.has_grad):
                left, right = self.strategy._explained(to_dense(self.cross))
                explained = left.mT @ right
                self.found = to_linear_operator(to_dense(self.prior) - (explained + explained.mT) / 2)
        return self.found


def _with_gaps(likelihood: Any, is_missing: Tensor, prior: Any, *args: Any, **kwargs: Any) -> Any:
    """The marginal distribution, with a noise at the gaps that leaves their values no say."""
    marginal = likelihood(prior, *args, **kwargs)
    noise = DiagLinearOperator(_SILENCE * marginal.variance.detach() * is_missing)
    return type(marginal)(marginal.mean, marginal.lazy_covariance_matrix + noise)


class PreconditionedStrategy(DefaultPredictionStrategy):
    _trusted: int | None = None  # the number of neighbours that has agreed with solves, or zero if none has

    def __init__(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any, *args: Any, **kwargs: Any
    ) -> None:
        """GPyTorch's policies for NaN take loose solves for the mean, and count a gap as observed in the variance."""
        has_policy = settings.observation_nan_policy.value() != "ignore"
        self._has_gaps = has_policy and len(train_prior_dist.event_shape) == 1 and bool(train_labels.isnan().any())
        if self._has_gaps:
            likelihood = functools.partial(_with_gaps, likelihood, train_labels.isnan())
            train_labels = train_labels.where(~train_labels.isnan(), train_prior_dist.mean.detach())
        self._is_complete = not has_policy or not train_labels.isnan().any()
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood, *args, **kwargs)

    def exact_prediction(self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any) -> tuple[Tensor, Any]:
        """The covariance keeps its origin, since a noise field is read at the points that the kernel saw."""
        policy = "ignore" if self._is_complete else settings.observation_nan_policy.value()
        with settings.observation_nan_policy(policy):
            mean, covariance = super().exact_prediction(test_mean, test_test_covar, test_train_covar)
        covariance.prior_origin = getattr(test_test_covar, "origin", None)
        return mean, covariance

    @property
    def _applies(self) -> bool:
        """Not where GPyTorch is exact, nor where a user has chosen the rank of LOVE."""
        noisy = self.lik_train_train_covar
        return (
            isinstance(noisy, NoisyCovariance)
            and is_iterative(noisy, settings.fast_computations.covar_root_decomposition)
            and given(settings.max_root_decomposition_size) is None
        )

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> DefaultPredictionStrategy | None:
        """GPyTorch would update its caches through LOVE's root. Without a strategy, the new model makes its own."""
        return None if self._applies or self._has_gaps else super().get_fantasy_strategy(*args, **kwargs)

    def exact_predictive_covar(self, prior: Tensor | LinearOperator, cross: Tensor | LinearOperator) -> LinearOperator:
        if settings.fast_pred_var.off() or settings.skip_posterior_variances.on() or not self._applies:
            return super().exact_predictive_covar(prior, cross)
        whole = _Whole(self, prior, cross, torch.is_grad_enabled())
        if cross.shape[-2] <= _SAMPLE and not self._trusted:
            return whole()
        variances = self._approximate_variances(prior, cross)
        return PosteriorCovariance(self._variances(prior, cross) if variances is None else variances, whole)

    @functools.cached_property
    def _noisy(self) -> NoisyCovariance:
        noisy = self.lik_train_train_covar.evaluate_kernel()
        return noisy.detach() if settings.detach_test_caches.on() else noisy

    @functools.cached_property
    def _factor(self) -> Tensor:
        return linalg.cholesky(self._noisy._linear_op.to_dense(), self._noisy._diag_tensor._diagonal())

    def _explained(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """Two factors of what the data take from the prior covariance, each ``... × n × m``."""
        if self._noisy.is_formed and settings.detach_test_caches.on():
            whitened = linalg.solve_lower(self._factor, cross.mT)
            return whitened, whitened
        return cross.mT, self._noisy.solve(cross.mT)

    def _variances(self, prior: Tensor | LinearOperator, cross: Tensor | LinearOperator) -> Tensor:
        length = max(_SAMPLE, _CHUNK_ENTRIES // (cross.shape[:-2].numel() * cross.shape[-1]))
        chunks = (to_dense(cross[..., start : start + length, :]) for start in range(0, cross.shape[-2], length))
        explained = [torch.mul(*self._explained(chunk)).sum(-2) for chunk in chunks]
        return prior.diagonal(dim1=-1, dim2=-2) - torch.cat(explained, -1)

    def _approximate_variances(self, prior: Tensor | LinearOperator, cross: Tensor | LinearOperator) -> Tensor | None:
        """None where solves are as quick, or are needed: for a gradient, a batch, or since the two disagree."""
        origin, (m, n) = getattr(cross, "origin", None), cross.shape[-2:]
        if origin is None or origin.kernel is not self.train_prior_dist.lazy_covariance_matrix.kernel:
            return None
        if self._noisy.preconditioners is None:
            return None
        needs_gradient = torch.is_grad_enabled() and (origin.rows.requires_grad or settings.detach_test_caches.off())
        if (
            needs_gradient
            or cross.ndim + self._noisy.ndim > 4
            or self._trusted == 0
            or (self._noisy.is_formed and m <= n)
        ):
            return None
        with torch.no_grad():
            (kernel,) = origin.kernel.members(torch.cat([origin.columns, origin.rows]), torch.Size())
            if self._trusted:
                return self._vecchia_variances(kernel, self._trusted)
            rows = thinned(torch.arange(m, device=cross.device), _SAMPLE)
            exact = prior.diagonal(dim1=-1, dim2=-2)[rows] - torch.mul(*self._explained(cross[rows].to_dense())).sum(0)
            for count in _NEIGHBORS:
                variances = self._vecchia_variances(kernel, count)
                if (variances[rows] / exact - 1).abs().max() <= _AGREEMENT:
                    self._trusted = count
                    return variances
        self._trusted = 0
        return None

    def _vecchia_variances(self, kernel: KernelPoints, num_neighbors: int) -> Tensor:
        noise = self._noisy._diag_tensor._diagonal().to(kernel.points)
        chain = inducing_chain(Sites.of(kernel.x[: len(noise)]), kernel, num_neighbors)
        return chain.condition(kernel.covariance, kernel.points, noise, noise.new_zeros(1, len(noise))).variance()
