"""The nonstationary kernel with its priors: the covariance of the model that ``fit`` estimates."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn, Self

import torch
from torch import Tensor

from ..fields.spline import Periods
from ..priors.components import column_spreads, components_for
from ..priors.factors import PriorFactor
from ..priors.levels import KernelPrior
from ..priors.white import WhitePrior
from ..support.inputs import ArrayLike
from .correlations import Correlation, Matern
from .geometry import Rotated
from .layout import Fields, Layout
from .nonstationary import NonstationaryKernel
from .points import TrainingPoints, log_crowding
from .scales import level_of
from .white import Rows, WhiteFields


class _NotInherited:
    def __get__(self, *_: Any) -> NoReturn:
        raise AttributeError("AdaptiveKernel has no from_data: call AdaptiveKernel(x).")


class AdaptiveKernel(NonstationaryKernel):
    """A :class:`NonstationaryKernel` that varies as far as the data ask, with no option and no scaling of x.

    Each field is a level plus smooth components. Their amplitudes are learned, under priors that draw them towards the
    stationary model, and so is the Matérn's ν. The parameters are white, so that any optimiser does well on them.
    Like GPyTorch's own defaults it expects y of about unit variance, unless :func:`fit_mll` fits it.

    Args:
        train_x: ``... × n × d``: the training inputs, as the kernel will see them. A tensor also gives the dtype and
            device. With a ``batch_shape``, each member has fields over its own points.
        num_basis: Spline functions in each direction or, beyond three columns, terms for each.
        vary_along, periods, num_dims, geometry: As in :meth:`NonstationaryKernel.from_data`.
        correlation: By default a Matérn whose ν is learned. It is shared by the members of a batch.
        vary_variance: Give σ² a field; otherwise it is one learned number.
        layout: What ``fit`` passes in the place of these options. The fields then start constant, and their parameters
            are their coefficients, which Fisher scoring needs.
        kernel_kwargs: ``active_dims`` and ``batch_shape``.

    Attributes:
        white: The fields' white parameters, or None while their coefficients are the parameters.
    """

    white: Any

    def __init__(
        self,
        train_x: ArrayLike,
        num_basis: int | Sequence[int] | None = None,
        vary_along: Sequence[int] | None = None,
        periods: Periods = None,
        correlation: Correlation | None = None,
        *,
        num_dims: int | None = None,
        vary_variance: bool = True,
        geometry: str = "euclidean",
        layout: Layout | None = None,
        **kernel_kwargs: Any,
    ) -> None:
        x, points = train_x, None
        if layout is None:
            points = TrainingPoints.of(train_x, num_dims, vary_along, periods, geometry, kernel_kwargs)
            x, layout = points.x, Layout.automatic(points, geometry, vary_variance)
        correlation = Matern(1.5, learnable=True) if correlation is None else correlation
        super().__init__(layout.num_dims, *layout.fields(x, None)[:2], correlation, layout.geometry, **kernel_kwargs)
        if layout.is_rotated:
            self.space = Rotated(x[:, : self.num_dims], turns=not layout.diagonal)
        self.layout, self.white, self.num_columns = layout, None, x.shape[1]
        self.prior = KernelPrior(
            self.space.extents(x[:, : self.num_dims]).log().tolist(),
            log_crowding(x[:, : self.num_dims]).tolist(),
            column_spreads(x, layout.periods),
            self.space.angle_spread,
            correlation.shape_priors(),
            components_for(layout.varying),
            layout.geometry == "sphere",
        )
        if points is not None:
            self._whiten(points, num_basis)
            self.to(x.device, points.dtype)

    from_data: Any = _NotInherited()  # The constructor takes the data.

    def _whiten(self, points: TrainingPoints, num_basis: int | Sequence[int] | None) -> None:
        x, layout = points.x, self.layout
        size = layout.sizes(x, "auto" if num_basis is None else num_basis, points.num_points)[0]
        white = WhiteFields(layout.basis(x, size, 1), layout, self.prior, self.space.field_inputs(x), points.num_points)
        white = white.map_batch(self.batch_shape)
        if points.frames is not None:
            white.basis.frames = points.frames[..., white.basis.columns]
            white.mean_levels[..., : self.num_dims] += x.new_tensor(self.prior.log_extents) - points.extents.log()
        self._use(white)

    def _use(self, white: WhiteFields) -> None:
        self.white, self.anisotropy, self.log_variance = white, Rows(white, slice(-2)), Rows(white, slice(-2, -1))
        prior = WhitePrior(white, self.prior.of_shapes)
        self.register_prior("white_prior", prior, _get_white, _set_white)

    def evaluate_fields(self, x: Tensor) -> Tensor:
        return super().evaluate_fields(x) if self.white is None else self.white.forward(x, slice(-1))

    def _map_batch(self, batch_shape: torch.Size, index: Any) -> Self:
        kernel = super()._map_batch(batch_shape, index)
        if self.white is not None:
            kernel._use(self.white.map_batch(batch_shape, index))
        return kernel

    @torch.no_grad()
    def restart(self, variance: float) -> None:
        """Become stationary, with priors for y of this variance."""
        self.prior.variance, self.white.mean_levels[..., -2] = variance, math.log(variance)
        self.white.restart(self.prior)

    # What Fisher scoring needs. All of it is for an unbatched kernel whose coefficients are its parameters.

    def levels(self) -> Tensor:
        """Of the free α's and of log σ²."""
        return level_of(self)[[*self.layout.free_alphas, -1]]

    def raw_shapes(self) -> Tensor:
        return self.correlation.raw_shapes(self.prior.shapes, self.log_variance.coefficients)

    def prior_factors(self) -> list[PriorFactor]:
        return self.prior.about_scale(self.levels(), self.raw_shapes())

    @contextlib.contextmanager
    def with_coefficients(self) -> Iterator[Fields]:
        """Within it, the parameters are the coefficients of the fields that it yields, and no prior is registered."""
        white, registered = self.white, self._priors.pop("white_prior")
        views, fields = (self.anisotropy, self.log_variance), white.as_coefficients(self.layout)
        for number, component in enumerate(self.prior.components):
            component.amplitude, component.length_scale = (
                white.amplitudes[number].item(),
                white.length_scales[number].item(),
            )
        self.white, self.anisotropy, self.log_variance = None, fields.anisotropy, fields.log_variance
        try:
            yield fields
        finally:
            self.white, self._priors["white_prior"], (self.anisotropy, self.log_variance) = white, registered, views


# Named functions, since a module that holds a lambda cannot be pickled.
def _get_white(kernel: AdaptiveKernel) -> Tensor:
    white, batch_shape = kernel.white, kernel.batch_shape
    shapes = [kernel.correlation.get_parameter(name).flatten() for name in kernel.prior.shapes]
    shapes = [shape.expand(*batch_shape, -1) for shape in shapes] if batch_shape else shapes
    return torch.cat([white.raw_amplitudes, white.raw_levels, white.weights.flatten(-2), *shapes], -1)


def _set_white(kernel: AdaptiveKernel, vector: Tensor) -> None:
    """The correlation stays, since the members of a batch share it."""
    white = kernel.white
    sizes = [white.raw_amplitudes.shape[-1], white.raw_levels.shape[-1], white.weights.shape[-2:].numel()]
    amplitudes, levels, weights = vector[..., : sum(sizes)].split(sizes, -1)
    white.initialize(raw_amplitudes=amplitudes, raw_levels=levels, weights=weights.unflatten(-1, (sizes[0], -1)))
