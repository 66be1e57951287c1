"""Choosing the terms: in one loop, by their evidence."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import planner
from ..kernels.layout import BasisSize
from ..model.model import Model
from ..model.term import Term, learnable
from ..solvers.base import Solver
from .objective import Objective
from .optimizer import Fit, Optimizer
from .problem import Problem
from .scoring import negligible_for_levels

# A candidate must gain a nat, and so many times what is negligible, since each about doubles the time.
LEAST_GAIN, _PRICE = 1.0, 4.0


class Candidate(NamedTuple):
    """A copy of a fit's model with one term more or less, or with finer fields.

    Attributes:
        is_required: Whether it is kept whatever the evidence, as when the user asked for it.
        solver: For a term that only some of the points show. Among those, no nat is negligible.
        price: The nats that it must gain besides.
        alternative: Another model, for which it could be standing in. It gives way if that leads by twice its price.
        adopt: Called on the model if it is kept.
        is_outgrown: Whether a fit of its fields already shows that the next candidate will replace them.
        search: For a term that is fitted by turns, and knows its own evidence. Given what fits the levels of a model,
            it returns the one to keep, if any.
    """

    model: Model
    is_required: bool = False
    solver: Solver | None = None
    price: float = 0.0
    alternative: Model | None = None
    adopt: Callable[[Model], None] = lambda _: None
    is_outgrown: Callable[[Fit], bool] = lambda _: False
    search: Callable[[Callable[[Model], Fit]], Model | None] | None = None

    @classmethod
    def far_reaching(cls, model: Model, problem: Problem, overview: Solver, price: float) -> "Candidate":
        """For a last term that few conditionals show, and that matters however little it gains on each point."""

        def adopt(kept: Model) -> None:
            for term in kept.low_rank_terms.values():
                term.is_held = overview is not problem.solver and problem.solver.is_sparse

        return cls(model, solver=overview, price=price, adopt=adopt)


def price_of(solver: Solver) -> float:
    """Of a term that is judged on all of a sample's conditionals."""
    return _PRICE * negligible_for_levels(solver)


def select(fit: Fit, kinds: Sequence[type[Term]], optimizer: Optimizer) -> Fit:
    """Ask each kind in turn for a candidate, fit it, and keep it if the evidence gains, until all have declined."""
    turn = num_declined = 0
    tried: list[BasisSize | type[Term]] = []  # A further term makes neither finer fields nor a search likelier to pay.
    while num_declined < len(kinds):
        kind, better = kinds[turn % len(kinds)], None
        optimizer.progress.begin("all the data" if kind.comes_last else "terms", kind.title)
        candidate = None if kind in tried else kind.propose(fit)
        if candidate and candidate.search:
            tried.append(kind)
            better = _with_search(candidate.search, fit, optimizer)
        elif candidate and candidate.model.basis_size == fit.model.basis_size:
            better = (_with_last_term if kind.comes_last else _with_terms)(candidate, fit, optimizer)
        elif candidate and candidate.model.basis_size not in tried:
            tried.append(candidate.model.basis_size)
            better = _with_fields(candidate, fit, optimizer)
        if better is None:
            tried += [kind] * kind.is_asked_once
            turn, num_declined = turn + 1, num_declined + 1
        else:
            fit, num_declined = better, 0
    return fit


def gain(richer: Fit, plainer: Fit, solver: Solver, negligible: float) -> float:
    """The nats by which one fit's evidence is above another's, less its price.

    Args:
        solver: For their log likelihoods. It may be a sample of the one that they were fitted on.
        negligible: A gain in the log likelihood of that one.
    """

    @torch.no_grad()
    def log_likelihood(fit: Fit) -> float:
        if fit.scoring.objective.solver is solver:
            return fit.scoring.value
        return float(Objective(fit.model, solver).log_likelihood()) * fit.scoring.solver.share / solver.share

    dispersion = richer.scoring.dispersion
    in_fit = (log_likelihood(richer) - log_likelihood(plainer)) / dispersion
    in_complexity = richer.scoring.complexity() - plainer.scoring.complexity()
    return in_fit - in_complexity - max(LEAST_GAIN, _PRICE * negligible / dispersion)


def _with_fields(candidate: Candidate, fit: Fit, optimizer: Optimizer) -> Fit | None:
    problem = fit.problem
    trial = optimizer.approach(problem, candidate.model, candidate.is_outgrown)
    solver = problem.solver.thinned(planner.LARGE_POINTS // 2, problem.options.seed + 1)
    if not (candidate.is_required or gain(trial, fit, solver, negligible_for_levels(problem.solver)) > 0):
        return None
    return trial if candidate.is_outgrown(trial) else optimizer.settle(problem, trial.model, trial)


def _with_terms(candidate: Candidate, fit: Fit, optimizer: Optimizer) -> Fit | None:
    """The levels move with them, free of their anchor. If they are kept, all is anchored and fitted anew."""
    model, rival, anchor = candidate.model, fit.model.without_data(), fit.model.covar_module.prior.anchor
    model.covar_module.prior.anchor = rival.covar_module.prior.anchor = None
    problem = fit.problem
    solver = candidate.solver or problem.solver
    is_sparse = solver.share == 1 and len(solver.data.x) < len(problem.data.x)

    def held(each: Model) -> list[Tensor]:
        """Sparse points say little about what is local."""
        far = {number for term in each.low_rank_terms.values() for number in term.numbers()}
        return [*each.held(), *(number for number in each.numbers() if is_sparse and number not in far)]

    if not _pays(candidate, rival, fit, optimizer, held):
        return None
    if (other := candidate.alternative) is not None:
        other.covar_module.prior.anchor = None
        allowance = 3 * candidate.price  # Each comparison charges it once.
        if not _pays(candidate._replace(price=-allowance), other, fit, optimizer, held):
            return None
    if is_sparse:
        problem = problem.following(model)[0]
        optimizer.fit_levels(
            problem, model, problem.sample, model.held, tolerance=negligible_for_levels(problem.sample)
        )
    if anchor is not None:
        model.set_anchor(anchor.num_realizations)
    return optimizer.settle(problem, model)


def _with_search(
    search: Callable[[Callable[[Model], Fit]], Model | None], fit: Fit, optimizer: Optimizer
) -> Fit | None:
    problem, anchor = fit.problem, fit.model.covar_module.prior.anchor

    def fit_levels(model: Model) -> Fit:
        return optimizer.fit_levels(
            problem, model, problem.sample, model.held, tolerance=negligible_for_levels(problem.sample)
        )

    try:
        model = search(fit_levels)
    except FloatingPointError:  # Exact values can leave the kernel nothing but rounding errors.
        return None
    if model is None:
        return None
    model.covar_module.prior.anchor = None
    if anchor is not None:
        model.set_anchor(anchor.num_realizations)
    return optimizer.settle(problem, model)


def _with_last_term(candidate: Candidate, fit: Fit, optimizer: Optimizer) -> Fit | None:
    """The rest of the covariance stays at its mode, and so the fit keeps its scoring."""
    count = len(fit.model.numbers())

    def held(model: Model) -> list[Tensor]:
        levels = model.covar_module.levels(), model.noise_model.level()
        of_terms = [statistic for term in model.terms.values() for statistic in term.held()]
        return [*levels, *model.shapes(), *model.numbers()[:count], *learnable(model.process), *of_terms]

    has_parameters = len(candidate.model.numbers()) > count
    if has_parameters and not _pays(candidate, fit.model.without_data(), fit, optimizer, held, is_last=True):
        return None
    return fit._replace(model=candidate.model)


def _pays(
    candidate: Candidate,
    rival: Model,
    fit: Fit,
    optimizer: Optimizer,
    held: Callable[[Model], list[Tensor]],
    is_last: bool = False,
) -> bool:
    """Fit the levels of both models on a sample. The candidate's fit is abandoned once it cannot catch up.

    Args:
        is_last: Whether no other fit will follow, so that this one must go on after it has won.
    """
    solver = candidate.solver or fit.problem.sample
    usual = negligible_for_levels(solver)
    negligible = LEAST_GAIN / _PRICE if candidate.solver and not candidate.is_required else usual

    def fitted(model: Model, abandon: Callable[[Fit], bool] = lambda _: False) -> Fit:
        statistics = functools.partial(held, model)
        return optimizer.fit_levels(fit.problem, model, solver, statistics, fit.scoring.dispersion, negligible, abandon)

    def lead(trial: Fit) -> float:
        is_richer = len(candidate.model.terms) > len(rival.terms)
        return (
            gain(trial, other, solver, negligible) - candidate.price
            if is_richer
            else -gain(other, trial, solver, negligible)
        )

    def is_decided(trial: Fit) -> bool:
        ahead, left = lead(trial), trial.scoring.predicted_improvement()
        return ahead + 2 * left < 0 or (not is_last and negligible < usual and ahead > 0 and left < usual)

    if candidate.is_required:
        fitted(candidate.model)
    else:
        # The first fit is that of the levels already. Later ones have an anchor, under which they seem less complex.
        is_first = rival.basis_size is None and len(rival.summands) == 1
        other = fit if is_first and solver is fit.scoring.objective.solver else fitted(rival)
        try:
            trial = fitted(candidate.model, is_decided)
        except FloatingPointError:  # Two smooth terms without noise can be singular from the start.
            return False
        if other is fit and lead(trial) > 0:
            other = fitted(rival)  # Else the candidate would be credited with whatever the last optimisation has left.
        if lead(trial) <= 0:
            return False
    candidate.adopt(candidate.model)
    return True
