"""How the patterns of missing values are conditioned: by which method, and what work they share."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .. import planner
from ..data.observations import Observations, Panel, Points
from ..operators.blocks import KernelPoints
from ..operators.chain import Chain, Conditional
from ..operators.graph import Pool, Sites
from ..operators.planning import LEAST_GAIN, inducing_chain, prediction_chain, prediction_gain
from .base import Prior
from .dense import require_exact_memory
from .kriging import ChainsWithGaps, ExactWithGaps, VecchiaWithGaps, condition_exactly
from .low_rank import Factor
from .vecchia import VecchiaSolver

_SHARED_ENTRIES = 2**23  # of the kriging weights that patterns of missing values share
_DAMPING = 0.03  # of the noise variance

# A panel, the new points that it is to predict, and what conditions those on residuals at its points.
Conditioner = tuple[Panel, Tensor, Callable[[Tensor], Conditional]]


class Plan(Protocol):
    def conditioners(self, prior: Prior) -> Iterator[Conditioner]:
        """For any value of the parameters. The prior is at the data's points and then the new ones."""


class _SharedFactor(NamedTuple):
    """One exact factorisation of all the points, for each run of new ones."""

    panels: list[Panel]
    num_known: int
    runs: list[Tensor]

    def conditioners(self, prior: Prior) -> Iterator[Conditioner]:
        (features, covariance, noise, *_), n = prior, self.num_known
        for rows in self.runs:
            shared = ExactWithGaps(features[:n], features[n + rows], covariance, noise[:n])
            yield from ((panel, rows, partial(shared.given, panel.rows)) for panel in self.panels)


class _SharedChain(NamedTuple):
    """One chain of new points, which each pattern reaches through its own gaps. Another has any inducing points."""

    panels: list[Panel]
    known: Tensor
    new: Tensor
    chains: ChainsWithGaps
    better: Chain | None = None

    def conditioners(self, prior: Prior) -> Iterator[Conditioner]:
        points, rows = prior.features[torch.cat([self.known, self.new])], self.new - self.new[0]
        along = VecchiaWithGaps(prior.covariance, points, self.chains.shared, prior.noise[self.known])
        complete = self.better and self.better.conditioner(prior.covariance, points, along.noise)
        for panel, gaps in zip(self.panels, self.chains.gaps, strict=True):
            if complete:
                yield panel, rows, partial(along.through, complete, torch.searchsorted(self.known, panel.rows), gaps)
            else:
                yield panel, rows, partial(along.given, gaps)


class _OneAtATime(NamedTuple):
    """Each pattern by itself: along its chain or, without one, exactly."""

    num_known: int
    tasks: list[tuple[Panel, Tensor, Chain | None]]

    def conditioners(self, prior: Prior) -> Iterator[Conditioner]:
        features, covariance, noise, *_ = prior
        for panel, rows, chain in self.tasks:
            known, new, own_noise = features[panel.rows], features[self.num_known + rows], noise[panel.rows]
            if chain is None:
                yield panel, rows, partial(condition_exactly, known, new, covariance, own_noise)
            else:
                points = torch.cat([known, new])
                yield panel, rows, partial(chain.condition, covariance, points, own_noise)


class WithLowRank(NamedTuple):
    """A plan for the other terms, and a solver of the data through which the weights of the low-rank ones are found."""

    plan: Plan
    solver: VecchiaSolver

    def conditioners(self, prior: Prior) -> Iterator[Conditioner]:
        assert prior.split is not None
        (local, basis), data = prior.split(), self.solver.data
        numbers = {int(panel.members[0]): k for k, panel in enumerate(data.panels)}
        for panel, rows, condition in self.plan.conditioners(local):
            factor = Factor(self.solver.inverse_factor(local, numbers[int(panel.members[0])]), basis[panel.rows])
            yield panel, rows, partial(factor.condition, condition, basis[len(data.x) + rows])


def exact_plan(data: Observations, panels: list[Panel], new: Points, joint: bool, is_apart: bool = False) -> Plan:
    """With ``is_apart``, the patterns share no work."""
    n, m = len(data.x), len(new.x)
    # For each new point, a pattern costs the square of its gaps or, with covariances of its own, twice its size's.
    extra = 3 * n**2 + sum((n - len(panel.rows)) ** 2 - 2 * len(panel.rows) ** 2 for panel in panels)
    if is_apart or new.owners is not None or extra >= 0:
        return _OneAtATime(n, [(panel, rows, None) for panel, rows in _assignments(panels, new)])
    require_exact_memory(n * n + joint * m * (m + n), new.x, n + joint * m, 'Use method="vecchia".')
    rows = torch.arange(m, device=new.x.device)
    return _SharedFactor(panels, n, [rows] if joint else list(rows.split(max(n, _SHARED_ENTRIES // n))))


def vecchia_plan(
    data: Observations,
    panels: list[Panel],
    new: Points,
    kernel: KernelPoints,
    noise: Tensor,
    num_neighbors: int,
    *,
    is_local: bool = False,
    is_damped: bool = False,
    for_sums: bool = False,
    site_positions: Tensor | None = None,
) -> Plan:
    """``kernel`` and ``noise`` are those of a typical member, at the data's points and then the new ones.

    Args:
        is_local: Use no inducing points, through which distant data would count.
        is_damped: For a metric that is not the kernel's. A smooth process would be extrapolated from ill-placed
            neighbours, with errors that grow along the chain.
        for_sums: Errors that a map would not show add up in those. So they take inducing points, unless the data
            are so many that those would lie far apart.
        site_positions: For some of each new point's neighbours. Without values from its own site, a forecast would
            lose that site's level along the chain.
    """
    n, m, known = len(data.x), len(new.x), data.observed_rows
    # A gap takes about as long as two new points.
    is_worth_sharing = m + 2 * sum(len(known) - len(panel.rows) for panel in panels) < m * len(panels)
    sites = Sites.of(data.x[known]) if new.owners is None and is_worth_sharing and not (is_damped or for_sums) else None
    if sites is not None and not sites.has_many_repeats:  # Their averages would differ among the patterns.
        after = torch.arange(n, n + m, device=known.device)
        at_points = kernel.take(torch.cat([known, after]))
        gain = 0.0 if is_local else prediction_gain(at_points, Pool.of(sites, noise[known]), num_neighbors)
        observed = torch.stack([panel.rows.bincount(minlength=n)[known] > 0 for panel in panels])
        chains_with = partial(ChainsWithGaps.of, at_points.positions, observed)
        if gain < 2 * LEAST_GAIN:  # Inducing points would more than double the time.
            return _SharedChain(panels, known, after, chains_with(num_neighbors))
        if (chains := chains_with((num_neighbors + 1) // 2)).are_scattered:  # These are only to fill the gaps.
            return _SharedChain(panels, known, after, chains, inducing_chain(sites, at_points, num_neighbors))

    def chain(panel: Panel, rows: Tensor) -> Chain:
        of_panel = kernel.take(torch.cat([panel.rows, n + rows]))
        if site_positions is not None:
            plain = Chain.of(Sites.of(data.x[panel.rows]), of_panel.positions, num_neighbors)
            return plain.with_nearest_in(site_positions[torch.cat([panel.rows, n + rows])])
        if is_local or (for_sums and len(panel.rows) > planner.LARGE_POINTS):
            return Chain.of(Sites.of(data.x[panel.rows]), of_panel.positions, num_neighbors)
        if for_sums and len(panel.rows) > num_neighbors:
            return inducing_chain(Sites.of(data.x[panel.rows]), of_panel, num_neighbors)
        return prediction_chain(of_panel, noise[panel.rows], num_neighbors)

    nugget = _DAMPING * float(noise[n:].median()) if is_damped else 0.0
    return _OneAtATime(
        n, [(panel, rows, chain(panel, rows)._replace(nugget=nugget)) for panel, rows in _assignments(panels, new)]
    )


def _assignments(panels: list[Panel], new: Points) -> Iterator[tuple[Panel, Tensor]]:
    """The panels that have new points to predict, with those."""
    everywhere = torch.arange(len(new.x), device=new.x.device)
    if new.owners is None:
        yield from ((panel, everywhere) for panel in panels)
    else:  # Each realization is then a panel.
        owners, counts = new.owners.unique(return_counts=True)
        runs = new.owners.argsort(stable=True).split(counts.tolist())
        yield from ((panels[owner], rows) for owner, rows in zip(owners.tolist(), runs, strict=True))
