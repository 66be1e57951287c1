"""The Laplace approximation of the marginal log likelihood, for a user's model of values that are not Gaussian."""

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import BernoulliLikelihood, StudentTLikelihood, _OneDimensionalLikelihood
from torch import Tensor

from .. import planner
from ..data.columns import check_values
from ..kernels.members import KernelMember, in_float64, kernel_points
from ..likelihoods.laws import Law, OfLikelihood, Presence
from ..likelihoods.poisson import PoissonLikelihood
from ..likelihoods.prediction import Prediction
from ..likelihoods.sites import Site
from ..operators.graph import Graph
from ..operators.latent import DenseProcess, LatentProcess, SparseProcess
from ..operators.planning import operator_graph
from ..posterior.laplace import Laplace, Mode
from ..posterior.predictive import predict_output
from ..support.arguments import check_choice, check_count
from ..support.tensors import all_finite
from .mll import add_other_terms, are_same, evaluating

_MODE_NUGGET = 1e-12  # of the prior variance


class LaplaceLogLikelihood(gpytorch.mlls.MarginalLogLikelihood):
    """For counts, presence or outliers: ``mll(model(x), y)``, divided by n, as for an exact model.

    The model needs no variational parameters. It is any ``gpytorch.models.GP`` whose ``forward`` gives the prior.

    Args:
        likelihood: One of independent values, such as ``BernoulliLikelihood``, ``StudentTLikelihood`` or this
            package's ``PoissonLikelihood``. Its derivatives come from autograd.
        method: ``"exact"``, ``"vecchia"`` on the sparse factor, or ``"auto"`` for the exact one up to 3,000 points.
        num_neighbors: For Vecchia. They are kept, as in :class:`VecchiaLogLikelihood`.
    """

    def __init__(self, likelihood: Any, model: Any, method: str = "auto", num_neighbors: int = 30) -> None:
        if not isinstance(likelihood, _OneDimensionalLikelihood):
            raise TypeError(
                f"likelihood must be one of independent values, such as BernoulliLikelihood, not a "
                f"{type(likelihood).__name__}. For Gaussian noise, use ExactLogLikelihood."
            )
        check_choice(method, "method", ["auto", "exact", "vecchia"])
        check_count(num_neighbors, "num_neighbors")
        super().__init__(likelihood, model)
        self.method, self.num_neighbors = method, num_neighbors
        self._last: tuple[Tensor, Site] | None = None  # y, and the sites of its last mode
        self.update_neighbors()

    def update_neighbors(self) -> None:
        """Find the neighbours anew at the next call, for the kernel as it then is."""
        self._graph: tuple[Tensor, Graph] | None = None

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
        laplace, mode = self._approximate(function_dist, target)
        return add_other_terms(self, laplace.log_likelihood(mode), params).to(function_dist.mean.dtype) / len(target)

    @torch.no_grad()
    def predict(self, x_new: Tensor, x: Tensor, y: Tensor, num_neighbors: int = 60) -> Prediction:
        """The normal approximation of the process at ``x_new``, given these data."""
        x_new, x = (points[:, None] if points.ndim == 1 else points for points in (x_new, x))
        with evaluating(self.model):
            known, both = self.model.forward(x), self.model.forward(torch.cat([x, x_new]))
        laplace, (point, sites, _, _) = self._approximate(known, y)
        prediction = predict_output(both, *sites, self._method(len(x)), num_neighbors)
        if self._method(len(x)) == "exact":
            return prediction
        # The mode has no noise, so near neighbours give its mean better than the sites' would.
        of_mode = predict_output(both, point.f, _MODE_NUGGET * laplace.process.variances, "vecchia", num_neighbors)
        return Prediction(of_mode.mean, prediction.variance)

    def _method(self, num_points: int) -> str:
        automatic = "exact" if num_points <= planner.EXACT_POINTS else "vecchia"
        return automatic if self.method == "auto" else self.method

    def _checked(self, prior: MultivariateNormal, y: Tensor) -> Tensor:
        if prior.mean.ndim != 1 or y.shape != prior.mean.shape:
            raise ValueError(
                f"y has shape {tuple(y.shape)} and the model's output {tuple(prior.mean.shape)}, but both must be one "
                "vector. fit() takes several realizations."
            )
        if not all_finite(y):
            raise ValueError("y contains NaN or infinity: leave those points out.")
        for kind, name in (BernoulliLikelihood, "bernoulli"), (PoissonLikelihood, "poisson"):
            if isinstance(self.likelihood, kind):
                check_values(y[None], name)
        return y.double()

    def _process(self, output: MultivariateNormal) -> LatentProcess:
        if not isinstance(output, MultivariateNormal):
            raise TypeError("LaplaceLogLikelihood needs the model's output, a MultivariateNormal.")
        lazy = output.lazy_covariance_matrix
        if self._method(lazy.shape[-1]) == "exact":
            return DenseProcess(lazy.to_dense().double())
        if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.batch_shape:
            raise TypeError('Vecchia needs a covariance that is kernel(x), without a batch: use method="exact".')
        if self._graph is None or not are_same(self._graph[0], lazy.x1):
            self._graph = lazy.x1.detach().clone(), operator_graph(kernel_points(output), self.num_neighbors, None)
        return SparseProcess(*in_float64(*KernelMember(lazy.kernel).block_covariance(lazy.x1)), self._graph[1])

    def _law(self, f: Tensor) -> Law:
        if type(self.likelihood).forward is BernoulliLikelihood.forward:  # Its probabilities round to zero and one.
            return Presence(f, f.new_ones(()))
        return OfLikelihood(f, f.new_zeros(()), self.likelihood)

    def _approximate(self, output: MultivariateNormal, target: Tensor) -> tuple[Laplace, Mode]:
        process, y = self._process(output), self._checked(output, target)
        laplace = Laplace(process, output.mean.double(), self._law, y, isinstance(self.likelihood, StudentTLikelihood))
        mode = laplace.mode(self._last[1] if self._last is not None and are_same(self._last[0], y) else None)
        self._last = y, mode.sites
        return laplace, mode
