"""The information about low-rank terms, which blocks of nearby points do not show.

It is the average of the observed and the expected, ½ (∂ⱼΨ z)ᵀ Ψ⁻¹ (∂ₖΨ z) with z = Ψ⁻¹ times the residuals, as in
Gilmour, Thompson and Cullis, "Average Information REML".
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.model import Model
from ..model.term import Term
from ..solvers.base import Solver
from ..solvers.fisher import entries_of, nudged
from ..support.tensors import row_products

_STEP = 1e-6


class LowRankInformation(NamedTuple):
    numbers: Tensor  # for all of the model's. It is zero for those of the other terms.
    mean: Tensor  # for the shared terms' coefficients
    local_values: Tensor  # y less the posterior mean of the low-rank terms


@torch.no_grad()
def low_rank_information(model: Model, solver: Solver) -> LowRankInformation:
    data, prior = solver.data, model.prior_of(solver.data)
    pulls = data.y.new_zeros(len(data.x), data.num_realizations)
    for k, (rows, members, values) in enumerate(data.panels):
        if len(rows):
            pulls[rows[:, None], members] = solver.precision(prior, k).apply(values - prior.mean[rows]).T

    def posterior_mean(term: Term, columns: Tensor) -> Tensor:
        """Without forming the columns for each variable."""
        loadings = torch.ones_like(pulls[:, :1]) if model.among is None else term.among.features(data.x[:, -1:])
        by_loading = columns @ (columns.T @ row_products(pulls, loadings))
        return (by_loading.view(*pulls.shape, -1) * loadings[:, None]).sum(-1)

    numbers = [entry.data_ptr() for entry in entries_of(model.numbers())]
    slopes, fitted = pulls.new_zeros(*pulls.shape, len(numbers)), torch.zeros_like(pulls)
    for term in model.low_rank_terms.values():
        fitted += (here := posterior_mean(term, basis := term.basis(data.x).columns))
        for number in term.numbers():
            is_loading = model.among is not None and number is term.among.raw_loadings
            for entry in entries_of([number]):
                with nudged(entry, _STEP):
                    moved = posterior_mean(term, basis if is_loading else term.basis(data.x).columns)
                slopes[..., numbers.index(entry.data_ptr())] = (moved - here) / _STEP
    design = model.design(data.x, data.covariates)
    of_numbers, of_mean = pulls.new_zeros(2 * [len(numbers)]), pulls.new_zeros(2 * design.shape[1:])
    columns = torch.cat([design, slopes.flatten(1)], 1)
    for members, whitened, _, _ in solver.whitened(prior, lambda rows: columns[rows]):
        by_mean, by_numbers = whitened.tensor_split([design.shape[1]], -1)
        by_numbers = by_numbers.unflatten(-1, slopes.shape[1:]).transpose(1, 2)
        by_numbers = by_numbers[torch.arange(len(members), device=members.device)[:, None], members].flatten(0, 2)
        of_numbers += by_numbers.T @ by_numbers / 2
        of_mean += members.shape[1] * (by_mean.mT @ by_mean).sum(0)
    return LowRankInformation(
        of_numbers, of_mean, data.y - (fitted.T if data.groups is None else fitted.gather(1, data.groups[:, None]).T)
    )
