"""The fields' priors in GPyTorch's terms, so that a fitted model can train on."""

import torch

from ..fields.penalty import QuadraticPenalty
from ..model.field_priors import field_groups
from ..model.options import Options
from ..model.parameters import Parameters
from .state import State


def register_penalties(
    state: State, options: Options, num_realizations: int
) -> tuple[dict[str, float], dict[str, float]]:
    """Give each of the kernel's fields its own prior, and return their ``smoothing`` and ``shrinkage``.

    For an estimated prior these are the weights under which a penalty on roughness alone, or on spread alone,
    expects as much of it as the prior does. GPyTorch counts a prior once for each realization.
    """
    kernel, weights, shrinkage = state.model.covar_module, dict(state.weights), dict(state.shrinkage)
    precisions = {}
    if state.reference is not None and state.scales:
        terms = Parameters(state.model, options).terms
        for group in field_groups(terms, options, state.reference.spreads, state.scales):
            for term in (term for term in group.terms if term is not terms[-1]):
                covariance, precisions[term.name] = group.marginal(term)
                weights[term.name] = (term.size - 1) / float((covariance * term.field.roughness_matrix()).sum())
                shrinkage[term.name] = (term.size - 1) / float((covariance * term.field.penalty_matrix(0, 1)).sum())
    names = options.field_names
    for field, own in (kernel.anisotropy, names[:-2]), (kernel.log_variance, names[-2:-1]):
        if own[0] in precisions:
            matrices = torch.stack([precisions.get(name, precisions[own[0]]) for name in own])
            field.set_prior(QuadraticPenalty(matrices, [state.dispersion / num_realizations] * len(own)))
        elif any(weights.get(name) for name in own):
            scaled = ([by_name.get(name, 0.0) / num_realizations for name in own] for by_name in (weights, shrinkage))
            field.set_prior(QuadraticPenalty(field.roughness_matrix(), *scaled))
    return weights, shrinkage
