"""Where inducing points gain enough to be paid for, and how many each use of the factor can afford.

Plans depend on the kernel and the noise. The constants were set on simulations of Matérn and
squared exponential fields: at even points, in clusters, along lines and down boreholes.
"""

import torch
from torch import Tensor

from .. import settings
from ..support.tensors import thinned
from . import neighbors
from .blocks import KernelPoints, inverse_factor_rows, latent_nugget
from .chain import Chain
from .graph import Graph, Pool, Sites, affordable_inducing
from .vecchia import VecchiaCovariance

# Inducing points number the cube root of the points times these. A likelihood is evaluated most often.
_LIKELIHOOD_EFFORT, _OPERATOR_EFFORT, _PREDICTION_EFFORT = 20, 30, 50
# With fewer, the exact likelihood is about as quick. With more, the rows of the factor would take gigabytes.
_LEAST_SITES, _MOST_SITES = 1000, 2_000_000
# A share of the variance. With less, and at even points, the conditionals that reach far already show the long scale.
_LEAST_NOISE = 0.03
_LEAST_SHORTFALL = 0.002  # in the mean log variance of the likelihood's conditionals: twice the nats for each value
LEAST_GAIN = 0.015  # in the mean log variance of predictions: about one percent of their RMSE
_LEAST_SPACING = 0.3  # of even points, as a share of that of a grid with their number and spread
_SAMPLE = 256  # blocks, on which those are measured
_THINNING = 4  # from one level of sparser points to the next


def _log_variance(blocks: Tensor, kernel: KernelPoints, noise: Tensor) -> float:
    """The mean, over a few blocks, of the target's log variance given its neighbours."""
    used, numbers = blocks.clamp(min=0).unique(return_inverse=True)
    rows = inverse_factor_rows(
        numbers.int().where(blocks >= 0, -1), kernel.covariance, kernel.points[used], noise[used]
    )
    return -2 * float(rows[:, -1].log().mean())


@torch.no_grad()
def likelihood_graph(
    kernel: KernelPoints, noise: Tensor, plain: Graph | Tensor, relative_information: float = 1.0
) -> Graph | None:
    """With inducing points, if that is better than a plain graph, or than plain blocks of points that do not repeat.

    They take the place of the farther neighbours. The sum of the conditionals' log variances measures how far an
    approximation is from the exact likelihood. Values of less ``relative_information`` are allowed less of that.
    """
    if isinstance(plain, Graph):
        sites, blocks = plain.sites, plain.blocks
        at_sites, pooled_noise = kernel.take(sites.first), Pool.of(sites, noise).pooled_noise
    else:
        sites, blocks, at_sites, pooled_noise = Sites.apart(kernel.x), plain, kernel, noise
    count, size = blocks.shape
    if not max(_LEAST_SITES, 2 * size) <= count <= _MOST_SITES or not settings.max_inducing_points.value():
        return None
    sample = thinned(blocks, 4 * _SAMPLE)
    targets, half = sample[:, -1], size // 2
    share = (pooled_noise[targets] / kernel.covariance.variances(at_sites.points[targets])).median()
    if share < _LEAST_NOISE and _are_even(at_sites.positions, sample):
        return None
    # While neighbours screen off all other points, the farther half of them adds next to nothing.
    halved, whole = (
        _log_variance(blocks_tried, at_sites, pooled_noise) for blocks_tried in (sample[:, -half - 1 :], sample)
    )
    if halved - whole < _LEAST_SHORTFALL * relative_information:
        return None
    before = -2 * inverse_factor_rows(blocks, kernel.covariance, at_sites.points, pooled_noise)[:, -1].log().sum()
    before += Pool.of(sites, noise).terms(noise[:, None])[0]
    graph = Graph.from_blocks(sites, blocks[:, -half - 1 :].contiguous())
    graph = graph.with_inducing(kernel, affordable_inducing(count, _LIKELIHOOD_EFFORT), (size + 1) // 3 * _room(kernel))
    gain = before - VecchiaCovariance.of(graph, kernel.covariance, kernel.points, noise).logdet()
    # The measure flatters inducing points a little, so they have to win clearly.
    return graph if gain / count > (halved - whole) / 8 else None


def _are_even(positions: Tensor, blocks: Tensor) -> bool:
    gaps = (positions[blocks[:, -1]] - positions[blocks[:, -2]]).norm(dim=1)
    cell = (12**0.5 * positions.std(0)).prod() / len(positions)
    return bool(gaps.median() > _LEAST_SPACING * cell ** (1 / positions.shape[1]))


@torch.no_grad()
def operator_graph(kernel: KernelPoints, num_neighbors: int, num_inducing: int | None) -> Graph:
    """For a factor that is made once and used often, such as a preconditioner. Inducing points then always pay."""
    graph = Graph.of(Sites.of(kernel.x), kernel.positions, num_neighbors)
    if num_inducing is None:
        num_inducing = affordable_inducing(len(graph.blocks), _OPERATOR_EFFORT * _room(kernel))
    return graph.with_inducing(kernel, num_inducing, (num_neighbors + 1) // 2 * _room(kernel))


def _room(kernel: KernelPoints) -> int:
    """Beyond two dimensions, it takes about twice as many inducing points to surround a site."""
    return 1 if kernel.positions.shape[1] <= 2 else 2


@torch.no_grad()
def prediction_chain(kernel: KernelPoints, noise: Tensor, num_neighbors: int) -> Chain:
    """For a kernel at the known points, which have this noise, and then at the new ones."""
    sites = Sites.of(kernel.x[: len(noise)])
    if prediction_gain(kernel, Pool.of(sites, noise), num_neighbors) < LEAST_GAIN:
        return Chain.of(sites, kernel.positions, num_neighbors)
    return inducing_chain(sites, kernel, num_neighbors)


def inducing_chain(sites: Sites, kernel: KernelPoints, num_neighbors: int) -> Chain:
    """The inducing points are spread over the known and the new points alike."""
    num_sites, num_new = len(sites.first), len(kernel.x) - len(sites.owners)
    count = min(affordable_inducing(num_sites + num_new, _PREDICTION_EFFORT), 2 * num_sites)
    # The known sites only have to inform the inducing values, so fewer neighbours do for them.
    graph = Graph.of(sites, kernel.positions, (num_neighbors + 2) // 3)
    graph = graph.with_inducing(kernel, count, (num_neighbors + 1) // 2 * _room(kernel))
    return Chain.through(graph, kernel.positions, num_neighbors)


def prediction_gain(kernel: KernelPoints, pool: Pool, num_neighbors: int) -> float:
    """How far more, and more widely spread, known sites would lower the log variance at some of the new points."""
    first, device = pool.sites.first, kernel.x.device
    if len(first) <= num_neighbors or not settings.max_inducing_points.value():
        return 0.0
    new = thinned(torch.arange(len(pool.noise), len(kernel.x), device=device), _SAMPLE)
    kernel = kernel.take(torch.cat([first, new]))
    known, targets = kernel.positions[: len(first)], kernel.positions[len(first) :]
    wide, count = neighbors.nearest(targets, known, 2 * num_neighbors), len(first)
    while count > num_neighbors:
        sparse = thinned(torch.arange(len(first), dtype=wide.dtype, device=device), count := count // _THINNING or 1)
        further = sparse[neighbors.nearest(targets, known[sparse], (num_neighbors + 3) // 4)]
        wide = torch.cat([wide, further.where((further[..., None] != wide[:, None]).all(-1), -1)], 1)
    noise = torch.cat([pool.pooled_noise, latent_nugget(kernel.covariance, kernel.points[len(first) :])])
    numbers = torch.arange(len(first), len(noise), dtype=wide.dtype, device=device)[:, None]
    near, far = (
        _log_variance(torch.cat([given, numbers], 1), kernel, noise) for given in (wide[:, :num_neighbors], wide)
    )
    return near - far
