"""Sparse variational fits, for Gaussian, Student-t, Bernoulli and Poisson observations."""

import math
import statistics

import gpytorch
import torch

from ..data.observations import Observations
from ..estimation.progress import progress_bar
from ..fields.embedding import spread_out
from ..model.options import Options
from ..model.variational import VariationalModel
from ..posterior.estimate import Estimate, Variational
from ..support.random import seeded
from ..support.tensors import thinned

BATCH_SIZE = 1024
_WINDOW = 25  # steps over which the lower bound is averaged


def working_response(data: Observations, likelihood: str) -> Observations:
    """Values on the scale of the latent process, whose Gaussian fit gives the start and the smoothing."""
    y, values = data.y, data.y[data.observed]
    if likelihood == "bernoulli":
        y = (y - 0.5) * math.sqrt(2 * math.pi)  # the probit, linearised at one half
    elif likelihood == "poisson":
        y = (y + 0.5).log()
    elif likelihood == "student_t":
        y = y.clamp(*thinned(values, 100_000).quantile(values.new_tensor([0.02, 0.98])))
    return data.with_values(y)


def fit_variationally(data: Observations, options: Options, start: Estimate, progress: bool | None) -> Estimate:
    """Train on from a Gaussian fit: natural gradients for the distributions, Adam for the rest."""
    prior = start.model
    x = thinned(data.x, 20_000)
    chosen, _ = spread_out(prior.covar_module.positions(x), options.num_inducing)
    prior.share_priors(start.dispersion / data.num_realizations)
    model = VariationalModel(prior, data, options, x[chosen])
    noise = model.start_from(working_response(data, options.likelihood), prior.noise)
    if hasattr(model.likelihood, "noise"):
        model.likelihood.noise = noise.clamp(min=1e-5)
    bounds: list[float] = []
    interrupted = start.interrupted
    try:
        is_settled = not interrupted and _train(model, data, options, bounds, progress)
    except KeyboardInterrupt:
        is_settled, interrupted = False, True
    problem = None
    if interrupted:
        problem = "it was interrupted, and holds the latest parameters"
    elif not is_settled:
        problem = f"it used all max_evaluations={options.max_evaluations}; raise that"
    return Estimate(
        prior,
        variational=Variational.of(model, prior, options.likelihood),
        log_likelihood=statistics.fmean(bounds[-_WINDOW:]) if bounds else start.log_likelihood,
        dispersion=start.dispersion,
        problem=problem,
        interrupted=interrupted,
        evaluations=start.evaluations + len(bounds),
    )


@torch.enable_grad()
def _train(
    model: VariationalModel, data: Observations, options: Options, bounds: list[float], progress: bool | None
) -> bool:
    """Whether the lower bound has settled. Its value at each step is added to ``bounds``."""
    rows, num_values = data.observed_rows, data.num_values
    mean = list(model.mean_module.parameters())
    others = [p for p in model.hyperparameters() if p.requires_grad and all(p is not q for q in mean)]
    adam = torch.optim.Adam([{"params": others}, {"params": mean, "lr": 0.02 * model.y_scale.item()}], lr=0.02)
    natural = gpytorch.optim.NGD(model.variational_parameters(), num_data=num_values, lr=0.1)
    generator, best, plateaus = seeded(options.seed, rows.device), -math.inf, 0
    model.train()
    with progress_bar("variational fit", progress) as bar:
        for step in range(1, options.max_evaluations + 1):
            batch = (
                rows
                if len(rows) <= BATCH_SIZE
                else rows[torch.randint(len(rows), (BATCH_SIZE,), generator=generator, device=rows.device)]
            )
            y = data.as_matrix(batch) / model.y_scale
            process, divergence = model.marginals(data.x[batch])
            expected = model.likelihood.expected_log_prob(y.nan_to_num(0.0), process).where(~y.isnan(), 0.0)
            bound = expected.sum() * len(rows) / len(batch) - divergence
            log_prior = sum(prior.log_prob(value(module)) for _, module, prior, value, _ in model.named_priors())
            if not bound.isfinite():
                raise FloatingPointError("The variational lower bound is not finite: check y against the likelihood.")
            model.zero_grad()
            (-(bound + data.num_realizations * log_prior) / num_values).backward()
            if options.diagonal:
                model.covar_module.anisotropy.coefficients.grad[options.num_dims :] = 0
            natural.step()
            adam.step()
            bounds.append(bound.item() - num_values * model.y_scale.log().item())
            bar.update()
            if step % _WINDOW:
                continue
            recent = statistics.fmean(bounds[-_WINDOW:])
            if recent < best + 2e-3 * num_values:
                if (plateaus := plateaus + 1) == 3:
                    return True
                for group in [*adam.param_groups, *natural.param_groups]:
                    group["lr"] *= 0.3
            best = max(best, recent)
    return False
