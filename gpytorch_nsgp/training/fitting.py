"""``fit_mll``: a general optimiser for the whole model, and then the estimator of ``fit`` for its adaptive kernels."""

import math
import warnings
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.variational.natural_variational_distribution import _NaturalVariationalDistribution
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ..estimation.optimizer import NO_STEP
from ..estimation.scoring import OutOfEvaluations
from ..kernels.adaptive import AdaptiveKernel
from ..likelihoods.gaussian import LEAST_NOISE
from ..model.term import learnable
from ..support.arguments import check_count
from ..support.errors import ConvergenceWarning
from .free import FreeVector, maximize
from .hosted import HostedModel, columns_of, refine
from .laplace import LaplaceLogLikelihood
from .loss import LogPosterior
from .mll import VecchiaLogLikelihood
from .starts import Starts

Mll = TypeVar("Mll", bound=gpytorch.mlls.MarginalLogLikelihood)

# Of L-BFGS, between the stationary fit and scoring. They free the levels from the roughest region. Further ones would
# creep along a ridge, each magnifying the rounding errors, until those decided where scoring starts.
_STEPS_WITH_FIELDS = 30


@torch.inference_mode(False)
@torch.enable_grad()
def fit_mll(
    mll: Mll, x: Tensor | tuple[Tensor, ...] | None = None, y: Tensor | None = None, *, max_evaluations: int = 5000
) -> Mll:
    """Fit any GPyTorch model in place, and leave it in evaluation mode. Neither x nor y needs scaling.

    An :class:`AdaptiveKernel` in an exact model gets the estimator of :func:`fit`, if the model has no batch and its
    covariance is fusable. Everything else is fitted by L-BFGS. Parameters that do not require a gradient stay.

    Args:
        mll: Any marginal log likelihood, of GPyTorch's or of this package's.
        x, y: For a model that does not hold its training data, as for a Laplace or a variational approximation.
        max_evaluations: Of ``mll``.

    Warns:
        ConvergenceWarning: If the mode was not reached. The model then has the best parameters so far.
    """
    if not isinstance(mll, gpytorch.mlls.MarginalLogLikelihood):
        raise TypeError(
            f"mll must be a marginal log likelihood, such as ExactMarginalLogLikelihood(likelihood, model), "
            f"not a {type(mll).__name__}."
        )
    check_count(max_evaluations, "max_evaluations")
    if isinstance(mll, gpytorch.mlls.SumMarginalLogLikelihood):
        for member in mll.mlls:
            fit_mll(member, x, y, max_evaluations=max_evaluations)
        return mll.eval()
    _check_parameters(mll)
    posterior, problem = LogPosterior(mll.train(), x, y, max_evaluations), None
    least_noise = min(LEAST_NOISE, math.sqrt(torch.finfo(next(mll.parameters()).dtype).eps))
    try:
        with warnings.catch_warnings(), posterior.in_float64() as is_precise:
            warnings.simplefilter("ignore", NumericalWarning)  # of steps that are then taken back
            problem = _fit(posterior, is_precise, least_noise)
    except OutOfEvaluations:  # Scoring knows only what was left of them.
        problem = str(OutOfEvaluations(max_evaluations))
    if problem is not None:
        warnings.warn(f"The fit did not converge: {problem}.", ConvergenceWarning, stacklevel=4)
    return mll.eval()


def _check_parameters(mll: Any) -> None:
    if any(parameter.is_inference() for parameter in mll.parameters()):
        raise ValueError("The model was made under torch.inference_mode(), where it cannot learn: make it outside.")
    if any(isinstance(module, _NaturalVariationalDistribution) for module in mll.modules()):
        raise ValueError(
            "A natural variational distribution hides the gradient that a line search needs: "
            "use CholeskyVariationalDistribution, or gpytorch.optim.NGD in a loop of your own."
        )


def _fit(posterior: LogPosterior, is_precise: bool, least_noise: float) -> str | None:
    """It returns why the mode was not reached."""
    kernels = [module for module in posterior.mll.modules() if isinstance(module, AdaptiveKernel)]
    kernels = [kernel for kernel in kernels if all(parameter.requires_grad for parameter in kernel.white.parameters())]
    starts = Starts(posterior, kernels, least_noise)
    starts.search(only_unset=True)
    of_components = {
        parameter for kernel in kernels for parameter in (kernel.white.weights, kernel.white.raw_amplitudes)
    }
    others = [parameter for parameter in learnable(posterior.mll) if parameter not in of_components]
    is_scored = is_precise and bool(kernels) and all(columns_of(kernel, posterior) for kernel in kernels)

    def fit(parameters: list[Tensor], most_steps: int | None = None) -> bool:
        return maximize(posterior, FreeVector(posterior, parameters, starts.unit), most_steps)

    first = others if is_scored else learnable(posterior.mll)
    fit(first)
    if starts.search(only_unset=False):  # The user's start lay on a plateau.
        fit(first)
    if isinstance(posterior.mll, VecchiaLogLikelihood | LaplaceLogLikelihood):
        posterior.mll.update_neighbors()  # They were those of the starting length scales.
    at_mode = fit(learnable(posterior.mll), _STEPS_WITH_FIELDS if is_scored else None)
    hosted = [(kernel, columns) for kernel in kernels if is_precise and (columns := columns_of(kernel, posterior))]
    troubles = [refine(posterior, HostedModel(posterior, *place, others, starts.unit)) for place in hosted]
    return next(filter(None, troubles), None) if hosted or at_mode else NO_STEP
