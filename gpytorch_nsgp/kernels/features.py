"""Kernels that are nothing but features of each point and a form of the back ends, and so are always fused."""

from collections.abc import Mapping
from typing import Any, ClassVar

import gpytorch
from torch import Tensor

from ..backends import dispatch
from ..backends.composition import Composition
from ..backends.formula import Form
from ..backends.profile import Family, Profile


class FeatureKernel(gpytorch.kernels.Kernel):
    """A subclass gives its ``form``, its :meth:`features` and, if the form has distances, its correlation."""

    form: ClassVar[type[Form]]
    family = Family.SQUARED_EXPONENTIAL

    def features(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def features_given(self, x: Tensor, given: Mapping[Any, Tensor]) -> Tensor:
        """For one that reads another kernel's fields, whose values may be given."""
        return self.features(x)

    def fused(self, x: Tensor, given: Mapping[Any, Tensor] | None = None) -> tuple[Tensor, Composition]:
        features = self.features_given(x, given) if given else self.features(x)
        return features, Composition.single(self.form, features.shape[-1], Profile.of(self.family))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, formula = self.fused(x1)
        second = first if x1 is x2 else self.features(x2)
        return (dispatch.pairs if diag else dispatch.covariance)(first, second, formula)
