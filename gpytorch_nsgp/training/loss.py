"""A marginal log likelihood with its data, as a deterministic function of the model's parameters."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls._approximate_mll import _ApproximateMarginalLogLikelihood
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from .. import settings
from ..estimation.scoring import OutOfEvaluations
from ..likelihoods.gaussian import AdaptiveLikelihood
from ..support.tensors import all_finite
from .mll import ExactLogLikelihood, VecchiaLogLikelihood

BREAKDOWNS = FloatingPointError, NanError, NotPSDError, torch.linalg.LinAlgError  # of a covariance, after a step


class LogPosterior:
    """Calling it gives the log likelihood and the log priors in nats, summed over any batch.

    Args:
        x, y: By default the model's training data.
    """

    def __init__(self, mll: Any, x: Tensor | tuple[Tensor, ...] | None, y: Tensor | None, max_evaluations: int) -> None:
        self.mll, self.model, self.likelihood = mll, mll.model, mll.likelihood
        self.max_evaluations = self.evaluations_left = max_evaluations
        self.is_variational = isinstance(mll, _ApproximateMarginalLogLikelihood)
        if (x is None) != (y is None):
            raise ValueError("Pass both x and y, or neither.")
        inputs = getattr(self.model, "train_inputs", None) if x is None else x if isinstance(x, tuple) else (x,)
        targets = getattr(self.model, "train_targets", None) if y is None else y
        if inputs is None or targets is None:
            raise ValueError("The model holds no training data: pass them, as in fit_mll(mll, x, y).")
        masks_gaps = gpytorch.settings.observation_nan_policy.value() != "ignore"
        if not (masks_gaps or isinstance(mll, ExactLogLikelihood | VecchiaLogLikelihood) or all_finite(targets)):
            raise ValueError("y contains NaN or infinity. ExactLogLikelihood takes NaN as a missing value.")
        # Autograd refuses tensors that were made in inference mode, but not their copies.
        *self.inputs, self.targets = (
            tensor.clone() if tensor.is_inference() else tensor for tensor in (*inputs, targets)
        )

    def output(self) -> MultivariateNormal:
        return self.model(*self.inputs)

    @property
    def likelihood_inputs(self) -> list[Tensor]:
        transform = getattr(self.model, "transform_inputs", lambda x: x)  # BoTorch's
        return [transform(x) for x in self.inputs]

    def __call__(self) -> Tensor:
        if self.evaluations_left <= 0:
            raise OutOfEvaluations(self.max_evaluations)
        self.evaluations_left -= 1
        with self._deterministic():
            output = self.output()
            if not self.is_variational:
                return self.mll(output, self.targets, *self.likelihood_inputs).sum() * output.event_shape.numel()
            keywords = {"x": self.inputs[0]} if isinstance(self.likelihood, AdaptiveLikelihood) else {}
            return self.mll(output, self.targets, **keywords).sum() * self.mll.num_data

    @contextlib.contextmanager
    def _deterministic(self) -> Iterator[None]:
        """For the line search: Cholesky in the place of CG while it fits, and the same random numbers each time."""
        size = max(gpytorch.settings.max_cholesky_size.value(), settings.max_dense_size.value())
        device = self.targets.device
        with gpytorch.settings.max_cholesky_size(size), torch.random.fork_rng([device] * (device.type == "cuda")):
            torch.default_generator.manual_seed(0)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index].manual_seed(0)
            yield

    @contextlib.contextmanager
    def in_float64(self) -> Iterator[bool]:
        """Line searches and differences drown in float32's rounding. It yields whether the model could be cast."""
        dtypes = {name: tensor.dtype for name, tensor in _tensors_of(self.mll)}
        narrow = [dtype for dtype in dtypes.values() if dtype.is_floating_point and dtype != torch.float64]
        if all(parameter.dtype == torch.float64 for parameter in self.mll.parameters()):
            yield True
            return
        inputs, targets = self.inputs, self.targets

        def restore() -> None:
            self.inputs, self.targets = inputs, targets
            self.mll.to(narrow[0])
            for name, tensor in _tensors_of(self.mll):
                tensor.data = tensor.data.to(dtypes.get(name, tensor.dtype))

        try:
            try:
                self.mll.double()
                *self.inputs, self.targets = (
                    tensor.double() if tensor.is_floating_point() else tensor for tensor in (*inputs, targets)
                )
                with torch.no_grad(), contextlib.suppress(*BREAKDOWNS):  # The start may be in the wrong units.
                    self()
                is_cast = True
            except (RuntimeError, TypeError):  # It has tensors that a cast does not reach, or its device lacks float64.
                restore()
                is_cast = False
            yield is_cast
        finally:
            restore()


def _tensors_of(module: torch.nn.Module) -> Iterator[tuple[str, Tensor]]:
    return itertools.chain(module.named_parameters(), module.named_buffers())
