"""An adaptive kernel's fields as functions of white parameters, on which any optimiser does well.

    field = level + Σ amplitude · (weights @ modes),   weights ~ N(0, I),

over the patterns that the field has. The modes are those of a pattern's prior, and are orthogonal over the data.

The joint mode of weights and amplitudes would overfit. So the amplitudes pay an *Occam term*, which stands for the
determinant in the Laplace approximation of their evidence: ½ Σⱼ log(1 + amplitude² κ ‖modeⱼ‖²), where κ is the
information in one point. It needs no pass over the data, and the loss stays deterministic.
"""

import copy
import math
import os
from typing import Any, ClassVar

import gpytorch
import torch
from gpytorch.priors import Prior
from torch import Tensor, nn

from ..fields.base import ConstantField, LinearField
from ..priors.levels import KernelPrior
from ..priors.patterns import amplitude_cost, basis_distances, kind_of, pattern_correlation
from ..support.tensors import take_members, thinned
from .layout import Fields, Layout

C = dict(
    reach=1.0,
    ka=8.0,
    kv=1.0,
    kn=0.5,
    ks=0.5,
    wall=0.5,
    wall0=0.0,
    ceil=0.5,
    top=1.0,
    noise0=0.1,
    l0=0.0,
    kr=1.0,
    gain=1.0,
    a0=0.0,
) | eval(f"dict({os.environ.get('C', '')})")

_SAMPLE = 4096  # points, which the modes are orthogonal over


class WhiteFields(gpytorch.Module):
    """The α's, log σ² and the log noise variance about its typical value, on one basis.

    Args:
        basis: Its own coefficients are not used.
        x: Points of the data, as the basis sees them.
        count: Of the points that a member of the batch is trained on.
    """

    average: Tensor  # of the basis functions over the data
    gram: Tensor  # their products about that, summed over the data
    reaches: Tensor
    mean_levels: Tensor
    level_root: Tensor
    mean_amplitudes: Tensor
    modes: Tensor
    information: Tensor
    loadings: Tensor
    constant: Tensor

    def __init__(self, basis: LinearField, layout: Layout, prior: KernelPrior, x: Tensor, count: int) -> None:
        super().__init__()
        self.names, self.basis = layout.names, basis
        coefficients = basis.coefficients.detach()
        del basis.coefficients
        basis.register_buffer("coefficients", coefficients)
        mean, root = (nn.functional.pad(own, (0, 1)) for own in prior.level_distribution(math.comb(layout.num_dims, 2)))
        patterns, size = prior.patterns, coefficients.shape[-1]
        design = basis.design(thinned(x, _SAMPLE))
        centered = design - design.mean(0)
        buffers = {
            "average": design.mean(0),
            "gram": centered.T @ centered * (count / len(design)),
            "reaches": torch.zeros(len(patterns)),
            "mean_levels": mean,
            "level_root": root,
            "mean_amplitudes": [pattern.mean_amplitude for pattern in patterns],
            "loadings": [[name in pattern.fields for pattern in patterns] for name in self.names],
            "constant": basis.constant_coefficients(),
            "modes": torch.zeros(len(patterns), size, size),
            "information": torch.zeros(len(patterns), size),
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.as_tensor(values).to(coefficients))
        self.raw_levels = nn.Parameter(coefficients.new_zeros(len(root)))
        self.raw_amplitudes = nn.Parameter(coefficients.new_zeros(len(patterns)))
        self.weights = nn.Parameter(coefficients.new_zeros(len(patterns), size))
        self.restart(prior)

    @torch.no_grad()
    def restart(self, prior: KernelPrior) -> None:
        """Constant fields, at the means of the priors."""
        for parameter in self.parameters():
            parameter.zero_()
        self._set_modes(prior, [C["reach"]] * len(prior.patterns))

    def _set_modes(self, prior: KernelPrior, reaches: list[float]) -> None:
        constant, average, gram = self.constant.double(), self.average.double(), self.gram.double()
        distances, found = basis_distances(self.basis, prior.spreads, prior.on_sphere), {}
        self.reaches.copy_(constant.new_tensor(reaches))
        for reach in set(reaches):
            root = torch.linalg.cholesky(pattern_correlation(distances, reach, constant)[0])
            squares, axes = torch.linalg.eigh(root.T @ gram @ root)
            modes = (root @ axes).T
            found[reach] = modes - (modes @ average)[:, None] * constant, squares.clamp(min=0)
        for number, (pattern, reach) in enumerate(zip(prior.patterns, reaches, strict=True)):
            modes, squares = found[reach]
            per_point = {
                "log radius": C["ka"],
                "angle": C["ka"],
                "range": C["kr"] * C["ka"] * len(pattern.fields),
                "log variance": C["kv"],
                "log noise": C["kn"],
                "scale": C["ks"],
            }
            self.modes[number], self.information[number] = modes, per_point[kind_of(pattern.name)] * squares

    @property
    def amplitudes(self) -> Tensor:
        return self.mean_amplitudes * self.raw_amplitudes.exp()

    def levels(self) -> Tensor:
        return self.mean_levels + self.raw_levels @ self.level_root

    def _deviations(self) -> Tensor:
        patterns = (self.weights.unsqueeze(-2) @ self.modes).squeeze(-2)
        return self.loadings * self.amplitudes.unsqueeze(-2) @ patterns

    def coefficients(self) -> Tensor:
        """``... × fields × B``."""
        return torch.addcmul(self._deviations(), self.levels().unsqueeze(-1), self.constant)

    def forward(self, x: Tensor, rows: slice) -> Tensor:
        return self.basis.evaluate(x, self.coefficients()[..., rows, :])

    def map_batch(self, batch_shape: torch.Size, index: Any = ...) -> "WhiteFields":
        """A copy whose members are expanded to ``batch_shape`` and then indexed in it."""
        fields = copy.deepcopy(self)
        for name, member_ndim in ("raw_levels", 1), ("raw_amplitudes", 1), ("weights", 2), ("mean_levels", 1):
            getattr(fields, name).data = take_members(getattr(self, name), member_ndim, batch_shape, index)
        if self.basis.frames is not None:
            fields.basis.frames = take_members(self.basis.frames, 2, batch_shape, index)
        return fields

    @torch.no_grad()
    def set_levels(self, levels: Tensor) -> None:
        """To these of the α's and log σ², with the shortest raw parameters."""
        inverse = torch.linalg.pinv(self.level_root[:, :-1].double())
        self.raw_levels.copy_((levels - self.mean_levels[..., :-1]).double() @ inverse)

    @torch.no_grad()
    def as_coefficients(self, layout: Layout) -> Fields:
        """The same fields, with their coefficients as the parameters."""

        def field(coefficients: Tensor, varies: bool) -> LinearField:
            if not varies:
                return ConstantField(1, self.levels()[-2:-1])
            own = copy.deepcopy(self.basis)
            own.coefficients = nn.Parameter(coefficients.clone())
            return own

        rows = self.coefficients().split([layout.num_alphas, 1, 1])
        return Fields(*map(field, rows, [True, layout.vary_variance, True]))

    @torch.no_grad()
    def adopt(self, fields: Fields, prior: KernelPrior) -> float:
        """Become these fields, with the amplitudes and reaches of their prior, and the likeliest weights.

        Returns:
            The level of the noise field, which these fields do not hold.
        """
        self._set_modes(prior, [pattern.reach for pattern in prior.patterns])
        amplitudes = self.mean_amplitudes.new_tensor([pattern.amplitude for pattern in prior.patterns])
        self.raw_amplitudes.copy_((amplitudes / self.mean_amplitudes).log())
        constant = self.constant.double()
        parts = [constant[None] * 0 if own is None else own.coefficients.double() for own in fields]
        target = torch.cat([own if own.shape[1] == len(constant) else own * constant for own in parts])
        pulls = torch.zeros_like(target)
        for group in prior.groups(dict.fromkeys(self.names if fields.log_noise else self.names[:-1], self.basis)):
            rows = [self.names.index(name) for name in group.names]
            deviations = target[rows] - (target[rows] @ constant / constant.sum())[:, None] * constant
            pulls[rows] = (group.precision @ deviations.flatten()).view(len(rows), -1)
        by_pattern = amplitudes[:, None] * (self.loadings.double().T @ pulls)
        self.weights.copy_((self.modes.double() @ by_pattern[..., None])[..., 0])
        levels = (target - self._deviations()) @ constant / constant.sum()
        self.set_levels(levels[:-1])
        return float(levels[-1])


class Rows(nn.Module):
    """Some outputs of :class:`WhiteFields`, as a field. It does not own them."""

    def __init__(self, fields: WhiteFields, rows: slice) -> None:
        super().__init__()
        self._source, self.rows = (fields,), rows

    @property
    def coefficients(self) -> Tensor:
        return self._source[0].coefficients()[..., self.rows, :]

    def forward(self, x: Tensor) -> Tensor:
        return self._source[0](x, self.rows)


class WhitePrior(Prior):
    """Of a vector that has the raw amplitudes of :class:`WhiteFields`, its raw levels, and other white numbers."""

    arg_constraints: ClassVar[dict[str, object]] = {}
    support = torch.distributions.constraints.real_vector
    has_rsample = True

    def __init__(self, fields: WhiteFields, num_dims: int, size: int) -> None:
        nn.Module.__init__(self)
        torch.distributions.Distribution.__init__(self, event_shape=torch.Size([size]), validate_args=False)
        self._source, self._transform = (fields,), None
        root = fields.level_root
        limits = torch.stack([-root[:, :num_dims].mean(1) / C["wall"], root[:, -2] / C["ceil"]], 1)
        offsets = root.new_tensor([(-math.log(2) - math.log(num_dims) / 2 - C["wall0"]) / C["wall"], 0.0])
        self.register_buffer("limits", limits, persistent=False)
        self.register_buffer("offsets", offsets, persistent=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "WhitePrior":
        """GPyTorch asks for the shape of the vector, which a draw has already."""
        return self

    def log_prob(self, vector: Tensor) -> Tensor:
        (fields,) = self._source
        count = len(fields.mean_amplitudes)
        raw_amplitudes, white = vector.split([count, vector.shape[-1] - count], -1)
        amplitudes = fields.mean_amplitudes * raw_amplitudes.exp()
        excess = (white[..., : len(self.limits)] @ self.limits + self.offsets).relu()
        occam = (amplitudes.square().unsqueeze(-1) * fields.information).log1p().flatten(-2)
        of_amplitudes = (raw_amplitudes - amplitude_cost(amplitudes / C["top"], fields.mean_amplitudes / C["top"])).sum(
            -1
        )
        return of_amplitudes - torch.cat([white.square(), excess.square(), occam], -1).sum(-1) / 2

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        (fields,) = self._source
        count, draws = len(fields.mean_amplitudes), fields.weights.new_empty(*sample_shape, *self.event_shape).normal_()
        draws[..., :count] = draws[..., :count].exponential_().log()
        return draws
