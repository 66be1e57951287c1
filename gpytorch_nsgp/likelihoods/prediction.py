"""What is predicted of each value."""

from dataclasses import dataclass

import scipy.stats
from torch import Tensor

from ..support.arguments import check_level


@dataclass(frozen=True)
class Prediction:
    """A mean and variance for each value. They are Gaussian, or Student-t with ``df`` degrees of freedom."""

    mean: Tensor
    variance: Tensor
    df: Tensor | None = None

    @property
    def stddev(self) -> Tensor:
        return self.variance.sqrt()

    def quantile(self, q: float) -> Tensor:
        """The value that each one lies below with probability ``q``."""
        check_level(q, "q")
        if self.df is None:
            return self.mean + self.stddev * float(scipy.stats.norm.ppf(q))
        standard = self.mean.new_tensor(scipy.stats.t.ppf(q, self.df.cpu().numpy()))
        return self.mean + standard * (self.variance * (self.df - 2) / self.df).sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval."""
        check_level(level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
