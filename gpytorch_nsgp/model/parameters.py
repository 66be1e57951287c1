"""A model's free parameters as one vector."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fields.base import ConstantField, LinearField
from ..kernels.adaptive import AdaptiveKernel
from ..kernels.scales import Scale
from ..support.tensors import eye
from .gp import Model
from .likelihood import FieldNoise

Entry = tuple[Tensor, Any]  # a parameter, and the index of its part that is free


class Term(NamedTuple):
    """The coefficients of one field value, and their place in the vector."""

    name: str
    output: int  # a position in ``Model.field_values``
    field: LinearField
    span: slice

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @property
    def is_angle(self) -> bool:
        return self.name.startswith("angle")


def learnable(*modules: torch.nn.Module) -> list[Tensor]:
    return [parameter for module in modules for parameter in module.parameters() if parameter.requires_grad]


class Parameters:
    """The vector holds the fields' coefficients, with the noise last, then the slices that follow.

    These are ``shape`` for the correlations, ``scales`` for the further scales' levels and loadings, ``others`` for
    the rest of the covariance, and ``mean``. All but the loadings and those of the mean are logs or logits, so a change
    of units only shifts them.
    """

    def __init__(
        self,
        kernel: AdaptiveKernel,
        noise: FieldNoise,
        further: Sequence[Scale],
        others: list[Tensor],
        mean: list[Tensor],
    ) -> None:
        self.kernel, self.further = kernel, further
        layout, constant = kernel.layout, ConstantField(1).to(noise.raw_noise)
        fields: list[tuple[LinearField, Entry]] = [
            # The first coefficient of an additive field is its level, and that is all a rotation has.
            (constant, (kernel.anisotropy.coefficients, (row, slice(1))))
            if layout.is_rotated and row >= layout.num_dims
            else (kernel.anisotropy, (kernel.anisotropy.coefficients, row))
            for row in layout.free_alphas
        ]
        fields.append((kernel.log_variance, (kernel.log_variance.coefficients, 0)))
        fields.append(
            (noise.field, (noise.field.coefficients, 0)) if noise.field else (constant, (noise.raw_noise, ...))
        )
        shapes = learnable(kernel.correlation, *(scale.correlation for scale in further))
        numbers = [parameter for scale in further for parameter in (scale.level, scale.loadings)]
        groups = [[entry] for _, entry in fields] + [[(p, ...) for p in own] for own in (shapes, numbers, others, mean)]
        self._entries: list[Entry] = [entry for group in groups for entry in group]
        ends = list(itertools.accumulate((sum(p[index].numel() for p, index in group) for group in groups), initial=0))
        *spans, self.shape, self.scales, self.others, self.mean = itertools.starmap(slice, itertools.pairwise(ends))
        outputs, names = [*layout.free_alphas, layout.num_alphas, layout.num_alphas + 1], layout.names
        self.terms = [
            Term(names[k], k, field, span) for k, (field, _), span in zip(outputs, fields, spans, strict=True)
        ]
        self.size = ends[-1]
        # In the vector the noise field includes its level, like the others.
        self._offset = noise.raw_noise.new_zeros(self.size)
        if noise.field is not None:
            self._offset[spans[-1]] = noise.raw_noise.detach() * noise.field.constant_coefficients()

    @classmethod
    def of(cls, model: Model) -> "Parameters":
        others, mean = learnable(model.process), learnable(model.mean_module)
        return cls(model.covar_module, model.noise_model, list(model.scales), others, mean)

    def constants(self) -> Tensor:
        """A row for each field's constant function, and then one for each other parameter."""
        others = eye(self.size - self.terms[-1].span.stop, self._offset)
        return torch.block_diag(*(term.field.constant_coefficients()[None] for term in self.terms), others)

    def with_levels_apart(self, information: Tensor) -> Tensor:
        """The information if further scales follow only the fields' deviations, from that if they followed all."""
        if not self.further:
            return information
        constants, count = self.constants()[: len(self.terms) - 1, : len(information)], len(self.terms) - 1
        levels, kinds = constants / constants.sum(1, keepdim=True), [0] * (count - 1) + [1]
        moves = torch.cat([-scale.loadings[kinds, None] * levels for scale in self.further])
        rows = torch.arange(self.scales.start, self.scales.stop).view(-1, count + 2)[:, :count].flatten()
        information = information + information[:, rows] @ moves
        return information + moves.T @ information[rows]

    def _gather(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([tensor[index].flatten() for tensor, (_, index) in zip(tensors, self._entries, strict=True)])

    def get(self) -> Tensor:
        return self._gather([parameter.detach() for parameter, _ in self._entries]) + self._offset

    def set(self, vector: Tensor) -> None:
        targets = [parameter.data[index] for parameter, index in self._entries]
        for target, part in zip(targets, (vector - self._offset).split([t.numel() for t in targets]), strict=True):
            target.copy_(part.view_as(target))

    def gradient(self, value: Tensor) -> Tensor:
        tensors = [parameter for parameter, _ in self._entries]
        return self._gather(torch.autograd.grad(value, tensors, materialize_grads=True)).detach()

    def jacobian(self, values: Tensor) -> Tensor:
        """A row for each of some values that are cheap to differentiate."""
        tensors = list(dict.fromkeys(parameter for parameter, _ in self._entries))
        found = torch.autograd.grad(values, tensors, eye(len(values), values), allow_unused=True, is_grads_batched=True)
        slopes = {
            tensor: tensor.new_zeros(len(values), *tensor.shape) if own is None else own
            for tensor, own in zip(tensors, found, strict=True)
        }
        parts = [
            slopes[parameter][:, *index if isinstance(index, tuple) else [index]] for parameter, index in self._entries
        ]
        return torch.cat([part.reshape(len(values), -1) for part in parts], 1)


class Levels(Parameters):
    """The same, with each field held but for its level."""

    def __init__(self, whole: Parameters) -> None:
        self.kernel, self.further, self._whole, self._offset = whole.kernel, whole.further, whole, whole.get()
        self._constants, constant = whole.constants(), ConstantField(1).to(self._offset)
        self._offset = self._offset - self.get() @ self._constants
        self.terms = [term._replace(field=constant, span=slice(k, k + 1)) for k, term in enumerate(whole.terms)]
        self.size, held = len(self._constants), whole.size - len(self._constants)
        spans = whole.shape, whole.scales, whole.others, whole.mean
        self.shape, self.scales, self.others, self.mean = (slice(s.start - held, s.stop - held) for s in spans)

    @classmethod
    def of(cls, model: Model) -> "Levels":
        return cls(Parameters.of(model))

    def get(self) -> Tensor:
        return self._constants @ self._whole.get() / self._constants.sum(1)

    def set(self, vector: Tensor) -> None:
        self._whole.set(self._offset + vector @ self._constants)

    def gradient(self, value: Tensor) -> Tensor:
        return self._constants @ self._whole.gradient(value)

    def jacobian(self, values: Tensor) -> Tensor:
        return self._whole.jacobian(values) @ self._constants.T
