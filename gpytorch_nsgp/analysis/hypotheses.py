"""Score tests of stationarity and of no interaction.

Only the null model is fitted. The alternative adds a few smooth, unpenalised terms, so the statistic is
χ² with that many degrees of freedom. A likelihood ratio between penalised fits has no such distribution.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import scipy
import torch
from torch import Tensor

from ..api import refit
from ..data.columns import COLUMNS
from ..data.observations import Observations
from ..estimation.laplace import prior_derivatives
from ..estimation.objective import Objective
from ..fields.base import LinearField
from ..kernels.geometry import GEOMETRIES
from ..model.model import Model
from ..results.fitted import FittedGP
from ..solvers.exact import ExactSolver
from ..support.arguments import check_choice
from ..support.inputs import ArrayLike
from ..support.tensors import eye, thinned
from .uncertainty import EXACT_INFORMATION_POINTS


class ScoreTest(NamedTuple):
    statistic: float
    degrees_of_freedom: int
    p_value: float
    null: FittedGP  # fitted to the points that the test used


@torch.inference_mode(False)
def stationarity_test(
    x: ArrayLike, y: ArrayLike, groups: ArrayLike = None, *, resolution: int = 3, **options: Any
) -> ScoreTest:
    """Test that A and σ² are constant, against fields with ``resolution`` basis functions in each direction.

    ``options`` go to :func:`fit`. The test needs the exact information, so beyond 2,500 points it uses a
    random subset of that size.
    """
    null = _fit_null(x, y, groups, options | {"stationary": True, "vary_noise": False})
    objective = Objective(_freed(null, stationary=False).refined(null.data.x, _size(null, resolution)), _solver(null))
    nuisance, tested = [], []
    for each in objective.parameters.fields:
        constant = each.field.constant_coefficients()[:, None]
        nuisance.append(constant)
        tested.append(torch.linalg.qr(constant, mode="complete").Q[:, 1:])
    return _score_test(null, objective, nuisance, tested, *_likelihood_derivatives(objective))


@torch.inference_mode(False)
def interaction_test(
    x: ArrayLike, y: ArrayLike, groups: ArrayLike = None, *, resolution: int = 2, **options: Any
) -> ScoreTest:
    """Test that A is diagonal, against angles with ``resolution`` basis functions in each direction.

    The length scales and the variance vary under both hypotheses, unless ``stationary=True``. The other
    arguments are those of :func:`stationarity_test`.
    """
    null = _fit_null(x, y, groups, options | {"diagonal": True})
    if null.options.num_dims < 2:
        raise ValueError("An interaction needs at least two coordinates.")
    objective = Objective(_freed(null, diagonal=False), _solver(null))
    coarse = null.options.layout.fields(null.data.x, None if null.options.stationary else _size(null, resolution))[0]
    inputs, nuisance, tested = GEOMETRIES[null.options.geometry].field_inputs(null.data.x), [], []
    for each in objective.parameters.fields:
        identity = eye(each.size, inputs)
        nuisance.append(identity[:, :0] if each.is_angle else identity)
        tested.append(_embed(coarse, each.field, inputs) if each.is_angle else identity[:, :0])
    score, information = (derivative / null.state.dispersion for derivative in _likelihood_derivatives(objective))
    shared = torch.ones_like(score, dtype=torch.bool)  # The null model has all parameters but the angles.
    for each in objective.parameters.fields:
        shared[each.span] = not each.is_angle
    gradient, precision = prior_derivatives(null.state.model)
    score[shared] += gradient
    information[shared[:, None] & shared] += precision.flatten()
    return _score_test(null, objective, nuisance, tested, score, information)


def _freed(null: FittedGP, **changes: Any) -> Model:
    """A copy of the null model with the alternative's parameters."""
    model = null.state.model.without_data()
    model.covar_module.layout = dataclasses.replace(model.covar_module.layout, **changes)
    return model


def _likelihood_derivatives(objective: Objective) -> tuple[Tensor, Tensor]:
    return objective(objective.parameters.get())[1], objective.information(len(objective.data.x))


def _solver(null: FittedGP) -> ExactSolver:
    return ExactSolver(null.state.modelled(null.data))


def _fit_null(x: ArrayLike, y: ArrayLike, groups: ArrayLike, options: dict[str, Any]) -> FittedGP:
    """With one scale, unless more are asked for: a second could absorb what is to be tested."""
    columns = {name: options.pop(name, None) for name in ("mean_covariates", *COLUMNS)}
    data = Observations.of(x, y, groups).with_columns(**columns)
    rows = data.observed_rows
    data = data.take(thinned(rows, len(rows) * EXACT_INFORMATION_POINTS // max(data.exact_sizes)))
    check_choice(options.setdefault("field", "spline"), "field", ["spline", "gp"])  # The tests are about a full A.
    return refit(data, **dict[str, Any]({"num_scales": 1, "cycles": None} | options, method="exact", num_patterns=0))


def _size(null: FittedGP, resolution: int) -> list[int]:
    if resolution < 2:
        raise ValueError(f"resolution must be at least 2, not {resolution}.")
    sizes = [min(resolution, len(null.data.x[:, column].unique())) for column in null.options.vary_along]
    return sizes if null.options.field == "spline" else [min(math.prod(sizes), 32)]


@torch.no_grad()
def _embed(coarse: LinearField, fine: LinearField, x: Tensor) -> Tensor:
    """Coefficients of ``fine`` that reproduce each basis function of ``coarse``."""
    design = fine.design(x)
    gram = design.T @ design
    return torch.linalg.solve(
        gram + 1e-9 * gram.trace() * fine.roughness_matrix() / len(gram), design.T @ coarse.design(x)
    )


def _score_test(
    null: FittedGP,
    objective: Objective,
    nuisance: list[Tensor],
    tested: list[Tensor],
    score: Tensor,
    information: Tensor,
) -> ScoreTest:
    """``nuisance`` and ``tested`` span those directions within each field. All other parameters are nuisances."""
    others = eye(objective.parameters.mean.start - objective.parameters.shapes.start, score)
    known, new = torch.block_diag(*nuisance, others), torch.block_diag(*tested, others[:, :0])
    # The mean's coefficients are orthogonal to those of the covariance, so they drop out.
    score, information = score[: len(known)], information[: len(known), : len(known)]
    # The ridge keeps a noise variance on its boundary, about which there is no information, in place.
    adjustment = torch.linalg.solve(
        known.T @ information @ known + 1e-2 * eye(known.shape[1], known), known.T @ information @ new
    )
    efficient = new - known @ adjustment
    variances, axes = torch.linalg.eigh(efficient.T @ information @ efficient)
    informative = variances > 1e-8 * variances[-1]
    statistic, count = (float(((score @ efficient @ axes) ** 2 / variances)[informative].sum()), int(informative.sum()))
    return ScoreTest(statistic, count, float(scipy.stats.chi2.sf(statistic, count)), null)
