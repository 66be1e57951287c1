"""What the package's own fields share: they are linear in their coefficients."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

from ..support.arguments import check_count
from ..support.inputs import ArrayLike
from ..support.tensors import eye, take_members


class Geometric(gpytorch.Module):
    """A module whose buffers are positions, and so stay in float64 when the model is cast.

    In float32, knots given in epoch seconds or UTM metres would move or coincide.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        buffers = {name: b for name, b in self._buffers.items() if b is not None and b.dtype == torch.float64}
        super()._apply(fn, recurse)
        for name, buffer in buffers.items():
            if self._buffers[name].dtype != torch.float64:
                self._buffers[name] = buffer.to(self._buffers[name].device)
        return self


class LinearField(Geometric):
    """``f(x) = design(x) @ coefficients.mT``, with coefficients ``... × k × B``.

    Args:
        num_outputs: k.
        num_coefficients: B.
        columns: The input columns that the field reads.
        batch_shape: Gives each member of a batch its own coefficients.

    Attributes:
        frames: ``... × 2 × len(columns)``, if members of a batch have points of their own: the factor and the shift
            that lay each member's columns onto the basis.
    """

    frames: Tensor | None

    def __init__(
        self, num_outputs: int, num_coefficients: int, columns: Sequence[int], batch_shape: Sequence[int] = ()
    ) -> None:
        super().__init__()
        check_count(num_outputs, "num_outputs")
        self.columns = [int(column) for column in columns]
        self.coefficients = nn.Parameter(torch.zeros(*batch_shape, num_outputs, num_coefficients))
        self.register_buffer("frames", None)

    @property
    def batch_shape(self) -> torch.Size:
        return self.coefficients.shape[:-2]

    def design(self, x: Tensor) -> Tensor:
        """The basis functions at ``x``, ``... × n × B``, in float64."""
        raise NotImplementedError

    def has_basis_of(self, other: nn.Module | None) -> bool:
        """Whether both are known to have the same design."""
        return other is self

    def weighted_design(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Like :meth:`local_design`, with its ``... × m × used`` multiplied by weights ``... × k × m``."""
        used, design = self.local_design(x)
        return used, weights @ design

    def local_design(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The indices of the basis functions that may be other than zero at ``x``, and those columns."""
        return torch.arange(self.coefficients.shape[-1], device=x.device), self.design(x)

    def constant_coefficients(self) -> Tensor:
        """The B coefficients of the function that is one everywhere."""
        return self.coefficients.new_ones(self.coefficients.shape[-1])

    def levels(self) -> Tensor:
        """Each output's mean coefficient, among those that make up a constant."""
        constant = self.constant_coefficients()
        return self.coefficients @ constant / constant.sum()

    def roughness_matrix(self) -> Tensor:
        """S, ``B × B``, such that cᵀSc measures roughness and vanishes for constants."""
        size = self.coefficients.shape[-1]
        return torch.zeros(size, size, dtype=torch.float64, device=self.coefficients.device)

    def penalty_matrix(self, weight: float, shrinkage: float) -> Tensor:
        """The matrix of ``weight`` times the roughness plus ``shrinkage`` times the squares about the level."""
        level = self.constant_coefficients().double()
        return weight * self.roughness_matrix() + shrinkage * (
            eye(len(level), level) - level.outer(level) / level.sum()
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.evaluate(x, self.coefficients)

    def evaluate(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """With other coefficients, for any number of outputs. Finding the basis takes most of the time."""
        dtype = torch.promote_types(x.dtype, coefficients.dtype)
        return self.design(x).to(dtype) @ coefficients.to(dtype).mT

    def set_constant(self, values: ArrayLike) -> Self:
        """Make the field equal to ``values`` (``... × k``) everywhere."""
        values = torch.as_tensor(values, dtype=self.coefficients.dtype, device=self.coefficients.device)
        with torch.no_grad():
            self.coefficients.copy_(values[..., None] * self.constant_coefficients())
        return self

    def regress(self, x: Tensor, values: Tensor, smoothing: float = 1e-6) -> Self:
        """Fit the coefficients to ``values`` (``n × k``) at ``x`` by lightly penalised least squares."""
        self.coefficients.data.copy_(self.least_squares(x, values, smoothing))
        return self

    @torch.no_grad()
    def least_squares(self, x: Tensor, values: Tensor, smoothing: float) -> Tensor:
        """Those coefficients, for any number of outputs."""
        design = self.design(x)
        gram, roughness = design.T @ design, self.roughness_matrix()
        gram = gram + roughness * (smoothing * gram.trace() / roughness.trace().clamp(min=1e-300))
        return torch.linalg.solve(gram, design.T @ values.double()).T

    def set_prior(self, prior: gpytorch.priors.Prior) -> Self:
        """Put a GPyTorch prior on the coefficients, for MAP estimation."""
        if hasattr(prior, "attach"):
            prior.attach(self.coefficients)
        self.register_prior("coefficients_prior", prior, _get_coefficients, _set_coefficients)
        return self

    def map_batch(self, batch_shape: torch.Size, index: Any = ...) -> Self:
        """A copy whose coefficients are expanded to ``batch_shape`` and then indexed in it."""
        field = copy.deepcopy(self)
        field.coefficients.data = take_members(self.coefficients, 2, batch_shape, index)
        if self.frames is not None:
            field.frames = take_members(self.frames, 2, batch_shape, index)
            if hasattr(prior := getattr(field, "coefficients_prior", None), "take_members"):
                prior.take_members(batch_shape, index)  # type: ignore[union-attr]
        return field

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if f"{prefix}coefficients" in state_dict:  # Only the state tells whether its members had points of their own.
            stored = state_dict.get(f"{prefix}frames")
            self.frames = None if stored is None else stored.to(self.coefficients.device, copy=True)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def select_columns(self, x: Tensor) -> Tensor:
        if max(self.columns) >= x.shape[-1]:
            raise ValueError(
                f"{type(self).__name__} reads column {max(self.columns)} of x, which has only {x.shape[-1]}: "
                "pass the coordinates followed by the covariates."
            )
        # A list for an index would be copied to the device, and that waits for it.
        is_all = self.columns == [*range(x.shape[-1])]
        selected = (x if is_all else torch.stack([x[..., column] for column in self.columns], -1)).double()
        return selected if self.frames is None else selected * self.frames[..., :1, :] + self.frames[..., 1:, :]


# Named functions, since a module that holds a lambda cannot be pickled.
def _get_coefficients(field: LinearField) -> Tensor:
    return field.coefficients


def _set_coefficients(field: LinearField, value: Tensor) -> None:
    field.initialize(coefficients=value)


class ConstantField(LinearField):
    """The same k values everywhere.

    Args:
        num_outputs: k.
        value: Starting values, ``k`` or one number. A tensor also gives the dtype and device.
        batch_shape: Gives each member of a batch its own values.
    """

    def __init__(self, num_outputs: int, value: ArrayLike = 0.0, batch_shape: Sequence[int] = ()) -> None:
        super().__init__(num_outputs, 1, (), batch_shape)
        if isinstance(value, Tensor) and value.is_floating_point():
            self.to(value)
        self.set_constant(value)

    def design(self, x: Tensor) -> Tensor:
        return x.new_ones(*x.shape[:-1], 1, dtype=torch.float64)

    def forward(self, x: Tensor) -> Tensor:
        shape = np.broadcast_shapes(x.shape[:-2], self.batch_shape)
        return self.coefficients.mT.expand(*shape, x.shape[-2], -1)
