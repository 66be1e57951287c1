"""The empirical variogram beside a model's, by direction and by region."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import scipy
import torch
from torch import Tensor

from ..data.observations import Observations
from ..kernels.geometry import EARTH_RADIUS_KM, GEOMETRIES
from ..operators.neighbors import partition
from ..results.fitted import FittedGP
from ..support.arguments import check_choice, check_count
from ..support.inputs import ArrayLike
from ..support.tensors import equal_rows, standardized

_OUTLYING = 5.0  # scales of Student's t
_MOST_POINTS = 1_000  # of a region, whose pairs are all taken
_MOST_SLICES, _LEAST_SLICE = 4, 200


class Variogram(NamedTuple):
    """The first four are ``regions × directions × lags``, with NaN where there is no pair."""

    distances: Tensor  # the mean over the pairs, in the units of x or, on the sphere, in kilometres
    empirical: Tensor  # half their mean squared difference
    model: Tensor | None  # what the model expects of that, for the very same pairs, with its noise
    counts: Tensor  # of the pairs, over all realizations
    directions: Tensor  # in degrees from the first coordinate towards the second, or from east towards north
    centers: Tensor  # of the regions


@torch.no_grad()
def variogram(
    x: Any,
    y: ArrayLike = None,
    *,
    num_lags: int = 12,
    num_directions: int = 1,
    num_regions: int = 1,
    max_distance: float | None = None,
    along: Sequence[int] | None = None,
    geometry: str = "euclidean",
    seed: int = 0,
) -> Variogram:
    """Matheron's estimator, in bins of equal width. A large region is stood for by 1,000 of its points, at random.

    Args:
        x: What :func:`fit` returned, or points. A fit's values are taken as it models them: after any transform or
            anomalies, and less its mean.
        y: With points: ``n``, or ``r × n``. NaN is a missing value.
        num_directions: Sectors of equal width, the first about the first coordinate.
        num_regions: Compact parts with equally many points. Both points of a pair lie in one.
        max_distance: By default half of a typical region's diagonal.
        along: One or two columns in which distances are taken; by default the first two coordinates. In any other
            coordinates, such as time, pairs come from a few thin slices.
        geometry: With points, ``"sphere"`` for longitude and latitude in degrees.
    """
    for name, count in ("num_lags", num_lags), ("num_directions", num_directions), ("num_regions", num_regions):
        check_count(count, name)
    data, num_dims, geometry, expected = _subject(getattr(x, "arrays", x), y, geometry)
    columns = list(range(min(2, num_dims)) if along is None else along)
    if not 0 < len({*columns}) == len(columns) <= 2 or not all(0 <= k < num_dims for k in columns):
        raise ValueError(f"along must name one or two of the {num_dims} coordinates, not {along}.")
    if num_directions > 1 and len(columns) == 1:
        raise ValueError("Directions need two coordinates: leave num_directions at 1.")
    if max_distance is not None and not 0 < max_distance < math.inf:
        raise ValueError(f"max_distance must be a positive number, not {max_distance!r}.")
    if num_regions > len(data.x) // 2:
        raise ValueError(f"{len(data.x)} points are too few for {num_regions} regions.")
    on_sphere, places = geometry == "sphere" and columns == [0, 1], data.x[:, columns]
    positions = GEOMETRIES["sphere"].positions(places) if on_sphere else places
    regions, generator = _regions(positions, num_regions), torch.Generator().manual_seed(seed)
    diagonals = torch.stack([(positions[region].amax(0) - positions[region].amin(0)).norm() for region in regions])
    reach = max_distance or float(diagonals.median()) / 2

    sums = places.new_zeros(num_regions, 4, num_directions * num_lags + 1)  # The last bin takes what is not wanted.
    others = data.x[:, [k for k in range(num_dims) if k not in columns]]
    for total, region in zip(sums, regions, strict=True):
        for rows in _samples(region, others[region], generator):
            distances, angles = _lags(places[rows], positions[rows], on_sphere)
            sectors = (angles / math.pi * num_directions).round().long() % num_directions
            bins = sectors * num_lags + (distances / reach * num_lags).long().clamp(max=num_lags - 1)
            bins = bins.where(((distances > 0) & (distances <= reach)).triu(1), num_directions * num_lags)
            counts, halves = _differences(data.as_matrix(rows))
            terms = counts, counts * distances, halves, counts * (0.0 if expected is None else expected(rows))
            total.index_add_(1, bins.flatten(), torch.stack(terms).flatten(1))
    counts, *totals = sums[..., :-1].unflatten(2, (num_directions, num_lags)).unbind(1)
    distances, empirical, model = (total / counts for total in totals)
    directions = torch.arange(num_directions).to(places) * 180 / num_directions
    centers = torch.stack(
        [places[region[(positions[region] - positions[region].mean(0)).norm(dim=1).argmin()]] for region in regions]
    )
    return Variogram(
        distances, empirical, None if expected is None else model, counts.round().long(), directions, centers
    )


def _subject(x: Any, y: ArrayLike, geometry: str) -> tuple[Observations, int, str, Callable[[Tensor], Tensor] | None]:
    """The values, their coordinates' number and geometry, and any model's semivariances among some of their rows."""
    if not isinstance(x, FittedGP):
        if y is None:
            raise TypeError("variogram needs a fit, or points and their values y.")
        check_choice(geometry, "geometry", GEOMETRIES)
        given = Observations.of(x, y)
        return given.without_blank_rows(), given.x.shape[1], geometry, None
    if y is not None or x.options.likelihood not in ("gaussian", "student_t") or x.data.has_limits:
        raise ValueError(
            "variogram takes a fit without y, and one of measurements, not of counts, classes or censored values."
        )
    data, model = x.state.modelled(x.data.without_blank_rows()), x.state.model
    share = 1.0  # of the noise variance
    if (family := x.state.family) is not None and data.noise_factors is not None:  # One outlier would outweigh all.
        data = data.take((data.noise_factors < (family.df + _OUTLYING**2) / (family.df + 1)).nonzero()[:, 0])
        law = scipy.stats.t(family.df)
        share = law.expect(lambda z: z * z, lb=-_OUTLYING, ub=_OUTLYING, conditional=True) / law.var()
    data = data.with_values(data.y - model.mean(data.x, data.covariates))

    def expected(rows: Tensor) -> Tensor:
        covariance = x.covariance(data.x[rows]).to_dense()
        known = 0.0 if data.known_noise is None else data.known_noise[rows]
        variances = covariance.diagonal() + share * x.noise_variance(data.x[rows]) + known
        return (variances[:, None] + variances) / 2 - covariance

    return data, x.options.num_dims, x.options.geometry, expected


def _regions(positions: Tensor, count: int) -> list[Tensor]:
    """Each cut is across the longest side, in the proportion of the regions on either hand."""
    if count == 1:
        return [torch.arange(len(positions), device=positions.device)]
    order = positions[:, int(positions.std(0).argmax())].argsort(stable=True)
    halves = zip(
        order.tensor_split([len(order) * (count // 2) // count]), (count // 2, count - count // 2), strict=True
    )
    return [rows[region] for rows, share in halves for region in _regions(positions[rows], share)]


def _samples(rows: Tensor, others: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
    """Sets of rows that are alike in the ``others``, with as many pairs in all as the largest single set."""
    slices = [torch.arange(len(rows), device=rows.device)]
    if others.shape[1]:
        first, numbers = equal_rows(others)
        if len(rows) >= 8 * len(first):
            slices = list(numbers.argsort(stable=True).split(numbers.bincount().tolist()))
        else:
            slices = partition(standardized(others), max(_LEAST_SLICE, len(rows) // (2 * _MOST_SLICES)))
    pairs = 0
    for k in torch.randperm(len(slices), generator=generator, device="cpu").tolist():
        order = torch.randperm(len(slices[k]), generator=generator, device="cpu").to(rows.device)
        chosen = slices[k][order[: round(_MOST_POINTS / min(len(slices), _MOST_SLICES) ** 0.5)]]
        yield rows[chosen]
        if (pairs := pairs + max(len(chosen), _LEAST_SLICE) ** 2) >= _MOST_POINTS**2:
            return


def _lags(places: Tensor, positions: Tensor, on_sphere: bool) -> tuple[Tensor, Tensor]:
    """The distance and the direction of each pair."""
    distances = torch.cdist(positions, positions, compute_mode="donot_use_mm_for_euclid_dist")
    across, up = (axis[:, None] - axis for axis in (places[:, 0], places[:, -1] * (places.shape[1] - 1)))
    if on_sphere:
        distances = 2 * EARTH_RADIUS_KM * (distances / (2 * EARTH_RADIUS_KM)).clamp(max=1).asin()
        across = ((across + 180) % 360 - 180) * ((places[:, 1:] + places[:, 1]) / 2).deg2rad().cos()
    return distances, up.atan2(across)


def _differences(values: Tensor) -> tuple[Tensor, Tensor]:
    """For each pair: the number of realizations that have both, and the sum of half their squared differences."""
    seen, centered = (~values.isnan()).to(values), (values - values.nanmean(1, keepdim=True)).nan_to_num()
    squares = centered.square().T @ seen
    return seen.T @ seen, (squares + squares.T) / 2 - centered.T @ centered
