"""Every choice that depends on the size of the data. Each decides what a result costs, and none changes the model."""

import math

from torch import Tensor

from .data.observations import Observations, Points
from .support.tensors import count_distinct

EXACT_POINTS = 3_000  # Up to this many points, "auto" means the exact method.
BREAK_EVEN_POINTS = 512  # where an exact and a Vecchia pass take equally long
START_POINTS = 2_000  # enough to compare starting values
SPARSE_POINTS = 4_000  # Among more, nearest neighbours say little about a broad scale.
SAMPLE_POINTS = 10_000  # enough for a model's levels
LARGE_POINTS = 200_000  # Beyond this, the metric and the diagnostics come from windows that hold a quarter as many.
MOST_KNOTS = 512  # of a shared mean. Each fit of it costs some times the cube.
CHUNK = 2**15  # rows of a design that are held at a time

_POINTS_PER_PARAMETER = 48  # in a sample. A pass over it then takes about as long as the algebra of a round.
_MOST_ENTRIES = 2**23  # of the matrices that modes are fitted to
_LOW_RANK_WORK, _MOST_IN_BASIS = 2**30, 2**25  # products in the Gram matrix of all bases, and entries in those
FEW_REALIZATIONS = 8
_MANY_PANELS, _SHORT_PANEL = 100, 30
_LEAST_SAMPLES = 3  # With fewer, a pass over all the data is as quick as the steps that it saves.
_CONDITIONALS = 3_000  # for the information about fields
_PER_PARAMETER, _PER_EFFECTIVE_PARAMETER = 3, 12  # conditionals. The prior decides the other parameters.
# In floating-point operations of dense algebra: one covariance, one point under Vecchia, and a few seconds.
_PAIR, _VECCHIA_POINT, _MOMENT = 40, 1e6, 2e11
# Vecchia's predictions have to be so many times quicker. Beyond three coordinates, near neighbours are a poorer guide.
_LEAST_SAVING, _LEAST_SAVING_IN_MANY_DIMENSIONS = 3, 30
# Averaging changes predictions in proportion to the effective parameters for each value. The antithetic pairs of
# draws number this many times that share. Below one in a hundred it changes no score, and there are none.
_PAIRS_PER_SHARE, _LEAST_SHARE, _MOST_PAIRS = 400, 0.01, 16


def method_for(data: Observations, most: int | None = None) -> str:
    """The exact method while it costs no more than one factorisation of ``most`` points."""
    return "exact" if sum(n**3 for n in data.exact_sizes) <= (most or EXACT_POINTS) ** 3 else "vecchia"


def exact_is_quicker(data: Observations, grouped: bool = True) -> bool:
    """For one pass of the likelihood. Without groups, Vecchia's takes about four times as long."""
    return sum(n**3 for n in data.exact_sizes) <= (1 if grouped else 4) * BREAK_EVEN_POINTS**2 * sum(data.panel_sizes)


def passes_outweigh_rounds(data: Observations, num_parameters: int) -> bool:
    """Whether an exact pass costs more than the algebra on so many parameters."""
    return sum(n**3 for n in data.exact_sizes) > num_parameters**3


def whitens_exactly(data: Observations) -> bool:
    """That takes a factorisation for each pattern of gaps."""
    return sum(n**3 for n in data.panel_sizes) <= EXACT_POINTS**3


def in_quickest_layout(data: Observations) -> Observations:
    """Many short realizations with gaps of their own are factorised as batches, which takes a row for each value."""
    has_many = data.groups is None and data.counts.max() <= _SHORT_PANEL and len(data.panels) > _MANY_PANELS
    return data.as_rows() if has_many else data


def sites_repeat(data: Observations, num_sites: int) -> bool:
    """As stations or scheduled visits do, and not by chance."""
    return data.num_values >= num_sites * max(1.5, data.num_realizations / 10)


def has_many_sites(data: Observations) -> bool:
    """Too many for the knots of a shared mean, which then takes sparse algebra. That has no covariates of a subject."""
    num_sites = len(Points(data.x).distinct()[0].x)
    return num_sites > MOST_KNOTS and sites_repeat(data, num_sites) and num_sites == len(data.points.distinct()[0].x)


def places_repeat(x: Tensor, columns: list[int]) -> bool:
    """Whether the distinct values of these columns are seen often enough to have effects of their own."""
    return len(x) >= 4 * count_distinct(x[:, columns])


def affords_low_rank(data: Observations) -> bool:
    """Whether each pass can take the dense algebra of a basis, for each realization."""
    return data.num_realizations <= FEW_REALIZATIONS and sum(data.panel_sizes) * data.num_variables < 2 * SAMPLE_POINTS


def most_columns(data: Observations) -> int:
    """In the bases of all terms, for each variable. A pass costs their square times the points that it sees."""
    in_time = math.sqrt(_LOW_RANK_WORK / min(len(data.x), 2 * SAMPLE_POINTS))
    return int(min(in_time, _MOST_IN_BASIS / len(data.x))) // data.num_variables


def run_of_new_points(data: Observations, num_columns: int) -> int:
    """That are predicted together, beside a basis of so many columns."""
    return max(len(data.x), _MOST_IN_BASIS // num_columns)


def sizes_for_modes(data: Observations) -> tuple[int, int, int]:
    """The most basis functions, knots and realizations. Each panel has a matrix over those functions."""
    size = min(max(2 * max(data.panel_sizes), 32), 128)
    num_realizations = _MOST_ENTRIES // size**2 if len(data.panel_sizes) * size**2 > _MOST_ENTRIES else SAMPLE_POINTS
    return size, max(2 * size, min(2 * max(data.panel_sizes), 2 * MOST_KNOTS)), num_realizations


def num_samples(num_targets: int, num_parameters: int) -> int:
    """Into which so many conditionals are dealt, for an optimisation with so many parameters."""
    count = num_targets // max(SAMPLE_POINTS, _POINTS_PER_PARAMETER * num_parameters)
    return count if count >= _LEAST_SAMPLES else 1


def conditionals_suffice(num_points: int, num_parameters: int) -> bool:
    """For the information. Each informs in two directions only, so few points take blocks."""
    return num_points > min(SAMPLE_POINTS // 2, 4 * num_parameters)


def num_conditionals(num_parameters: int, freedom: float, has_fields: bool) -> int:
    """For the information, where the data decide ``freedom`` of the parameters."""
    least = _CONDITIONALS if has_fields else _CONDITIONALS // 3
    return max(least, _PER_PARAMETER * num_parameters, round(_PER_EFFECTIVE_PARAMETER * freedom))


def block_size(data: Observations, num_parameters: int) -> int:
    """For the information to cost about one inversion of it. What small blocks miss passes for detail in the fields."""
    return math.isqrt(num_parameters**3 // (3 * sum(data.panel_sizes)))


def num_pairs(data: Observations, freedom: float) -> int:
    """Of draws of the parameters. Each costs a prediction, so from 2,000 points on there are at most two."""
    share = freedom / data.num_values
    needed = int(_PAIRS_PER_SHARE * share) if share > _LEAST_SHARE else 0
    return min(needed, max(2, SPARSE_POINTS // len(data.x)), _MOST_PAIRS)


def method_for_task(data: Observations, new: Points, num_dims: int, num_members: int, joint: bool) -> str:
    """The exact one, unless the data are large, or the task is and Vecchia saves much.

    Args:
        num_members: Of an ensemble, each of which repeats the work.
        joint: Whether the new points are needed together, as for draws.
    """
    if method_for(data) != "exact":
        return "vecchia"
    if not data.num_values:
        return "exact" if len(new.x) <= EXACT_POINTS else "vecchia"
    sizes = data.panel_sizes
    m = len(new.x) if new.owners is None else len(new.x) / len(sizes)
    exact = sum(n**3 / 3 + m * n * (n + _PAIR) for n in data.exact_sizes)
    exact += joint * sum(m**2 * (m / 3 + 2 * n + _PAIR) for n in sizes)
    saving = _LEAST_SAVING if num_dims <= 3 else _LEAST_SAVING_IN_MANY_DIMENSIONS
    is_worth_it = num_members * exact > _MOMENT and exact > saving * _VECCHIA_POINT * sum(m + n for n in sizes)
    return "vecchia" if is_worth_it else "exact"
