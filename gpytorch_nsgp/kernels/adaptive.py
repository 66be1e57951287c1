"""The nonstationary kernel with its priors, in white parameters, for a user's own model."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..fields.spline import Periods
from ..priors.white import WhitePrior
from ..support.inputs import ArrayLike
from .coefficients import CoefficientKernel, KernelWithPrior
from .correlations import Correlation, Matern
from .layout import Layout
from .points import TrainingPoints
from .white import Rows, WhiteFields


class AdaptiveKernel(KernelWithPrior):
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
        kernel_kwargs: ``active_dims`` and ``batch_shape``.

    Attributes:
        white: The fields' white parameters.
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
        **kernel_kwargs: Any,
    ) -> None:
        points = TrainingPoints.of(train_x, num_dims, vary_along, periods, geometry, kernel_kwargs)
        layout = Layout.automatic(points, geometry, vary_variance)
        correlation = Matern(1.5, learnable=True) if correlation is None else correlation
        super().__init__(points.x, layout, correlation, **kernel_kwargs)
        self._whiten(points, num_basis)
        self.to(points.x.device, points.dtype)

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
        return self.white.forward(x, slice(-1))

    def _map_batch(self, batch_shape: torch.Size, index: Any) -> Self:
        kernel = super()._map_batch(batch_shape, index)
        kernel._use(self.white.map_batch(batch_shape, index))
        return kernel

    @torch.no_grad()
    def restart(self, variance: float) -> None:
        """Become stationary, with priors for y of this variance."""
        self.prior.variance, self.white.mean_levels[..., -2] = variance, math.log(variance)
        self.white.restart(self.prior)

    @torch.no_grad()
    def view(self, x: Tensor, with_noise: bool) -> CoefficientKernel:
        """For Fisher scoring, at its training points. It shares the correlation, and ``white.adopt`` takes it back."""
        view = CoefficientKernel(x, self.layout, self.correlation)
        view.space, view.prior = self.space, self.prior
        settings = zip(self.white.amplitudes.tolist(), self.white.length_scales.tolist(), strict=True)
        for component, setting in zip(self.prior.components, settings, strict=True):
            component.amplitude, component.length_scale = setting
        fields = self.white.as_coefficients(self.layout)
        view.set_fields(fields if with_noise else fields._replace(log_noise=None))
        return view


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
