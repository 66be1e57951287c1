"""An adaptive kernel's fields as functions of white parameters, on which any optimiser does well.

    field = level + Σ amplitude · (weights @ modes),   weights ~ N(0, I),

over the patterns that the field has. The modes are those of a pattern's prior, and are orthogonal over the data.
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
from ..priors.levels import KernelPrior
from ..priors.patterns import basis_distances, pattern_correlation
from ..priors.white import point_information
from ..support import deferred
from ..support.tensors import holds_data, take_members, thinned
from .layout import VALUES_PER_FUNCTION, Fields, Layout

# Of every pattern, until ``fit_mll`` estimates it: the Occam term is too crude to. ``fit`` finds about 1.5 for weak
# patterns and 0.4 to 1 for strong ones.
_REACH = 1.0
_SAMPLE = 4096  # points, which the modes are orthogonal over
_MOST_REMEMBERED = 512  # training points, at which the basis is evaluated once and for all


class WhiteFields(gpytorch.Module):
    """The α's, log σ² and the log noise variance about its typical value, on one basis.

    Args:
        basis: Its own coefficients are not used.
        x: The training points, as the basis sees them.
        count: Of the points that a member of the batch is trained on.
    """

    average: Tensor  # of the basis functions over the data
    gram: Tensor  # their products about that, summed over the data
    constant: Tensor  # the coefficients of one
    mean_levels: Tensor
    level_root: Tensor
    mean_amplitudes: Tensor
    reaches: Tensor
    loadings: Tensor  # fields × patterns: which has which
    modes: Tensor  # patterns × B × B
    information: Tensor  # about each mode's weight, at an amplitude of one
    points: Tensor | None
    design: Tensor | None

    def __init__(self, basis: LinearField, layout: Layout, prior: KernelPrior, x: Tensor, count: int) -> None:
        super().__init__()
        self.names, self.count, self.basis, like = layout.names, count, basis, basis.coefficients.detach()
        del basis.coefficients
        basis.register_buffer("coefficients", like)
        mean, root = (
            nn.functional.pad(own, (0, 1)) for own in prior.level_distribution(layout.num_alphas - layout.num_dims)
        )
        design, patterns = basis.design(thinned(x, _SAMPLE)), prior.patterns
        centered, shape = design - design.mean(0), (len(patterns), design.shape[1])
        buffers = {
            "average": design.mean(0),
            "gram": centered.T @ centered * (count / len(design)),
            "constant": basis.constant_coefficients(),
            "mean_levels": mean,
            "level_root": root,
            "mean_amplitudes": like.new_tensor([pattern.mean_amplitude for pattern in patterns]),
            "reaches": torch.zeros(len(patterns)),
            "loadings": torch.tensor([[name in pattern.fields for pattern in patterns] for name in self.names]),
            "modes": torch.zeros(*shape, shape[1]),
            "information": torch.zeros(shape),
        }
        for name, values in buffers.items():
            self.register_buffer(name, values.to(like))
        is_small = len(x) == count <= _MOST_REMEMBERED
        self.register_buffer("points", x.clone() if is_small else None, persistent=False)
        self.register_buffer("design", design if is_small else None, persistent=False)
        self.raw_levels = nn.Parameter(like.new_zeros(len(root)))
        self.raw_amplitudes = nn.Parameter(like.new_zeros(len(patterns)))
        self.weights = nn.Parameter(like.new_zeros(shape))
        self.restart(prior)

    @torch.no_grad()
    def restart(self, prior: KernelPrior) -> None:
        """Constant fields, at the means of the priors, with no more modes than the points can tell apart."""
        for parameter in self.parameters():
            parameter.zero_()
        self._set_modes(prior, [_REACH] * len(prior.patterns))
        unused = slice(-max(1, self.count // VALUES_PER_FUNCTION))
        self.modes[:, unused], self.information[:, unused] = 0, 0

    def _set_modes(self, prior: KernelPrior, reaches: list[float]) -> None:
        """The strongest come last."""
        constant, average, gram = self.constant.double(), self.average.double(), self.gram.double()
        distances, found = basis_distances(self.basis, prior.spreads, prior.on_sphere), {}
        for reach in set(reaches):
            root = torch.linalg.cholesky(pattern_correlation(distances, reach, constant)[0])
            squares, axes = torch.linalg.eigh(root.T @ gram @ root)
            modes = (root @ axes).T
            found[reach] = modes - (modes @ average)[:, None] * constant, squares.clamp(min=0)
        self.reaches.copy_(constant.new_tensor(reaches))
        for number, (pattern, reach) in enumerate(zip(prior.patterns, reaches, strict=True)):
            self.modes[number], squares = found[reach]
            self.information[number] = point_information(pattern, is_additive=distances is None) * squares

    @property
    def amplitudes(self) -> Tensor:
        return self.mean_amplitudes * self.raw_amplitudes.exp()

    def coefficients(self, rows: slice = slice(None)) -> Tensor:
        """``... × fields × B``."""
        return self._through(functools.partial(_coefficients, rows))

    def forward(self, x: Tensor, rows: slice) -> Tensor:
        if self.points is not None and _are_same(x, self.points):
            return self._through(functools.partial(_values, rows), self.design)
        return self.basis.evaluate(x, self.coefficients(rows))

    def _through(self, formula: small.SmallFormula, *last: Any) -> Tensor:
        constants = self.mean_levels, self.level_root, self.loadings, self.mean_amplitudes, self.modes, self.constant
        return small.evaluate(formula, (self.raw_levels, self.raw_amplitudes, self.weights), constants + last)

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
            own = copy.deepcopy(self.basis)
            own.coefficients = nn.Parameter(coefficients.clone())
            return own

        rows = self.coefficients().split([layout.num_alphas, 1, 1])
        return Fields(*map(field, rows, [True, layout.vary_variance, True]))

    @torch.no_grad()
    def adopt(self, fields: Fields, prior: KernelPrior) -> float:
        """Become these fields, with the amplitudes and reaches of their prior, and the likeliest raw parameters.

        Returns:
            The level of the noise field, which is the likelihood's to hold.
        """
        self._set_modes(prior, [pattern.reach for pattern in prior.patterns])
        amplitudes, constant = self.reaches.new_tensor([pattern.amplitude for pattern in prior.patterns]), self.constant
        self.raw_amplitudes.copy_((amplitudes / self.mean_amplitudes).log())
        parts = [0 * constant[None] if own is None else own.coefficients for own in fields]
        target = torch.cat([own if own.shape[1] == len(constant) else own * constant for own in parts])
        deviations, pulls = target - (target @ constant / constant.sum())[:, None] * constant, torch.zeros_like(target)
        for group in prior.groups(dict.fromkeys(self.names if fields.log_noise else self.names[:-1], self.basis)):
            rows = [self.names.index(name) for name in group.names]
            pulls[rows] = (group.precision @ deviations[rows].flatten()).view(len(rows), -1)
        self.weights.copy_(amplitudes[:, None] * torch.einsum("pjb,fp,fb->pj", self.modes, self.loadings, pulls))
        self.raw_levels.zero_()
        shortfalls = (target - self.coefficients()) @ constant / constant.sum()
        self.raw_levels.copy_(shortfalls[:-1] @ torch.linalg.pinv(self.level_root[:, :-1]))
        return float(shortfalls[-1])


def _are_same(x: Tensor, points: Tensor) -> bool:
    is_like = (x.shape, x.dtype, x.device) == (points.shape, points.dtype, points.device)
    return is_like and not x.requires_grad and holds_data(x) and not deferred.is_active() and x.equal(points)


def _coefficients(
    rows: slice, xp: Any, raw_levels: Array, raw_amplitudes: Array, weights: Array, mean_levels: Array,
    level_root: Array, loadings: Array, mean_amplitudes: Array, modes: Array, constant: Array,
) -> tuple[Array, small.PullBack]:  # fmt: skip
    mean_levels, level_root, loadings = mean_levels[..., rows], level_root[:, rows], loadings[rows]
    amplitudes = (mean_amplitudes * xp.exp(raw_amplitudes))[..., None]
    patterns = amplitudes * (weights[..., None, :] @ modes)[..., 0, :]

    def pull_back(cotangent: Array) -> tuple[Array, ...]:
        for_patterns = loadings.T @ cotangent
        for_weights = amplitudes * (modes @ for_patterns[..., None])[..., 0]
        return cotangent @ constant @ level_root.T, (for_patterns * patterns).sum(-1), for_weights

    return loadings @ patterns + (mean_levels + raw_levels @ level_root)[..., None] * constant, pull_back


def _values(rows: slice, xp: Any, *arrays: Array) -> tuple[Array, small.PullBack]:
    """The arguments of :func:`_coefficients` are followed by the design."""
    (coefficients, pull_back), design = _coefficients(rows, xp, *arrays[:-1]), arrays[-1]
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
