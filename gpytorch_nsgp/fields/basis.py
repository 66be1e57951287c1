"""B-spline bases in one direction."""

import math
from typing import Any

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from ..backends.splines import Direction
from ..migrations import states
from ..support.arguments import check_choice, check_count
from ..support.inputs import ArrayLike, as_float64
from ..support.tensors import eye
from .base import Geometric

_MARGIN = 0.25  # Any more, and fields would carry their slopes far beyond the data.


class BSplineBasis(Geometric):
    """B-splines of any degree, constant beyond the outer knots and their margins, or cyclic between them.

    Args:
        knots: Non-decreasing, with each end given once. Repeating an inner knot removes one
            continuous derivative there.
        degree: 3 for cubic splines.
        cyclic: Join the two ends, so that the period is the knots' range.
        margin: As a share of the outer span. Past an end, the position slows steadily and stops within it, so that
            slopes do not jump there.
    """

    def __init__(self, knots: ArrayLike, degree: int = 3, cyclic: bool = False, margin: float = 0.0) -> None:
        super().__init__()
        check_count(degree, "degree", least=0)
        if not 0 <= margin <= 1:
            raise ValueError(f"margin must lie between 0 and 1, not {margin!r}.")
        breaks = as_float64(knots, "knots").cpu().numpy()
        if breaks.ndim != 1 or len(breaks) < 2 or not np.isfinite(breaks).all() or (np.diff(breaks) < 0).any():
            raise ValueError("knots must be two or more finite numbers in increasing order.")
        if breaks[0] == breaks[1] or breaks[-2] == breaks[-1]:
            raise ValueError("knots repeats an end: give each end once, and repeat inner knots only.")
        if np.unique(breaks, return_counts=True)[1].max() > degree + 1:
            raise ValueError(f"knots repeats a value more than degree + 1 = {degree + 1} times: remove some.")
        self.cyclic = cyclic
        self.register_buffer("knots", torch.tensor(breaks))
        self.register_buffer("pieces", torch.tensor(_polynomial_pieces(breaks, degree, cyclic)))
        self.register_buffer("margin", torch.tensor(margin, dtype=torch.float64))

    @property
    def degree(self) -> int:
        return self.pieces.shape[1] - 1

    @property
    def num_basis(self) -> int:
        return len(self.pieces) + (0 if self.cyclic else self.degree)

    @classmethod
    def from_data(
        cls,
        values: ArrayLike,
        num_basis: int,
        degree: int = 3,
        placement: str = "quantile",
        period: float | None = None,
    ) -> "BSplineBasis":
        """``num_basis`` functions over ``values``, of lower degree if they are too few for ``degree``.

        They level off smoothly past the ends.

        Args:
            placement: ``"quantile"`` of the distinct values, or ``"even"``.
            period: Makes the basis cyclic.
        """
        check_count(num_basis, "num_basis")
        check_choice(placement, "placement", ["quantile", "even"])
        given = as_float64(values, "values").detach()
        distinct = np.unique(given.numpy()) if given.is_cpu else given.unique().cpu().numpy()  # NumPy sorts faster.
        if len(distinct) < 2 or not np.isfinite(distinct).all():
            raise ValueError("A spline needs finite values that are not all equal: leave this column out.")
        degree = min(degree, num_basis - 1)
        if period is None:
            num_spans = num_basis - degree
        else:
            if not 0 < period < math.inf:
                raise ValueError(f"periods must be positive numbers, not {period!r}.")
            # Rounding keeps a value and its copy one period on from counting as two.
            phases = np.unique(np.round((distinct - distinct[0]) / period, 12) % 1.0)
            distinct, num_spans = distinct[0] + period * np.append(phases, 1.0), num_basis
        anchors = distinct if placement == "quantile" else distinct[[0, -1]]
        places = np.linspace(0, len(anchors) - 1, num_spans + 1)
        below, above = anchors[np.floor(places).astype(int)], anchors[np.ceil(places).astype(int)]
        return cls(below + places % 1 * (above - below), degree, period is not None, _MARGIN)

    def local(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The indices and values, each ``... × (degree + 1)``, of the functions that are not zero at ``x``."""
        return self.direction().local(x.double())

    def direction(self) -> Direction:
        return Direction(self.knots, self.pieces, self.margin, self.num_basis, self.cyclic)

    def forward(self, x: Tensor) -> Tensor:
        """All functions at ``x``, ``... × num_basis``."""
        indices, values = self.local(x)
        return values.new_zeros(*x.shape, self.num_basis).scatter_add(-1, indices, values)

    def centers(self) -> Tensor:
        """Where each function's weight lies: the Greville abscissae."""
        breaks, degree = self.knots.cpu().numpy(), self.degree
        knots = _extended(breaks - breaks[0], degree, self.cyclic)
        windows = np.lib.stride_tricks.sliding_window_view(knots[1:] if degree else knots, degree or 2)
        return self.knots[0] + self.knots.new_tensor(windows.mean(1)[: self.num_basis])

    def difference_matrix(self, order: int) -> Tensor:
        """Takes differences of neighbouring coefficients, around the cycle if there is one."""
        matrix = eye(self.num_basis, self.knots)
        for _ in range(order):
            matrix = matrix.roll(-1, 0) - matrix if self.cyclic else matrix[1:] - matrix[:-1]
        return matrix

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        states.add_margin(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"num_basis={self.num_basis}, degree={self.degree}, cyclic={self.cyclic}"


def _extended(breaks: np.ndarray, degree: int, cyclic: bool) -> np.ndarray:
    """Knots that start at zero, with ``degree`` more at each end: repeated, or from the neighbouring periods."""
    num_spans = len(breaks) - 1
    positions = np.arange(-degree, num_spans + degree + 1)
    if cyclic:
        return breaks[positions % num_spans] + positions // num_spans * breaks[-1]
    return breaks[positions.clip(0, num_spans)]


def _polynomial_pieces(breaks: np.ndarray, degree: int, cyclic: bool) -> np.ndarray:
    """``[span, j, power]``: function ``span + j`` as a polynomial in the position t ∈ [0, 1] in that span."""
    num_spans = len(breaks) - 1
    breaks = (breaks - breaks[0]) / (breaks[-1] - breaks[0])
    spline = BSpline(_extended(breaks, degree, cyclic), np.eye(num_spans + degree), degree)
    spans = np.arange(num_spans)[:, None]
    taylor = [
        spline(breaks[:-1], nu=power) * np.diff(breaks)[:, None] ** power / math.factorial(power)
        for power in range(degree + 1)
    ]
    return np.stack(taylor, -1)[spans, spans + np.arange(degree + 1)]
