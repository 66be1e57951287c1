"""The nonstationary kernel with its priors, in white parameters, for a user's own model."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from ..fields.spline import Periods
from ..migrations import states
from ..priors.white import LEVEL_STEP, WhitePrior
from ..support.constraints import LogInterval, initial_value
from ..support.inputs import ArrayLike
from .broad import BroadPart
from .coefficients import CoefficientKernel, KernelWithPrior
from .correlations import LOG_NU, Correlation, Matern
from .geometry import Rotated
from .layout import Layout
from .points import TrainingPoints, within
from .white import Rows, WhiteFields


class AdaptiveKernel(KernelWithPrior):
    """A :class:`NonstationaryKernel` that varies as far as the data ask, with no option and no scaling of x.

    Each field is a level plus smooth components. Their amplitudes are learned, under priors that draw them towards the
    stationary model, and so is the Matérn's ν. The parameters are white, so that any optimiser does well on them.
    A series, with one coordinate, also has a broad stationary scale.
    Like GPyTorch's own defaults it expects y of about unit variance, unless :func:`fit_mll` fits it.

    Args:
        train_x: ``... × n × d``: the training inputs, as the kernel will see them. A tensor also gives the dtype and
            device. With a ``batch_shape``, each member has fields over its own points. A constant column is taken to
            span a range of one.
        bounds: ``2 × d``, in the place of ``train_x``: the lower and the upper bounds of the inputs. The prior then
            follows the number of points that it is trained on.
        num_basis: Spline functions in each direction or, beyond three columns, terms for each.
        vary_along, periods, num_dims, geometry: As in :meth:`NonstationaryKernel.from_data`.
        correlation: By default a Matérn whose ν is learned.
        vary_variance: Give σ² a field; otherwise it is one learned number.
        lengthscale_prior: Takes the place of the default prior on :attr:`lengthscale`.
        lengthscale_constraint: Its bounds and any initial value are those of :attr:`lengthscale`.
        kernel_kwargs: ``active_dims`` and ``batch_shape``.

    Attributes:
        white: The fields' white parameters.
    """

    white: Any

    def __init__(
        self,
        train_x: ArrayLike | None = None,
        num_basis: int | Sequence[int] | None = None,
        vary_along: Sequence[int] | None = None,
        periods: Periods = None,
        correlation: Correlation | None = None,
        *,
        bounds: ArrayLike | None = None,
        num_dims: int | None = None,
        vary_variance: bool = True,
        geometry: str = "euclidean",
        lengthscale_prior: Prior | None = None,
        lengthscale_constraint: Interval | None = None,
        **kernel_kwargs: Any,
    ) -> None:
        if (train_x is None) == (bounds is None):
            raise TypeError("AdaptiveKernel needs either train_x or bounds, to set the scales of its fields.")
        x = train_x if bounds is None else within(bounds)
        points = TrainingPoints.of(x, num_dims, vary_along, periods, geometry, kernel_kwargs, widens=True)
        self._awaits_points, count = bounds is not None, points.num_points if bounds is None else 1
        self._last_count = count  # of points. When its prior is asked for, those were the training points.
        layout = Layout.automatic(points._replace(num_points=count), geometry, vary_variance)
        correlation = Matern(1.5, learnable=True) if correlation is None else correlation
        super().__init__(points.x, layout, correlation, **kernel_kwargs)
        self._has_own_prior = lengthscale_prior is not None
        self._use(self._whiten(points, num_basis, count))
        if self.num_dims == 1:  # The fields start shorter and smaller, or a loop would leave them in its role.
            self.broad = BroadPart(points.extents).take_members(self.batch_shape, ...)
            self.white.set_levels(slice(2), self.white.levels()[..., :2] + points.x.new_tensor([1.0, -1.0]))
        self.to(points.x.device, points.dtype)
        if lengthscale_prior is not None:
            self.register_prior("lengthscale_prior", lengthscale_prior, _get_lengthscale, _set_lengthscale)
        if lengthscale_constraint is not None:
            self.white.length_bounds = LogInterval(lengthscale_constraint).to(self.device)
            if (first := initial_value(lengthscale_constraint)) is not None:
                self.lengthscale = first

    def _whiten(self, points: TrainingPoints, num_basis: int | Sequence[int] | None, count: int) -> WhiteFields:
        x, layout = points.x, self.layout
        size = layout.sizes(x, "auto" if num_basis is None else num_basis, points.num_points)[0]
        white = WhiteFields(layout.basis(x, size, 1), layout, self.prior, self.space.field_inputs(x), count)
        white = white.map_batch(self.batch_shape)
        if points.frames is not None:
            white.basis.frames = points.frames[..., white.basis.columns]
            white.mean_levels[..., : self.num_dims] += x.new_tensor(self.prior.log_extents) - points.extents.log()
        return white

    def _use(self, white: WhiteFields) -> None:
        self.white, self.anisotropy, self.log_variance = white, Rows(white, slice(-2)), Rows(white, slice(-2, -1))
        ends_in_nu = self.prior.of_shapes == [LOG_NU]
        prior = WhitePrior(white, self.prior.of_shapes, self._has_own_prior * self.num_dims, ends_in_nu)
        self.register_prior("white_prior", prior, _get_white, _set_white)

    @property
    def lengthscale(self) -> Tensor:
        """``... × 1 × Q``: the typical one along each coordinate, about which the fields vary."""
        return (-self.white.levels()[..., None, : self.num_dims]).exp()

    @lengthscale.setter
    def lengthscale(self, value: Tensor | float) -> None:
        value, bounds = _checked(value, self.lengthscale, "lengthscale"), self.white.length_bounds
        if not (logs := value.log() if bounds is None else bounds.inverse_transform(value)).isfinite().all():
            raise RuntimeError("This lengthscale is out of bounds of its current constraints.")  # BoTorch's words
        self.white.set_levels(slice(self.num_dims), -logs[..., 0, :])

    @property
    def outputscale(self) -> Tensor:
        """The typical variance."""
        return self.variance_given(self.white.levels()[..., None, :-1])[..., 0]

    @outputscale.setter
    @torch.no_grad()
    def outputscale(self, value: Tensor | float) -> None:
        move, row = (_checked(value, self.outputscale, "outputscale") / self.outputscale).log(), self.layout.num_alphas
        self.white.set_levels(slice(row, row + 1), (self.white.levels()[..., row] + move)[..., None])
        if self.broad is not None:
            self.broad.raw_moves.data[..., 1] += move

    @property
    def has_usual_prior(self) -> bool:
        return not self._has_own_prior and self.white.length_bounds is None

    def evaluate_fields(self, x: Tensor) -> Tensor:
        if self._awaits_points and self.training:
            self._last_count = x.shape[-2]
        return self.white.forward(x, slice(-1))

    def _map_batch(self, batch_shape: torch.Size, index: Any) -> Self:
        kernel = super()._map_batch(batch_shape, index)
        kernel._use(self.white.map_batch(batch_shape, index))
        if kernel.broad is not None:
            kernel.broad.take_members(batch_shape, index)
        return kernel

    def get_extra_state(self) -> Tensor:
        """The scales that its prior is stated in."""
        prior = self.prior
        numbers = [prior.variance, *prior.log_extents, *prior.log_crowding, *prior.spreads]
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        prior, size = self.prior, self.num_dims
        if len(state) == len(self.get_extra_state()):  # Otherwise the fields do not fit either, and say so.
            scales = state.tensor_split([1, 1 + size, 1 + 2 * size])
            (prior.variance,), prior.log_extents, prior.log_crowding, prior.spreads = (s.tolist() for s in scales)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """A state brings its own basis and, among many coordinates, its own choice of whether the axes turn."""
        states.update_adaptive_kernel(self, state_dict, prefix, LEVEL_STEP)
        start = f"{prefix}white."
        stored = {name.removeprefix(start): tensor for name, tensor in state_dict.items() if name.startswith(start)}
        if self.white.make_room(stored):
            if isinstance(self.space, Rotated):
                self.space.turns = len(self.white.loadings) > self.num_dims + 2
                self.layout = replace(self.layout, diagonal=not self.space.turns)
                self.white.names = self.layout.names
            self._use(self.white)
        super()._load_from_state_dict(state_dict, prefix, *args)

    @torch.no_grad()
    def restart(self, variance: float) -> None:
        """Become stationary, with priors for y of this variance."""
        self.prior.variance, self.white.mean_levels[..., -2] = variance, math.log(variance)
        self.white.restart(self.prior)
        if self.broad is not None:
            self.broad.restart(variance)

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


def _checked(value: Tensor | float, like: Tensor, name: str) -> Tensor:
    value = torch.as_tensor(value, dtype=like.dtype, device=like.device).detach()
    if not ((value > 0) & value.isfinite()).all():
        raise ValueError(f"{name} must be positive and finite.")
    return value.reshape(like.shape) if value.numel() == like.numel() else value.expand_as(like)


# Named functions, since a module that holds a lambda cannot be pickled.
def _get_lengthscale(kernel: AdaptiveKernel) -> Tensor:
    return kernel.lengthscale


def _set_lengthscale(kernel: AdaptiveKernel, value: Tensor) -> None:
    kernel.lengthscale = value


def _get_white(kernel: AdaptiveKernel) -> Tensor:
    white, batch_shape, correlation = kernel.white, kernel.batch_shape, kernel.correlation
    if kernel._last_count > white.count:
        white.expect(kernel._last_count)
    shapes = [correlation.get_parameter(name).view(*correlation.batch_shape, -1) for name in kernel.prior.shapes]
    shapes = [shape.expand(*batch_shape, -1) for shape in shapes] if batch_shape else shapes
    return torch.cat([white.raw_amplitudes, white.raw_levels, white.weights.flatten(-2), *shapes], -1)


def _set_white(kernel: AdaptiveKernel, vector: Tensor) -> None:
    """The correlation stays, since the members of a batch may share it."""
    white = kernel.white
    sizes = [white.raw_amplitudes.shape[-1], white.raw_levels.shape[-1], white.weights.shape[-2:].numel()]
    amplitudes, levels, weights = vector[..., : sum(sizes)].split(sizes, -1)
    white.initialize(raw_amplitudes=amplitudes, raw_levels=levels, weights=weights.unflatten(-1, (sizes[0], -1)))
