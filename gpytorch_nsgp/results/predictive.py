"""Predictions, draws and densities, averaged over the posterior of the parameters."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.profile import Profile
from ..estimation.state import Draws
from ..inference.exact import require_exact_memory
from ..inference.neighbors import whitened_positions
from ..inference.observations import Observations, Panel
from ..inference.prediction import (
    Chain,
    Conditional,
    ExactWithGaps,
    condition_by_vecchia,
    condition_exactly,
    sample_prior,
    white_noise,
)
from ..inference.process import StudentTProcess
from ..inference.solvers import Prior, make_solver
from ..inference.vecchia import BlockCovariance
from ..model.gp import Model
from ..model.options import Options
from ..model.parameters import Parameters

_SHARED_ENTRIES = 2**23  # of the kriging weights that patterns of missing values share


class Ensemble:
    """A model at each draw of its parameters or, without draws, at their estimates."""

    def __init__(self, model: Model, options: Options, draws: Draws | None) -> None:
        self.model, self.options = model, options
        self._offsets = None if draws is None or not len(draws.offsets) else draws.offsets
        no_root = model.noise.new_zeros(len(model.mean_module.coefficients), 0)
        self.mean_root = no_root if draws is None else draws.mean_root

    def __len__(self) -> int:
        return 1 if self._offsets is None else len(self._offsets)

    def members(self, numbers: list[int] | None = None) -> Iterator[Model]:
        """Each is valid until the next is taken."""
        if self._offsets is None:
            yield self.model
            return
        parameters = Parameters(self.model.without_data(), self.options)
        mode = parameters.get()
        for offset in self._offsets if numbers is None else self._offsets[numbers]:
            parameters.set(mode + offset)
            yield parameters.model

    def share_out(self, count: int, generator: torch.Generator) -> Iterator[tuple[Model, Tensor]]:
        """Members in random order, each with an equal share of ``range(count)``."""
        chosen = torch.randperm(len(self), generator=generator, device=generator.device)[:count].tolist()
        shares = [torch.arange(k, count, len(chosen), device=generator.device) for k in range(len(chosen))]
        return zip(self.members(chosen), shares, strict=True)

    def sample_prior(
        self, x: Tensor, count: int, noise: bool, method: str, num_neighbors: int, generator: torch.Generator
    ) -> Tensor:
        """New realizations."""
        samples, mean = x.new_empty(count, len(x)), self.model.mean_module(x)
        mean_effect = (self.model.mean_module.design(x) @ self.mean_root).T
        for model, own in self.share_out(count, generator):
            seed = int(torch.randint(2**62, (), generator=generator, device=x.device))
            draws = sample_prior(model.covar_module, x, len(own), method, num_neighbors, seed)
            draws += noise * model.noise_model.variance(x).sqrt() * white_noise(x, draws.shape, generator)
            draws *= model.process.sample_scale(x.new_zeros(1), len(own), generator)
            samples[own] = mean + draws + white_noise(x, (len(own), len(mean_effect)), generator) @ mean_effect
        return samples

    def log_density(self, data: Observations, method: str) -> Tensor:
        """Of each realization."""
        mean, features = self.model.mean_module(data.x), self.model.covar_module.features(data.x)
        solver = make_solver(method, data, features, self.options.num_neighbors)
        densities = [model.process(solver.terms(model.prior_at(data.x, mean))) for model in self.members()]
        return torch.stack(densities).logsumexp(0) - mean.new_tensor(len(self)).log()


class Piece(NamedTuple):
    """One member's distribution of the realizations of one panel, at the new points that they are to predict."""

    members: Tensor  # the realizations' numbers
    rows: Tensor  # of the new points
    process: Conditional  # with the mean added
    mean_effect: Tensor  # how each standardised error in the mean's coefficients moves the prediction
    noise: Tensor
    factors: Tensor  # of each realization's variance, for a Student-t process


class Kriging:
    """Conditions any member of an ensemble on the data. What does not depend on the member is done once.

    Args:
        owners: The realization of each new point; by default every point is predicted for all.
        joint: Keep the new points together, as draws need.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        data: Observations,
        x: Tensor,
        owners: Tensor | None,
        method: str,
        num_neighbors: int,
        joint: bool,
    ) -> None:
        model, n = ensemble.model, len(data.x)
        self.data, self.points = data, torch.cat([data.x, x])
        self.mean, self.design = (
            model.mean_module(self.points),
            model.mean_module.design(self.points) @ ensemble.mean_root,
        )
        features, everywhere = model.covar_module.features(self.points), torch.arange(len(x), device=x.device)
        self.tasks: list[tuple[Panel, Tensor, Chain | None]] = []
        sizes, self.runs = [len(panel.rows) for panel in data.panels], []
        # For each new point, a pattern costs the square of its gaps or, with covariances of its own, twice its size's.
        if method == "exact" and 3 * n**2 + sum((n - size) ** 2 - 2 * size**2 for size in sizes) < 0:
            require_exact_memory(n * n + joint * len(x) * (len(x) + n), x, n + joint * len(x), 'Use method="vecchia".')
            self.runs = [everywhere] if joint else list(everywhere.split(max(n, _SHARED_ENTRIES // n)))
        for panel in [] if self.runs else data.panels:
            rows = everywhere if owners is None else everywhere[owners == panel.members]
            if len(rows) and method == "exact":
                self.tasks.append((panel, rows, None))
            elif len(rows):
                positions = whitened_positions(features[torch.cat([panel.rows, n + rows])])
                self.tasks.append((panel, rows, Chain.of(positions, len(panel.rows), num_neighbors)))
        self.solver = None
        if isinstance(model.process, StudentTProcess):
            self.solver = make_solver(method, data, features[:n], ensemble.options.num_neighbors)

    def pieces(self, model: Model) -> Iterator[Piece]:
        (features, profile, noise, mean), n = model.prior_at(self.points, self.mean), len(self.data.x)
        factors = mean.new_ones(self.data.num_realizations)
        if self.solver is not None:
            factors = model.process.variance_factor(
                *self.solver.terms(Prior(features[:n], profile, noise[:n], mean[:n]))[1:]
            )
        for panel, rows, condition in self._conditioners(features, profile, noise):
            # As in universal kriging, an error in the mean matters as far as the data do not interpolate it away.
            known, new, count = panel.rows, n + rows, len(panel.members)
            centered = condition(torch.cat([panel.values - mean[known], self.design[known].T]))
            process = centered._replace(mean=centered.mean[:count] + mean[new])
            effect = self.design[new].T - centered.mean[count:]
            yield Piece(panel.members, rows, process, effect, noise[new], factors[panel.members, None])

    def _conditioners(
        self, features: Tensor, profile: Profile, noise: Tensor
    ) -> Iterator[tuple[Panel, Tensor, Callable[[Tensor], Conditional]]]:
        n = len(self.data.x)
        for rows in self.runs:
            shared = ExactWithGaps(features[:n], features[n + rows], profile, noise[:n])
            yield from ((panel, rows, partial(shared.given, panel.rows)) for panel in self.data.panels)
        for panel, rows, chain in self.tasks:
            known, new, own_noise = features[panel.rows], features[n + rows], noise[panel.rows]
            if chain is None:
                yield panel, rows, partial(condition_exactly, known, new, profile, own_noise)
            else:
                covariance, points = BlockCovariance.of(profile), torch.cat([known, new])
                yield panel, rows, partial(condition_by_vecchia, covariance, points, chain, own_noise)
