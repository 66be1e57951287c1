"""What the self-checks and the report need to know of the data and of a fit, beside leave-one-out."""

from typing import NamedTuple

from ..solvers.leave_one_out import LeaveOneOut
from .outliers import Heap, Outliers

# Standard errors. Tree heights along flight lines have 9 to 15, and satellite temperatures under 3.
_MOST_PULL = 6.0


class Statistic(NamedTuple):
    value: float
    error: float  # its standard error


class Diagnostics(NamedTuple):
    """Each is None where the fit has not got that far, or has no use for it."""

    transform_gain: float | None = None  # in nats for each value
    stationary_score: float | None = None  # the leave-one-out log score of the stationary model
    leave_one_out: LeaveOneOut | None = None
    region_coverage: Statistic | None = None  # of 95% intervals in gaps
    region_squares: Statistic | None = None  # the mean squared standardised error there
    region_excess: Statistic | None = None  # of the squared error there, as a share of that of a moving average
    stationary_parameters: list[float] | None = None  # of the fit that came before the fields
    trend_pull: float | None = None  # how far the likelihood would still move the constant, in standard errors
    outliers: Outliers | None = None
    heap: Heap | None = None

    @property
    def distrusts_long_range(self) -> bool:
        """Near neighbours that draw the constant away do the same to any smooth part, once they all inform it."""
        return self.trend_pull is not None and self.trend_pull > _MOST_PULL
