"""The nonstationary kernel with its priors, as Fisher scoring views it: by the fields' coefficients."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from ..fields.base import LinearField
from ..migrations import states
from ..priors.base import NormalPrior, SoftLimit
from ..priors.components import column_spreads, components_for
from ..priors.levels import FieldPrior, KernelPrior
from .correlations import Correlation
from .geometry import Rotated
from .layout import Fields, Layout
from .nonstationary import NonstationaryKernel
from .points import log_crowding


class _NotInherited:
    def __get__(self, *_: Any) -> NoReturn:
        raise AttributeError("AdaptiveKernel has no from_data: call AdaptiveKernel(x).")


class KernelWithPrior(NonstationaryKernel):
    """Its ``layout`` says which fields it is to have, and its ``prior`` is stated relative to the points x."""

    from_data: Any = _NotInherited()  # The constructor takes the data.

    def __init__(self, x: Tensor, layout: Layout, correlation: Correlation, **kernel_kwargs: Any) -> None:
        super().__init__(layout.num_dims, *layout.fields(x, None)[:2], correlation, layout.geometry, **kernel_kwargs)
        coordinates = x[:, : self.num_dims]
        if layout.is_rotated:
            self.space = Rotated(coordinates, turns=not layout.diagonal)
        self.layout, self.num_columns = layout, x.shape[1]
        self.prior = KernelPrior(
            self.space.extents(coordinates).log().tolist(),
            log_crowding(coordinates).tolist(),
            column_spreads(x, layout.periods),
            self.space.angle_spread,
            correlation.shape_priors(),
            components_for(layout.varying),
            layout.geometry == "sphere",
        )


class CoefficientKernel(KernelWithPrior):
    """The coefficients are fewer than an :class:`AdaptiveKernel`'s white parameters, and each acts only nearby.

    It is unbatched, and its fields start constant. The noise field shares a component with the variance, so the kernel
    refers to it, while the likelihood owns it.
    """

    def __init__(self, x: Tensor, layout: Layout, correlation: Correlation) -> None:
        super().__init__(x, layout, correlation)
        self._log_noise: tuple[LinearField | None] = (None,)
        self.register_prior("levels_prior", NormalPrior(), CoefficientKernel._standardized)
        self.register_prior("angles_prior", SoftLimit(), CoefficientKernel._beyond_widest)
        self.register_prior("fields_prior", FieldPrior(self), CoefficientKernel._deviations)
        self.register_load_state_dict_pre_hook(states.drop_derived_penalties)

    @property
    def fields(self) -> Fields:
        return Fields(self.anisotropy, self.log_variance, *self._log_noise)

    def set_fields(self, fields: Fields) -> None:
        self.anisotropy, self.log_variance, self._log_noise = *fields[:2], fields[2:]

    def varying_fields(self) -> dict[str, LinearField]:
        """By the names of the layout. The α's are outputs of one module."""
        modules = [*[self.anisotropy] * self.layout.num_alphas, *self.fields[1:]]
        named = dict(zip(self.layout.names, modules, strict=True))
        return {
            name: field for name in self.layout.varying if (field := named[name]) and field.coefficients.shape[-1] > 1
        }

    def all_levels(self) -> Tensor:
        """The mean coefficient of each α and of log σ²."""
        return torch.cat([self.anisotropy.levels(), self.log_variance.levels()])

    def levels(self) -> Tensor:
        """Without the angles of a diagonal A."""
        return self.all_levels()[[*self.layout.free_alphas, -1]]

    def raw_shapes(self) -> Tensor:
        return self.correlation.raw_shapes(self.prior.shapes, self.log_variance.coefficients)

    def _standardized(self) -> Tensor:
        return self.prior.standardized(self.levels(), self.raw_shapes())

    def _beyond_widest(self) -> Tensor:
        return self.levels()[:0] if self.layout.is_rotated else self.prior.beyond_widest(self.levels())

    def _deviations(self) -> Tensor:
        like, rows = self.log_variance.coefficients, []
        for name, field in self.varying_fields().items():
            row = self.layout.names.index(name) if field is self.anisotropy else 0
            rows.append((field.coefficients[row] - field.levels()[row] * field.constant_coefficients()).to(like))
        return torch.cat([like.new_zeros(0), *rows])
