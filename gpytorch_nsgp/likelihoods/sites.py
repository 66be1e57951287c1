"""Gaussian values that stand for ones that are not Gaussian."""

from typing import NamedTuple

from torch import Tensor

_VAGUEST = 1e6  # A site's noise is at most so many times the variance of its point.


class Site(NamedTuple):
    """A Gaussian value with a noise of its own."""

    value: Tensor
    variance: Tensor  # of its noise

    @classmethod
    def of(cls, mean: Tensor, variance: Tensor | float, slope: Tensor, curvature: Tensor, scale: Tensor) -> "Site":
        """The one whose log density under N(mean, variance) has this slope and curvature in that mean.

        EP asks for it under the prediction from all the other sites, and so matches two moments. Laplace's
        approximation asks at the mode, with no variance.

        Args:
            curvature: Minus the second derivative. Student's t has a negative one at an outlier, which counts as none.
            scale: The variance of the point.
        """
        total = 1 / curvature.maximum(1 / (_VAGUEST * scale))
        return cls(mean + slope * total, (total - variance).clamp(min=0))
