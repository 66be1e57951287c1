"""A local linear smoother, with its bandwidth by cross-validation."""

import math

import torch
from torch import Tensor

from ..data.observations import Observations
from ..operators.neighbors import partition
from ..support.inputs import ArrayLike
from ..support.tensors import eye
from .trend import Trend

_MOST_CELLS = 2048  # More points than this are averaged over cells, which leaves linear functions unchanged.
_FOLDS = 5


class LocalLinearMean(Trend):
    """At each point, the intercept of a linear fit with Gaussian weights on the standardised columns.

    Args:
        x, y, groups: As in :func:`fit`.
        bandwidth: In standard deviations of each column. By default it is chosen by cross-validation
            over realizations or, where there is one, over spatial blocks. Leaving out single points
            would mistake the correlated process for the mean.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike = None,
        bandwidth: float | None = None,
        geometry: str = "euclidean",
    ) -> None:
        data = Observations.of(x, y, groups)
        super().__init__("local_linear", data.x, 2 if geometry == "sphere" else data.x.shape[1], geometry)
        if not (self.scale > 0).all():
            raise ValueError("A column of x is constant, so a local linear mean cannot use it: drop it.")
        if bandwidth is not None and not 0 < bandwidth < math.inf:
            raise ValueError(f"bandwidth must be a positive number, not {bandwidth!r}.")
        data = data.take(data.observed_rows)
        cells = _summarize(self._in_deviations(data.x), data)
        self.register_buffer("cells", cells.sum(0))
        self.register_buffer("bandwidth", data.x.new_tensor(bandwidth or _cross_validate(cells)))

    def _in_deviations(self, x: Tensor) -> Tensor:
        return (self._regressors(x) - self.center) / self.scale

    def forward(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        points = self._in_deviations(x)
        return _smooth(points.flatten(0, -2), self.cells, float(self.bandwidth)).view(points.shape[:-1])


def _summarize(points: Tensor, data: Observations) -> Tensor:
    """``folds × cells × (1 + d + 1)``: the number of values, and the sums of their positions and of themselves."""
    n, device = len(points), points.device

    def labels(largest: int) -> Tensor:
        parts = partition((points * 2**20).round(), largest)
        sizes = torch.tensor([len(cell) for cell in parts], device=device)
        return sizes.new_empty(n).index_put_(
            (torch.cat(parts),), torch.arange(len(parts), device=device).repeat_interleave(sizes)
        )

    cell = torch.arange(n, device=device) if n <= _MOST_CELLS else labels(math.ceil(n / _MOST_CELLS) + 1)
    if data.num_realizations == 1:
        fold = labels(max(2, math.ceil(n / 32)))[None] % _FOLDS
    else:
        fold = (
            torch.arange(len(data.y), device=device)[:, None] if data.groups is None else data.groups[None]
        ) % _FOLDS
    sums = points.new_zeros(_FOLDS, int(cell.max()) + 1, points.shape[1] + 2)
    for k in range(_FOLDS):
        chosen = data.observed & (fold == k)
        counts = chosen.sum(0, dtype=points.dtype)[:, None]
        sums[k].index_add_(0, cell, torch.cat([counts, counts * points, data.y.where(chosen, 0.0).sum(0)[:, None]], 1))
    return sums


def _smooth(points: Tensor, cells: Tensor, bandwidth: float) -> Tensor:
    cells = cells[cells[:, 0] > 0]
    counts, centers, values = cells[:, 0], cells[:, 1:-1] / cells[:, :1], cells[:, -1:] / cells[:, :1]
    d = centers.shape[1]
    products = (centers[:, :, None] * torch.cat([centers, values], 1)[:, None]).flatten(1)
    moments, offsets = (
        torch.cat([centers, values, products], 1),
        counts.log() - centers.square().sum(1) / (2 * bandwidth**2),
    )
    results = []
    for chunk in points.split(2048):
        local = (chunk @ centers.T / bandwidth**2 + offsets).softmax(1) @ moments
        means = local[:, : d + 1]
        spread = local[:, d + 1 :].view(-1, d, d + 1) - means[:, :d, None] * means[:, None]
        # Far from the data one cell has all the weight. The ridge then gives its value, not a wild slope.
        ridge = 1e-9 * eye(d, chunk)
        slopes = torch.linalg.solve(spread[..., :d] + ridge, spread[..., d])
        results.append(means[:, d] + ((chunk - means[:, :d]) * slopes).sum(1))
    return torch.cat(results)


def _cross_validate(cells: Tensor) -> float:
    total = cells.sum(0)
    folds = [(total - fold, fold[fold[:, 0] > 0]) for fold in cells if 0 < fold[:, 0].sum() < total[:, 0].sum()]
    spacing = math.sqrt(12) * len(total) ** (-1 / (total.shape[1] - 2))
    candidates = torch.logspace(math.log10(min(spacing / 2, 0.05)), math.log10(8), 16, dtype=torch.float64).tolist()

    def error(bandwidth: float) -> float:
        return sum(
            float(
                held[:, 0] @ (_smooth(held[:, 1:-1] / held[:, :1], others, bandwidth) - held[:, -1] / held[:, 0]) ** 2
            )
            for others, held in folds
        )

    return min(candidates, key=error)
