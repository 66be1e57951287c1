"""The fields' priors in GPyTorch's terms, so that a fitted model can train on."""

import torch

from ..fields.penalty import QuadraticPenalty
from ..model.parameters import Parameters
from ..priors.levels import Penalty
from .estimate import Estimate


def register_penalties(estimate: Estimate, num_realizations: int) -> dict[str, Penalty]:
    """Give each of the kernel's fields its own prior, and return their ``smoothing`` and ``shrinkage``.

    For an estimated prior these are the weights under which a penalty on roughness alone, or on spread alone,
    expects as much of it as the prior does. GPyTorch counts a prior once for each realization.
    """
    kernel, precisions = estimate.model.covar_module, {}
    fields = {term.name: term.field for term in Parameters.of(estimate.model).terms if term.size > 1}
    penalties = {name: penalty for name, penalty in kernel.prior.penalties.items() if name in fields}
    for group in kernel.prior.groups(fields):
        for name in (name for name in group.names if name != "log noise"):
            covariance, precisions[name] = group.marginal(name)
            matrices = fields[name].roughness_matrix(), fields[name].penalty_matrix(0, 1)
            penalties[name] = Penalty(
                *((len(covariance) - 1) / float((covariance * matrix).sum()) for matrix in matrices)
            )
    names = kernel.layout.names
    for field, own in (kernel.anisotropy, names[:-2]), (kernel.log_variance, names[-2:-1]):
        if own[0] in precisions:
            stacked = torch.stack([precisions.get(name, precisions[own[0]]) for name in own])
            field.set_prior(QuadraticPenalty(stacked, [estimate.dispersion / num_realizations] * len(own)))
            continue
        weights = torch.tensor([penalties.get(name, Penalty(0.0)) for name in own], dtype=torch.float64)
        if weights[:, 0].any():
            field.set_prior(QuadraticPenalty(field.roughness_matrix(), *(weights / num_realizations).T))
    return penalties
