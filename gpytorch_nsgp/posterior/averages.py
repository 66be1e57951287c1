"""Weighted sums of the values at new points, with the correlation between those."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..likelihoods.ceilings import lowering
from ..likelihoods.prediction import Prediction
from ..operators.sums import Sums
from ..support.arguments import check_level
from ..support.inputs import ArrayLike, as_limit
from ..support.random import seeded
from .posterior import Posterior, Task

NUM_DRAWS, _LEAST_DRAWS = 2000, 250
_ALL_ENTRIES, ENTRIES_AT_ONCE = 2**28, 2**25  # of the draws


@dataclass(frozen=True, kw_only=True)
class DrawnPrediction(Prediction):
    """Its distribution is that of the ``draws``, which are along the first dimension."""

    draws: Tensor

    def quantile(self, q: float) -> Tensor:
        check_level(q, "q")
        place = min(max(q * (len(self.draws) + 1) - 1, 0), len(self.draws) - 1)
        ordered = self.draws.sort(0).values
        return ordered[int(place)].lerp(ordered[min(int(place) + 1, len(ordered) - 1)], place % 1)

    def exceedance(self, limit: ArrayLike) -> Tensor:
        return (self.draws > as_limit(limit, self.mean)).to(self.mean).mean(0)


def batches_of_draws(num_values: int) -> list[int]:
    """Their sizes. Very many values get fewer draws."""
    count, most = max(_LEAST_DRAWS, min(NUM_DRAWS, _ALL_ENTRIES // num_values)), max(1, ENTRIES_AT_ONCE // num_values)
    return [min(most, count - start) for start in range(0, count, most)]


@torch.no_grad()
def predict_sums(posterior: Posterior, task: Task, sums: Sums, seed: int) -> Prediction:
    """Exactly, if the values are linear in the process, and otherwise by draws. It is ``r × groups`` or ``1 × groups``.

    Without noise, counts and presence are summed as their rates and probabilities.
    """
    likelihood, has_noise = posterior.options.likelihood, task.columns is not None
    is_latent = posterior.family is None or (likelihood in ("gaussian", "student_t") and not has_noise)
    if is_latent and posterior.transform is None:
        mean, variance = posterior.predictive(task, for_sums=True).sums(sums, has_noise)
        known = task.columns and task.columns.get("known_noise")
        if isinstance(known, Tensor):
            variance += sums(sums.weights * known.reshape(-1, len(sums.weights)))
        return Prediction(mean, variance)
    generator, is_rate = seeded(seed + 1, task.new.x.device), likelihood in ("poisson", "bernoulli") and not has_noise
    expected = posterior.predict(task._replace(columns={}) if is_rate else task)
    noise = posterior.noise_variance(task.new.x)

    def drawn(count: int) -> Tensor:
        values = posterior.sample(task, count, generator).view(count, -1, len(noise))
        if is_rate and likelihood == "bernoulli":
            values = torch.special.ndtr(values / noise.sqrt())
        elif is_rate:
            values = (values + shift).exp()
        return sums(values)

    if is_rate and likelihood == "poisson":
        process = posterior.predict(task)
        mean, variance = (moment.view(-1, len(noise)) for moment in (process.mean, process.variance))
        shift = noise / 2 + lowering(mean, variance + noise, posterior.rate_ceiling)
    draws = torch.cat([drawn(count) for count in batches_of_draws(expected.mean.numel())])
    return DrawnPrediction(sums(expected.mean.view(-1, len(noise))), draws.var(0), draws=draws)
