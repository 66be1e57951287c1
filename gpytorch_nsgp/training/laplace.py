"""The Laplace approximation of the marginal log likelihood, for a user's model of values that are not Gaussian.

With f = m + Kα, the mode has α = ∇ log p(y | f). With W = −∇² log p there, the approximation is

    log p(y | f) − αᵀKα/2 − log|I + KW|/2.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import BernoulliLikelihood, StudentTLikelihood, _OneDimensionalLikelihood
from torch import Tensor

from .. import planner
from ..data.columns import check_values
from ..kernels.members import KernelMember, in_float64, kernel_points
from ..likelihoods.poisson import PoissonLikelihood
from ..likelihoods.prediction import Prediction
from ..operators.blocks import BlockCovariance, latent_nugget
from ..operators.conjugate_gradients import conjugate_gradients
from ..operators.dense import cholesky_terms
from ..operators.graph import Graph
from ..operators.planning import operator_graph
from ..operators.vecchia import VecchiaCovariance
from ..posterior.predictive import predict_output
from ..support import linalg
from ..support.arguments import check_choice, check_count
from ..support.errors import ConvergenceWarning
from ..support.tensors import all_finite
from .mll import add_other_terms, are_same, evaluating

_LEAST_CURVATURE = 1e-6  # over the prior variance. Student's t has a negative one at an outlier, which then counts so.
_AT_MODE, _NEAR_MODE = 1e-11, 1e-3  # nats a value that Newton's step predicts
_MOST_STEPS, _MOST_HALVINGS = 200, 40
_SOLVE_TOLERANCE, _MOST_ITERATIONS = 1e-5, 500
_GRADIENT_TOLERANCE = 1e-4
_MODE_NUGGET = 1e-12  # of the prior variance
_BRISK = 0.03  # While each step predicts under this share of the last, an earlier curvature's factor serves on.

Solve = Callable[[Tensor], Tensor]


class _Dense(NamedTuple):
    matrix: Tensor

    @property
    def variances(self) -> Tensor:
        return self.matrix.diagonal()

    def multiply(self, vector: Tensor) -> Tensor:
        return self.matrix @ vector

    def solver(self, noise: Tensor) -> Solve:
        """With K plus this noise."""
        factor = linalg.cholesky(self.matrix, noise)
        return lambda vector: linalg.solve_upper(factor, linalg.solve_lower(factor, vector[:, None]))[:, 0]

    def log_determinant(self, noise: Tensor) -> Tensor:
        return cholesky_terms(self.matrix, noise, noise.new_zeros(len(noise), 1))[0]


class _Sparse:
    """K is the sparse factor of the process itself. That with the noise gives the determinant, and preconditions."""

    def __init__(self, covariance: BlockCovariance, points: Tensor, graph: Graph) -> None:
        self._with_noise = functools.partial(VecchiaCovariance.of, graph, covariance, points)
        self._points, self.variances = points, covariance.variances(points).double()
        plain = graph._replace(inducing=graph.inducing[:0], anchors=graph.anchors[:, :0])
        self._latent = VecchiaCovariance.of(plain, covariance, points, latent_nugget(covariance, points))

    def multiply(self, vector: Tensor) -> Tensor:
        return self._latent._matmul(vector)

    def solver(self, noise: Tensor) -> Solve:
        precondition = self._with_noise(noise.to(self._points))._solve

        def multiply(vectors: Tensor) -> Tensor:
            return self.multiply(vectors) + noise[:, None] * vectors

        settings = _SOLVE_TOLERANCE, False, _MOST_ITERATIONS
        return lambda vector: conjugate_gradients(multiply, precondition, vector[:, None], *settings).vectors[:, 0]

    def log_determinant(self, noise: Tensor) -> Tensor:
        return self._with_noise(noise.to(self._points)).logdet().double()


class _Point(NamedTuple):
    """On the way to the mode."""

    alpha: Tensor
    f: Tensor
    value: Tensor  # of the log posterior density
    slope: Tensor  # of the log likelihood
    curvature: Tensor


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
        self._last: tuple[Tensor, Tensor, Tensor] | None = None  # y, and the values and noise that gave its last mode
        self.update_neighbors()

    def update_neighbors(self) -> None:
        """Find the neighbours anew at the next call, for the kernel as it then is."""
        self._graph: tuple[Tensor, Graph] | None = None

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
        prior, mean, y = self._prior(function_dist), function_dist.mean.double(), self._checked(function_dist, target)
        with torch.no_grad():
            mode, noise, solve = self._find_mode(prior, mean, y)
        alpha = mode.alpha
        if torch.is_grad_enabled():  # The mode moves with the parameters, so that α stays equal to the slope.
            imbalance = self._derivatives(mean + prior.multiply(alpha), y)[1]
            if imbalance.requires_grad:
                imbalance.register_hook(functools.partial(_through_mode, prior, mode.curvature, noise, solve))
            alpha = alpha + (imbalance - imbalance.detach())
        shift = prior.multiply(alpha)
        log_likelihood, _, curvature = self._derivatives(mean + shift, y)
        noise = _noise_of(curvature, prior)
        value = log_likelihood - (alpha @ shift + prior.log_determinant(noise) - noise.log().sum()) / 2
        return add_other_terms(self, value, params).to(function_dist.mean.dtype) / len(y)

    @torch.no_grad()
    def predict(self, x_new: Tensor, x: Tensor, y: Tensor, num_neighbors: int = 60) -> Prediction:
        """The normal approximation of the process at ``x_new``, given these data."""
        x_new, x = (points[:, None] if points.ndim == 1 else points for points in (x_new, x))
        with evaluating(self.model):
            known, both = self.model.forward(x), self.model.forward(torch.cat([x, x_new]))
        prior = self._prior(known)
        mode = self._find_mode(prior, known.mean.double(), self._checked(known, y))[0]
        noise = _noise_of(mode.curvature, prior)  # of the Gaussian sites whose posterior this approximation is
        prediction = predict_output(both, mode.f + noise * mode.alpha, noise, self._method(len(x)), num_neighbors)
        if self._method(len(x)) == "exact":
            return prediction
        # The mode has no noise, so near neighbours give its mean better than the sites' would.
        of_mode = predict_output(both, mode.f, _MODE_NUGGET * prior.variances, "vecchia", num_neighbors)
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

    def _prior(self, output: MultivariateNormal) -> _Dense | _Sparse:
        if not isinstance(output, MultivariateNormal):
            raise TypeError("LaplaceLogLikelihood needs the model's output, a MultivariateNormal.")
        lazy = output.lazy_covariance_matrix
        if self._method(lazy.shape[-1]) == "exact":
            return _Dense(lazy.to_dense().double())
        if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.batch_shape:
            raise TypeError('Vecchia needs a covariance that is kernel(x), without a batch: use method="exact".')
        if self._graph is None or not are_same(self._graph[0], lazy.x1):
            self._graph = lazy.x1.detach().clone(), operator_graph(kernel_points(output), self.num_neighbors, None)
        return _Sparse(*in_float64(*KernelMember(lazy.kernel).block_covariance(lazy.x1)), self._graph[1])

    def _log_likelihood(self, f: Tensor, y: Tensor) -> Tensor:
        if type(self.likelihood).forward is BernoulliLikelihood.forward:  # Its probabilities round to zero and one.
            return torch.special.log_ndtr((2 * y - 1) * f).sum()
        return self.likelihood.forward(f).log_prob(y).sum()

    def _derivatives(self, f: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log likelihood, its slope and minus its second derivative, with a graph if autograd is on."""
        keeps_graph = torch.is_grad_enabled()
        with torch.enable_grad():
            f = f if keeps_graph and f.requires_grad else f.detach().requires_grad_()
            value = self._log_likelihood(f, y)
            (slope,) = torch.autograd.grad(value, f, create_graph=True)
            (second,) = torch.autograd.grad(slope.sum(), f, create_graph=keeps_graph)
        return (value, slope, -second) if keeps_graph else (value.detach(), slope.detach(), -second)

    def _find_mode(self, prior: _Dense | _Sparse, mean: Tensor, y: Tensor) -> tuple[_Point, Tensor, Solve]:
        """By Newton's steps with a line search. With it come a recent 1/W and the solver for K plus that."""

        def at(alpha: Tensor, shift: Tensor) -> _Point:
            log_likelihood, *derivatives = self._derivatives(mean + shift, y)
            return _Point(
                alpha, mean + shift, (log_likelihood - alpha @ shift / 2).nan_to_num(-torch.inf), *derivatives
            )

        point, improvement, last_improvement = at(torch.zeros_like(y), torch.zeros_like(y)), torch.inf, torch.inf
        if self._last is not None and are_same(self._last[0], y):
            (_, sites, noise), solve = self._last, prior.solver(self._last[2])
            alpha = solve(sites - mean)
            if (warm := at(alpha, prior.multiply(alpha))).value > point.value:
                point, improvement = warm, 0.0
        for _ in range(_MOST_STEPS):
            is_cautious = isinstance(self.likelihood, StudentTLikelihood) and improvement > _NEAR_MODE
            if improvement < min(_NEAR_MODE, _BRISK * last_improvement):
                last_improvement = improvement or torch.inf
            else:
                curvature = point.curvature
                if is_cautious:  # A parabola through the value itself lies below Student's t, so each step gains.
                    curvature = curvature.maximum((point.slope / (y - point.f)).nan_to_num(0.0, 0.0, 0.0))
                solve, last_improvement = prior.solver(noise := _noise_of(curvature, prior)), torch.inf
            pull = point.slope - point.alpha
            move = prior.multiply(step := solve(noise * pull))
            if (improvement := float(pull @ move) / len(y)) < _AT_MODE and not is_cautious:
                break
            trials = (at(point.alpha + step / 2**k, point.f - mean + move / 2**k) for k in range(_MOST_HALVINGS))
            if (
                better := next((trial for trial in trials if trial.value > point.value), None)
            ) is None and not is_cautious:
                break  # What remains is the rounding error.
            point, improvement = (point, 0.0) if better is None else (better, improvement)
        else:
            warnings.warn(
                f"The mode of the process was not reached in {_MOST_STEPS} steps.", ConvergenceWarning, stacklevel=2
            )
        if not all_finite(point.slope) or not point.value > -torch.finfo(torch.float64).max:
            raise FloatingPointError("The likelihood is not finite: check y and the model's mean.")
        fresh = _noise_of(point.curvature, prior)
        self._last = y, point.f + fresh * point.slope, fresh
        return point, noise, solve


def _noise_of(curvature: Tensor, prior: _Dense | _Sparse) -> Tensor:
    return 1 / curvature.maximum(_LEAST_CURVATURE / prior.variances.detach())


@torch.no_grad()
def _through_mode(prior: _Dense | _Sparse, curvature: Tensor, noise: Tensor, solve: Solve, cotangent: Tensor) -> Tensor:
    """(I + KW)⁻¹ times the cotangent, by refinement: the solver has an earlier W, and none of it negative."""
    result = noise * solve(cotangent)
    for _ in range(_MOST_STEPS):
        result = result + (step := noise * solve(cotangent - result - prior.multiply(curvature * result)))
        if step.norm() <= _GRADIENT_TOLERANCE * result.norm():
            return result
    warnings.warn("The gradient did not settle: the mode of the process is nearly flat.", ConvergenceWarning, 2)
    return result
