"""An adaptive kernel's fields as functions of white parameters, on which any optimiser does well.

    field = level + Σ amplitude · (weights @ modes),   weights ~ N(0, I),

over the components that the field has. The modes are those of a component's prior, and are orthogonal over the data.
"""

import copy
import functools
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from ..backends import small
from ..backends.small import Array
from ..fields.base import ConstantField, LinearField
from ..priors.components import basis_distances, component_correlation
from ..priors.levels import KernelPrior
from ..priors.white import LEVEL_STEP, point_information
from ..support import deferred
from ..support.constraints import LogInterval
from ..support.tensors import holds_data, take_members, thinned
from .layout import VALUES_PER_FUNCTION, Fields, Layout

# Of every component, until ``fit_mll`` estimates it: the Occam term is too crude to. ``fit`` finds about 1.5 for weak
# components and 0.4 to 1 for strong ones.
_LENGTH_SCALE = 1.0
_SAMPLE = 4096  # points, which the modes are orthogonal over
_MOST_REMEMBERED = 512  # training points, at which the basis is evaluated once and for all


class WhiteFields(gpytorch.Module):
    """The α's, log σ² and the log noise variance about its typical value, on one basis.

    Args:
        basis: Its own coefficients are not used.
        x: The training points, as the basis sees them.
        count: Of the points that a member of the batch is trained on.

    Attributes:
        num_used: Of each component's modes, the strongest. The weights of the others have no effect.
        length_bounds: Any constraint on the levels' length scales.
    """

    average: Tensor  # of the basis functions over the data
    gram: Tensor  # their products about that, summed over the data
    constant: Tensor  # the coefficients of one
    mean_levels: Tensor
    level_root: Tensor
    mean_amplitudes: Tensor
    length_scales: Tensor
    loadings: Tensor  # fields × components: which has which
    modes: Tensor  # components × B × B
    information: Tensor  # about each mode's weight, at an amplitude of one
    points: Tensor | None
    design: Tensor | None

    def __init__(self, basis: LinearField, layout: Layout, prior: KernelPrior, x: Tensor, count: int) -> None:
        super().__init__()
        self.names, self.count, self.basis, like = layout.names, count, basis, basis.coefficients.detach()
        self.length_bounds: LogInterval | None = None
        self._num_dims = layout.num_dims
        del basis.coefficients
        basis.register_buffer("coefficients", like)
        mean, root = (
            nn.functional.pad(moment, (0, 1))
            for moment in prior.level_distribution(layout.num_alphas - layout.num_dims)
        )
        design, components = basis.design(thinned(x, _SAMPLE)), prior.components
        centered, shape = design - design.mean(0), (len(components), design.shape[1])
        buffers = {
            "average": design.mean(0),
            "gram": centered.T @ centered * (count / len(design)),
            "constant": basis.constant_coefficients(),
            "mean_levels": mean,
            "level_root": LEVEL_STEP * root,
            "mean_amplitudes": like.new_tensor([component.mean_amplitude for component in components]),
            "length_scales": torch.zeros(len(components)),
            "loadings": torch.tensor([[name in component.fields for component in components] for name in self.names]),
            "modes": torch.zeros(*shape, shape[1]),
            "information": torch.zeros(shape),
        }
        for name, values in buffers.items():
            self.register_buffer(name, values.to(like))
        is_small = len(x) == count <= _MOST_REMEMBERED
        self.register_buffer("points", x.clone() if is_small else None, persistent=False)
        self.register_buffer("design", design if is_small else None, persistent=False)
        self.raw_levels = nn.Parameter(like.new_zeros(len(root)))
        self.raw_amplitudes = nn.Parameter(like.new_zeros(len(components)))
        self.weights = nn.Parameter(like.new_zeros(shape))
        self.restart(prior)

    @torch.no_grad()
    def restart(self, prior: KernelPrior) -> None:
        """Constant fields, at the means of the priors, with no more modes than the points can tell apart."""
        for parameter in self.parameters():
            parameter.zero_()
        self._set_modes(prior, [_LENGTH_SCALE] * len(prior.components))
        self.num_used = 1
        self.expect(self.count)

    @torch.no_grad()
    def expect(self, count: int) -> None:
        """Have the prior for so many points, if they are more. The fields stay as they are."""
        if count > self.count:
            self.gram, self.information = (tensor * (count / self.count) for tensor in (self.gram, self.information))
            self.count = count
        # A mode that was zero at all the first points may be as rough as any.
        known = int((self.information[0] > 1e-12 * self.information[0, -1]).sum())
        if (wanted := min(self.count // VALUES_PER_FUNCTION, known)) > self.num_used:
            self.weights.data[..., -wanted : -self.num_used], self.num_used = 0, wanted

    @property
    def used(self) -> slice:
        return slice(-self.num_used, None)

    def _set_modes(self, prior: KernelPrior, length_scales: list[float]) -> None:
        """The strongest come last."""
        constant, average, gram = self.constant.double(), self.average.double(), self.gram.double()
        distances, found = basis_distances(self.basis, prior.spreads, prior.on_sphere), {}
        for length_scale in set(length_scales):
            root = torch.linalg.cholesky(component_correlation(distances, length_scale, constant)[0])
            squares, axes = torch.linalg.eigh(root.T @ gram @ root)
            modes = (root @ axes).T
            found[length_scale] = modes - (modes @ average)[:, None] * constant, squares.clamp(min=0)
        self.length_scales.copy_(constant.new_tensor(length_scales))
        for number, (component, length_scale) in enumerate(zip(prior.components, length_scales, strict=True)):
            self.modes[number], squares = found[length_scale]
            self.information[number] = point_information(component, distances is None, self._num_dims == 1) * squares

    @property
    def amplitudes(self) -> Tensor:
        return self.mean_amplitudes * self.raw_amplitudes.exp()

    def levels(self) -> Tensor:
        """Of each field, over the data. That of the noise is zero."""
        return self.mean_levels + self._bounded_levels() @ self.level_root

    @torch.no_grad()
    def set_levels(self, rows: slice, levels: Tensor) -> None:
        """Before any constraint."""
        before = (self.mean_levels + self.raw_levels @ self.level_root)[..., rows]
        self.raw_levels.data[..., rows] += (levels - before) / self.level_root.diagonal()[rows]

    def _bounded_levels(self) -> Tensor:
        if self.length_bounds is None:
            return self.raw_levels
        radii = (self.mean_levels + self.raw_levels @ self.level_root)[..., None, : self._num_dims]
        moves = (-self.length_bounds.transform(-radii).log() - radii)[..., 0, :].to(radii.dtype)
        moves = moves / self.level_root.diagonal()[: self._num_dims]
        return self.raw_levels + nn.functional.pad(moves, (0, len(self.level_root) - self._num_dims))

    def coefficients(self, rows: slice = slice(None)) -> Tensor:
        """``... × fields × B``."""
        return self._through(functools.partial(_coefficients, rows, self.num_used))

    def forward(self, x: Tensor, rows: slice) -> Tensor:
        if self.points is not None and _are_same(x, self.points):
            return self._through(functools.partial(_values, rows, self.num_used), self.design)
        return self.basis.evaluate(x, self.coefficients(rows))

    def _through(self, formula: small.SmallFormula, *last: Any) -> Tensor:
        of_components = self.loadings, self.mean_amplitudes, self.modes
        constants = self.mean_levels, self.level_root, *of_components, self.constant, *last
        return small.evaluate(formula, (self._bounded_levels(), self.raw_amplitudes, self.weights), constants)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.count, self.num_used], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """A state from fewer points keeps its fields, under the prior for these."""
        count, (self.count, self.num_used) = self.count, map(int, state.tolist())
        self.expect(count)

    def make_room(self, state: dict[str, Tensor]) -> bool:
        """Take the sizes of a state that differs only as much as the number of points can make it. False if not."""
        tensors = {name: tensor for name, tensor in self.state_dict(keep_vars=True).items() if name in state}
        if _outline(state) != _outline(self.state_dict()):
            return False
        for name, tensor in tensors.items():
            if tensor.shape != state[name].shape:
                tensor.data, tensor.grad = tensor.new_zeros(state[name].shape), None
        return True

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        self.points = self.design = None  # The state may bring another basis.
        super()._load_from_state_dict(state_dict, prefix, *args)

    def map_batch(self, batch_shape: torch.Size, index: Any = ...) -> "WhiteFields":
        """A copy whose members are expanded to ``batch_shape`` and then indexed in it."""
        fields = copy.deepcopy(self)
        for name, member_ndim in ("raw_levels", 1), ("raw_amplitudes", 1), ("weights", 2), ("mean_levels", 1):
            getattr(fields, name).data = take_members(getattr(self, name), member_ndim, batch_shape, index)
        if self.basis.frames is not None:
            fields.basis.frames = take_members(self.basis.frames, 2, batch_shape, index)
        return fields

    @torch.no_grad()
    def as_coefficients(self, layout: Layout) -> Fields:
        """The same fields, with their coefficients as the parameters."""

        def field(coefficients: Tensor, varies: bool) -> LinearField:
            if not varies:
                return ConstantField(1, coefficients[:, 0])
            varying = copy.deepcopy(self.basis)
            varying.coefficients = nn.Parameter(coefficients.clone())
            return varying

        rows = self.coefficients().split([layout.num_alphas, 1, 1])
        return Fields(*map(field, rows, [True, layout.vary_variance, True]))

    @torch.no_grad()
    def adopt(self, fields: Fields, prior: KernelPrior) -> float:
        """Become these fields, with the amplitudes and length scales of their prior, and the likeliest raw parameters.

        Returns:
            The level of the noise field, which is the likelihood's to hold.
        """
        self._set_modes(prior, [component.length_scale for component in prior.components])
        self.num_used = len(self.constant)
        amplitudes, constant = (
            self.length_scales.new_tensor([component.amplitude for component in prior.components]),
            self.constant,
        )
        self.raw_amplitudes.copy_((amplitudes / self.mean_amplitudes).log())
        parts = [0 * constant[None] if field is None else field.coefficients for field in fields]
        target = torch.cat(
            [
                rows_of_field if rows_of_field.shape[1] == len(constant) else rows_of_field * constant
                for rows_of_field in parts
            ]
        )
        deviations, pulls = target - (target @ constant / constant.sum())[:, None] * constant, torch.zeros_like(target)
        for group in prior.groups(dict.fromkeys(self.names if fields.log_noise else self.names[:-1], self.basis)):
            rows = [self.names.index(name) for name in group.names]
            pulls[rows] = (group.precision @ deviations[rows].flatten()).view(len(rows), -1)
        self.weights.copy_(amplitudes[:, None] * torch.einsum("pjb,fp,fb->pj", self.modes, self.loadings, pulls))
        self.raw_levels.zero_()
        shortfalls = (target - self.coefficients()) @ constant / constant.sum()
        self.raw_levels.copy_(shortfalls[:-1] @ torch.linalg.pinv(self.level_root[:, :-1]))
        return float(shortfalls[-1])


def _outline(state: dict[str, Tensor]) -> dict[str, Any]:
    """What the batch, the columns and the kinds of field decide."""
    shapes = {name: state[name].shape for name in ("raw_amplitudes", "basis.center") if name in state}
    return shapes | {name: None for name in state if name.endswith(".knots")}


def _are_same(x: Tensor, points: Tensor) -> bool:
    is_like = (x.shape, x.dtype, x.device) == (points.shape, points.dtype, points.device)
    may_read = holds_data(x) and not (deferred.is_active() or torch.jit.is_tracing())
    return may_read and is_like and not x.requires_grad and x.equal(points)


def _coefficients(
    rows: slice, num_used: int, xp: Any, raw_levels: Array, raw_amplitudes: Array, weights: Array, mean_levels: Array,
    level_root: Array, loadings: Array, mean_amplitudes: Array, modes: Array, constant: Array,
) -> tuple[Array, small.PullBack]:  # fmt: skip
    mean_levels, level_root, loadings = mean_levels[..., rows], level_root[:, rows], loadings[rows]
    amplitudes = (mean_amplitudes * xp.exp(raw_amplitudes))[..., None]
    components = amplitudes * (weights[..., None, -num_used:] @ modes[:, -num_used:])[..., 0, :]

    def pull_back(cotangent: Array) -> tuple[Array, ...]:
        for_components = loadings.T @ cotangent
        for_weights = amplitudes * (modes @ for_components[..., None])[..., 0]
        for_weights[..., :-num_used] = 0
        return cotangent @ constant @ level_root.T, (for_components * components).sum(-1), for_weights

    return loadings @ components + (mean_levels + raw_levels @ level_root)[..., None] * constant, pull_back


def _values(rows: slice, num_used: int, xp: Any, *arrays: Array) -> tuple[Array, small.PullBack]:
    """The arguments of :func:`_coefficients` are followed by the design."""
    (coefficients, pull_back), design = _coefficients(rows, num_used, xp, *arrays[:-1]), arrays[-1]
    return design @ coefficients.swapaxes(-1, -2), lambda cotangent: pull_back(cotangent.swapaxes(-1, -2) @ design)


class Rows(nn.Module):
    """Some outputs of :class:`WhiteFields`, as a field. It does not own them."""

    def __init__(self, fields: WhiteFields, rows: slice) -> None:
        super().__init__()
        self._source, self.rows = (fields,), rows

    @property
    def coefficients(self) -> Tensor:
        return self._source[0].coefficients(self.rows)

    def forward(self, x: Tensor) -> Tensor:
        return self._source[0].forward(x, self.rows)
