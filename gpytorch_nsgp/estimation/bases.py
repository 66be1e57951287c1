"""The fields, on ever finer bases for as long as those pay."""

import torch
from torch import Tensor

from ..inference.solvers import Solver
from ..model.gp import Model
from .objective import ModelObjective
from .optimizer import Optimizer
from .problem import Problem
from .scoring import LEAST_GAIN_FACTOR, NATS_PER_VALUE, Scoring
from .start import restart_angles

_MOST_FREEDOM = 0.5  # A field that uses more than this share of its coefficients is limited by its basis.
# Additive fields stay if their effective parameters number at most this share of the values, and each gains so much.
_MOST_SHARE, _NATS_PER_PARAMETER = 0.25, 2.0
_COMPARED_POINTS = 100_000


def fit_fields(problem: Problem, model: Model, optimizer: Optimizer) -> Model:
    """Take finer bases while the basis, not the prior, limits the detail, and while they gain."""
    data, layout = problem.data, problem.options.layout
    sizes = problem.options.basis_sizes(data) if layout.varying else []

    def is_limited(scoring: Scoring, freedom: Tensor | None = None) -> bool:
        freedom = scoring.freedom if freedom is None else freedom
        most = max(float(freedom[term.span].sum()) for term in scoring.parameters.terms)
        return model.basis_size != sizes[-1] and most > _MOST_FREEDOM * layout.num_functions(model.basis_size)

    before: Scoring | None = None
    for size in sizes[sizes.index(model.basis_size) :] if model.basis_size in sizes else sizes:
        coarser = model
        if size != model.basis_size:
            model = model.refined(data.x, size)
            restart_angles(model)
        # With more coefficients than points, they and not the likelihood take the time.
        solver = problem.whole if len(data.x) < layout.num_functions(size) * len(layout.varying) else problem.quick
        if layout.field == "additive":
            return model if _additive_fields_pay(problem, model, coarser, solver, optimizer) else coarser
        scoring = optimizer.approach(problem, model, solver, is_limited)
        if before is not None and scoring.converged and not _finer_basis_pays(problem, model, coarser, scoring, before):
            return coarser
        if not is_limited(before := scoring, scoring.freedom_of_all()):
            break
    return model


@torch.no_grad()
def _finer_basis_pays(problem: Problem, finer: Model, coarser: Model, now: Scoring, before: Scoring) -> bool:
    """Effective parameters flatter the likelihood of the values that they were fitted to, by about a nat each."""
    solver = problem.quick.thinned(_COMPARED_POINTS, problem.options.seed + 1)
    values = [float(ModelObjective(model, solver).log_likelihood()) / solver.num_values for model in (finer, coarser)]
    flattery = float(now.freedom.sum() - before.freedom.sum()) / problem.data.num_values
    return values[0] - values[1] - max(0.0, flattery) > LEAST_GAIN_FACTOR * NATS_PER_VALUE


def _additive_fields_pay(problem: Problem, model: Model, before: Model, solver: Solver, optimizer: Optimizer) -> bool:
    """Fit them. They have many functions however few the points, and with those they can pass through every one."""

    def imitate(_: Scoring) -> bool:
        return sum(optimizer.best.degrees_of_freedom.values()) > _MOST_SHARE * problem.data.num_values

    with torch.no_grad():
        plain = float(ModelObjective(before, solver).log_likelihood())
        scoring = optimizer.approach(problem, model, solver, imitate)
        gain = float(ModelObjective(model, solver).log_likelihood()) - plain
    freedom = sum(max(0.0, own - 1) for own in optimizer.best.degrees_of_freedom.values())
    return not imitate(scoring) and (before is model or gain > _NATS_PER_PARAMETER * freedom)
