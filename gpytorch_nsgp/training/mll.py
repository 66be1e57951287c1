"""Drop-ins for ``gpytorch.mlls.ExactMarginalLogLikelihood``."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .. import settings
from ..backends import functional, ranks
from ..backends.eligibility import is_asynchronous
from ..data.observations import missing_patterns
from ..kernels.fusion import warn_once_unless_fusable
from ..kernels.members import KernelMember
from ..likelihoods.gaussian import FieldLikelihood
from ..likelihoods.prediction import Prediction
from ..likelihoods.process import DensityTerms, GaussianProcess
from ..operators.blocks import KernelPoints
from ..posterior.predictive import predict_output
from ..solvers.conditioning import Conditioning, Pattern
from ..solvers.dense import exact_terms, require_exact_memory
from ..support import deferred
from ..support.arguments import check_count
from ..support.quadrature import hermite_rule
from ..support.tensors import all_finite, holds_data, thinned

_QUADRATURE_NODES = 40


class _LogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    _expects_gaps = False  # While checks are deferred, the targets are taken to be as they were.

    def __init__(self, likelihood: Any, model: Any, process: GaussianProcess | None = None) -> None:
        super().__init__(likelihood, model)
        self.process = GaussianProcess() if process is None else process

    def _terms(self, prior: MultivariateNormal, residuals: Tensor, *params: Any, **kwargs: Any) -> DensityTerms:
        """Terms shaped like ``residuals``, which are ``... × n``, without their last dimension."""
        raise NotImplementedError

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """The log likelihood of each realization in ``target``, plus the log priors, divided by n."""
        if not isinstance(function_dist, MultivariateNormal):
            raise TypeError(f"{type(self).__name__} needs the model's output, a MultivariateNormal.")
        event_shape = function_dist.event_shape
        if target.shape[-len(event_shape) :] != event_shape:
            raise ValueError(
                f"target has shape {tuple(target.shape)}, but must end in {tuple(event_shape)}: "
                "realizations go in front, as r × n."
            )
        residuals = target - function_dist.mean
        if (deferred.is_active() and self._expects_gaps) or not all_finite(residuals):
            if not (all_finite(target.nan_to_num(0.0, math.inf, -math.inf)) and all_finite(function_dist.mean)):
                raise ValueError("target or the model's mean is not finite. Mark missing targets with NaN.")
            if gpytorch.settings.observation_nan_policy.value() == "mask":
                residuals = residuals.masked_fill(target.isnan().reshape(-1, *event_shape).any(0), torch.nan)
        if isinstance(function_dist, MultitaskMultivariateNormal):
            residuals = (residuals if function_dist._interleaved else residuals.mT).flatten(-2)
        log_density = self.process(self._terms(function_dist, residuals, *params, **kwargs))
        return add_other_terms(self, log_density, params) / event_shape.numel()


def add_other_terms(mll: Any, res: Tensor, params: tuple[Any, ...]) -> Tensor:
    """GPyTorch would take a prior's leading dimensions for those of the result, which has realizations in front."""
    for term in mll.model.added_loss_terms():
        res = res + term.loss(*params)
    owner = mll.model if isinstance(mll, _LogLikelihood) else mll  # An exact model holds its likelihood.
    batch_shapes = dict(_batch_shapes(owner))
    for _, module, prior, closure, _ in owner.named_priors():
        term, shape = prior.log_prob(closure(module)), batch_shapes[module]
        res = res + (term.reshape(*shape, -1).sum(-1) if term.shape[: len(shape)] == shape else term.sum())
    return res


def _batch_shapes(module: Any, outer: tuple[int, ...] = ()) -> Iterator[tuple[torch.nn.Module, tuple[int, ...]]]:
    """Each module with the shape of its batch. One that states none is taken to have that of its owner."""
    is_noise = isinstance(getattr(module, "raw_noise", None), Tensor)
    shape = module.raw_noise.shape[:-1] if is_noise else getattr(module, "batch_shape", outer)
    yield module, tuple(shape)
    for child in module.children():
        if not isinstance(child, gpytorch.priors.Prior):
            yield from _batch_shapes(child, shape)


def _by_covariance(residuals: Tensor, batch_shape: torch.Size) -> tuple[Tensor, Callable[[DensityTerms], DensityTerms]]:
    """Residuals as ``batch × r × n``, gathering all that share a covariance, and what undoes that for their terms."""
    shape = torch.broadcast_shapes(residuals.shape[:-1], batch_shape)
    dims = [dim for dim, size in enumerate(batch_shape, len(shape) - len(batch_shape)) if size > 1]
    front = list(range(len(dims)))
    moved = residuals.expand(*shape, -1).movedim(dims, front)

    def restore(terms: DensityTerms) -> DensityTerms:
        return DensityTerms(*(term.reshape(moved.shape[:-1]).movedim(front, dims) for term in terms))

    return moved.reshape(batch_shape.numel(), -1, residuals.shape[-1]), restore


class ExactLogLikelihood(_LogLikelihood):
    """The exact marginal log likelihood, for any kernel, by one Cholesky factorisation at every n.

    Realizations ``r × n`` of one process share that factorisation. NaN targets are missing values.

    Args:
        process: ``StudentTProcess()`` for heavy tails. Its parameter is among ``mll.parameters()``.
    """

    def _terms(self, prior: MultivariateNormal, residuals: Tensor, *params: Any, **kwargs: Any) -> DensityTerms:
        lazy, n = prior.lazy_covariance_matrix, residuals.shape[-1]
        require_exact_memory(lazy.shape.numel(), residuals, n, "Use VecchiaLogLikelihood.", not all_finite(residuals))
        if _noise_is_diagonal(self.likelihood):
            noise = diagonal_noise(self.likelihood, prior, *params, **kwargs)
            covariance = lazy.to_dense()
        else:
            covariance = self.likelihood(prior, *params, **kwargs).lazy_covariance_matrix.to_dense()
            noise = covariance.new_zeros(n)
        batch_shape = torch.broadcast_shapes(covariance.shape[:-2], noise.shape[:-1])
        grouped, restore = _by_covariance(residuals, batch_shape)
        dtype = torch.promote_types(covariance.dtype, residuals.dtype)
        covariance = covariance.expand(*batch_shape, n, n).reshape(-1, n, n).to(dtype)
        noise = noise.expand(*batch_shape, n).reshape(-1, n).to(dtype)
        return restore(exact_terms(covariance, noise, grouped.to(dtype)))


def _noise_is_diagonal(likelihood: Any) -> bool:
    return isinstance(
        likelihood, gpytorch.likelihoods.GaussianLikelihood | gpytorch.likelihoods.FixedNoiseGaussianLikelihood
    )


def diagonal_noise(likelihood: Any, prior: MultivariateNormal, *params: Any, **kwargs: Any) -> Tensor:
    # Asking for the mean's batch shape would give each realization a covariance of its own.
    if isinstance(likelihood, FieldLikelihood):
        kwargs["points"] = likelihood.points_in(prior)
    noise = likelihood._shaped_noise_covar(prior.event_shape, *params, **kwargs)
    if not isinstance(noise, DiagLinearOperator):
        raise ValueError(f"The likelihood's noise does not match the {prior.event_shape[0]} points.")
    return noise.diagonal(dim1=-2, dim2=-1)


class VecchiaLogLikelihood(_LogLikelihood):
    """The Vecchia approximation of the marginal log likelihood, in O(n) time and memory.

    Points are taken in max-min order and each is conditioned on its nearest predecessors, in the
    metric of the kernel's average anisotropy. The neighbours are found at the first call and then
    kept, so that the loss is smooth. So are inducing points, if the noise then makes them gain. Repeated sites
    are pooled. Call :meth:`update_neighbors` when the anisotropy or the noise has moved.

    ``mll(output, y, batch=indices)`` is an unbiased estimate of the sum of all points' plain conditionals, without
    pooling or inducing points.

    Args:
        num_neighbors: With n − 1 or more, the likelihood is exact.
        process: ``StudentTProcess()`` for heavy tails.
    """

    def __init__(
        self, likelihood: Any, model: Any, num_neighbors: int = 30, process: GaussianProcess | None = None
    ) -> None:
        check_count(num_neighbors, "num_neighbors")
        if not _noise_is_diagonal(likelihood):
            raise TypeError("likelihood must be a GaussianLikelihood or a FixedNoiseGaussianLikelihood.")
        super().__init__(likelihood, model, process)
        self.num_neighbors = num_neighbors
        self.update_neighbors()

    def update_neighbors(self) -> None:
        """Find the neighbours anew at the next call, for the kernel and the noise as they then are."""
        self._data: tuple[Any, ...] | None = None  # what the neighbours are for: x, any gaps, and the shape of y
        self._conditionings: list[Conditioning] = []

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        step = functools.partial(super().forward, function_dist, target, *params, **kwargs)
        # Ranks round differently, so one of them might repeat the step alone.
        is_deferred = self._data is not None and is_asynchronous(target) and settings.distributed.off()
        return deferred.run(step) if is_deferred else step()

    def _terms(
        self, prior: MultivariateNormal, residuals: Tensor, *params: Any, batch: Tensor | None = None, **kwargs: Any
    ) -> DensityTerms:
        lazy = prior.lazy_covariance_matrix
        if not isinstance(lazy, LazyEvaluatedKernelTensor) or lazy.shape[-1] != lazy.x1.shape[-2]:
            raise TypeError(
                "VecchiaLogLikelihood needs a model in training mode whose covariance is kernel(x), "
                "with one value for each row of x and with lazily_evaluate_kernels on."
            )
        noise = diagonal_noise(self.likelihood, prior, *params, **kwargs)
        batch_shape = torch.broadcast_shapes(lazy.batch_shape, noise.shape[:-1])
        grouped, restore = _by_covariance(residuals, batch_shape)
        noise = noise.expand(*batch_shape, -1).reshape(len(grouped), -1)
        x = lazy.x1.expand(*batch_shape, -1, -1).reshape(len(grouped), *lazy.x1.shape[-2:])
        members = [KernelMember(lazy.kernel, batch_shape, k) for k in range(len(grouped))]
        warn_once_unless_fusable(lazy.kernel, "its Vecchia blocks go through autograd, which takes many times longer")
        self._find_neighbors(members, x, noise, grouped)
        inputs = zip(members, self._conditionings, x, noise, grouped, strict=True)
        terms = [self._member_terms(*tensor, batch) for tensor in inputs]
        return restore(terms[0] if len(terms) == 1 else DensityTerms(*map(torch.stack, zip(*terms, strict=True))))

    @torch.no_grad()
    def predict(self, x_new: Tensor, num_neighbors: int = 60) -> Prediction:
        """The Gaussian posterior of the process at ``x_new``, given the training data of the model.

        An ``ExactGP`` in evaluation mode would solve with all n points at once. For a BoTorch model, the inputs and
        the moments are in the user's units.
        """
        with evaluating(self.model):
            transform = getattr(self.model, "transform_inputs", lambda x: x)  # BoTorch's
            prediction = self._predict(transform(x_new[:, None] if x_new.ndim == 1 else x_new), num_neighbors)
            return _in_units_of_y(prediction, getattr(self.model, "outcome_transform", None), x_new)

    def _predict(self, x_new: Tensor, num_neighbors: int) -> Prediction:
        (x,), y = self.model.train_inputs, self.model.train_targets
        if x.ndim != 2 or y.isnan().any() or type(self.process) is not GaussianProcess:
            raise ValueError("predict needs a Gaussian process, unbatched inputs and no NaN. fit() has no such limits.")
        noise = diagonal_noise(self.likelihood, self.model.forward(x), x)
        return predict_output(self.model.forward(torch.cat([x, x_new])), y, noise, "vecchia", num_neighbors)

    def _find_neighbors(self, members: list[KernelMember], x: Tensor, noise: Tensor, residuals: Tensor) -> None:
        with functional.suspended():
            values, points = functional.members(residuals), functional.members(x)[0]
            is_whole = not self._expects_gaps if deferred.is_active() else all_finite(values)
            missing = None if is_whole else values.isnan()
            if missing is not None and len(missing) > 1 and (missing != missing[0]).any():
                raise ValueError("Under vmap, all targets must have the same gaps: pass them as realizations instead.")
            data = points, None if missing is None else missing[0], values.shape[1:]
            if self._data is not None and all(map(are_same, self._data, data)):
                return
        deferred.give_up()
        with torch.no_grad():
            kernels = [member.at(inputs) for member, inputs in zip(members, x, strict=True)]
        with functional.suspended():  # All members of a vmap share the neighbours of the first.
            ranks.require_same(
                {"x": points.flatten(0, 1), "the residuals": values.flatten(), "num_neighbors": self.num_neighbors}
            )
            self._data, self._conditionings = (points.clone(), *data[1:]), []
            self._expects_gaps = not is_whole
            observed = values.new_ones(values.shape[:3], dtype=torch.bool) if missing is None else ~missing
            for kernel, variances, y, mask in zip(
                kernels, functional.members(noise)[0], values[0], observed[0], strict=True
            ):
                patterns = missing_patterns(mask.reshape(len(mask), -1).expand(-1, points.shape[1]))
                search = functools.partial(self._search, _first_member(kernel), variances, y, patterns)
                self._conditionings.append(ranks.on_first_rank(search))

    def _search(self, kernel: KernelPoints, noise: Tensor, residuals: Tensor, patterns: list[Pattern]) -> Conditioning:
        plain = Conditioning(kernel.positions, patterns, self.num_neighbors).pooled(kernel.x, kernel.positions)
        # The choice lasts, and at a first step the noise is often far above what training will find in the data.
        most = plain.noise_share(residuals) * kernel.covariance.variances(thinned(kernel.points, 1000)).mean()
        return plain.with_inducing(kernel, noise.to(kernel.points).clamp(max=most.clamp(min=1e-3 * noise.min())))

    def _member_terms(
        self,
        member: KernelMember,
        conditioning: Conditioning,
        x: Tensor,
        noise: Tensor,
        residuals: Tensor,
        batch: Tensor | None,
    ) -> DensityTerms:
        weight, is_gaussian = None, type(self.process) is GaussianProcess
        if batch is not None:
            if not is_gaussian:
                raise ValueError("batch needs a Gaussian process: the Student-t density is not a sum over points.")
            weight, (conditioning, rows) = len(x) / len(batch), conditioning.of_targets(batch)
            x, noise, residuals = x[rows], noise[rows], residuals[:, rows]
        covariance, points = member.block_covariance(x)
        terms = conditioning.terms(covariance, points, noise.to(points), residuals.to(points), is_gaussian)
        return terms if weight is None else DensityTerms(*(weight * term for term in terms))


def _first_member(kernel: KernelPoints) -> KernelPoints:
    """With plain tensors in the place of those of ``torch.func``."""
    covariance, tensors = kernel.covariance, [functional.members(tensor)[0] for tensor in kernel[1:]]
    parameters = tuple(functional.members(parameter)[0] for parameter in covariance.parameters)
    formula = None if covariance.formula is None else covariance.formula.with_parameters(*parameters)
    return KernelPoints(covariance._replace(parameters=parameters, formula=formula), *tensors)


def _in_units_of_y(prediction: Prediction, transform: Any, x: Tensor) -> Prediction:
    """The moments of what the model's own ``posterior`` gives, through any of BoTorch's outcome transforms."""
    if transform is None:
        return prediction
    mean, variance = prediction.mean[..., None], prediction.variance[..., None]
    if transform._is_linear:
        mean, variance = transform.untransform(mean, variance, X=x)
        return Prediction(mean[..., 0], variance[..., 0])
    nodes, weights = hermite_rule(_QUADRATURE_NODES, mean)
    values = torch.cat([transform.untransform(mean + node * variance.sqrt(), X=x)[0] for node in nodes], -1)
    return Prediction(values @ weights, (values - (values @ weights)[..., None]).square() @ weights)


@contextlib.contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """In evaluation mode, after which each module has its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        model.train(modes[0][1])
        for module, mode in modes:
            module.training = mode


def are_same(a: Any, b: Any) -> bool:
    if not isinstance(a, Tensor) or not isinstance(b, Tensor):
        return type(a) is type(b) and a == b
    if a.shape != b.shape or a.device != b.device:
        return False
    return not holds_data(a) or (deferred.holds((a == b).all()) if deferred.is_active() else a.equal(b))
