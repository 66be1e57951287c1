"""What is predicted of each value."""

import math
from dataclasses import dataclass

import scipy.special
import torch
from torch import Tensor

from ..support.arguments import check_level
from ..support.inputs import ArrayLike, as_limit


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
            return self.mean + self.stddev * float(scipy.special.ndtri(q))
        standard = self.mean.new_tensor(scipy.special.stdtrit(self.df.cpu().numpy(), q))
        return self.mean + standard * (self.variance * (self.df - 2) / self.df).sqrt()

    def exceedance(self, limit: ArrayLike) -> Tensor:
        """The probability of a value above a limit, which is one number or one for each value."""
        excess = self.mean - as_limit(limit, self.mean)
        scores = (excess / self.stddev).where(self.variance > 0, torch.where(excess > 0, math.inf, -math.inf))
        if self.df is None:
            return (-scores / math.sqrt(2)).erfc() / 2
        df = self.df.numpy(force=True)
        return scores.new_tensor(scipy.special.stdtr(df, scores.numpy(force=True) * (df / (df - 2)) ** 0.5))

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends of the central interval."""
        check_level(level)
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)
