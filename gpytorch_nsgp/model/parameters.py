"""A model's free parameters as one vector."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fields.base import ConstantField, LinearField
from ..kernels.coefficients import CoefficientKernel
from ..likelihoods.gaussian import FieldNoise
from ..support.tensors import eye

Entry = tuple[Tensor, Any]  # a parameter, and the index of its part that is free


class FieldSpan(NamedTuple):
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


class Parameters:
    """The vector holds the fields' coefficients, with the noise last, then the slices that follow.

    These are ``shapes`` for the correlations, ``numbers`` for the further terms' covariances, ``others`` for whatever
    else the density depends on, and ``mean`` for the shared terms' coefficients.
    """

    def __init__(
        self,
        kernel: CoefficientKernel,
        noise: FieldNoise,
        shapes: list[Tensor],
        numbers: list[Tensor],
        others: list[Tensor],
        mean: list[Tensor],
    ) -> None:
        self.kernel = kernel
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
        groups = [[entry] for _, entry in fields] + [
            [(p, ...) for p in group] for group in (shapes, numbers, others, mean)
        ]
        self._entries: list[Entry] = [entry for group in groups for entry in group]
        ends = list(itertools.accumulate((sum(p[index].numel() for p, index in group) for group in groups), initial=0))
        *spans, self.shapes, self.numbers, self.others, self.mean = itertools.starmap(slice, itertools.pairwise(ends))
        outputs, names = [*layout.free_alphas, layout.num_alphas, layout.num_alphas + 1], layout.names
        self.fields = [
            FieldSpan(names[k], k, field, span) for k, (field, _), span in zip(outputs, fields, spans, strict=True)
        ]
        self.size = ends[-1]
        # In the vector the noise field includes its level, like the others.
        self._offset = noise.raw_noise.new_zeros(self.size)
        if noise.field is not None:
            self._offset[spans[-1]] = noise.raw_noise.detach() * noise.field.constant_coefficients()

    @property
    def has_fields(self) -> bool:
        return any(field.size > 1 for field in self.fields)

    def constants(self) -> Tensor:
        """A row for each field's constant function, and then one for each other parameter."""
        others = eye(self.size - self.fields[-1].span.stop, self._offset)
        return torch.block_diag(*(each.field.constant_coefficients()[None] for each in self.fields), others)

    def widened(self, offsets: Tensor, fewer: "Parameters") -> Tensor:
        """Rows of a model's offsets, for the same with further terms, which they leave as they are."""
        spans = (fewer.shapes, self.shapes), (fewer.numbers, self.numbers), (fewer.others, self.others)
        result = offsets.new_zeros(len(offsets), self.size)
        result[:, : self.shapes.start] = offsets[:, : self.shapes.start]
        for old, new in spans:
            result[:, new.start : new.start + old.stop - old.start] = offsets[:, old]
        return result

    def _gather(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([tensor[index].flatten() for tensor, (_, index) in zip(tensors, self._entries, strict=True)])

    def get(self) -> Tensor:
        return self._gather([parameter.detach() for parameter, _ in self._entries]) + self._offset

    def set(self, vector: Tensor) -> None:
        targets = [parameter.data[index] for parameter, index in self._entries]
        for target, values in zip(targets, (vector - self._offset).split([t.numel() for t in targets]), strict=True):
            target.copy_(values.view_as(target))

    def gradient(self, value: Tensor) -> Tensor:
        tensors = [parameter for parameter, _ in self._entries]
        return self._gather(torch.autograd.grad(value, tensors, materialize_grads=True)).detach()

    def jacobian(self, values: Tensor) -> Tensor:
        """A row for each of some values that are cheap to differentiate."""
        tensors = list(dict.fromkeys(parameter for parameter, _ in self._entries))
        found = torch.autograd.grad(values, tensors, eye(len(values), values), allow_unused=True, is_grads_batched=True)
        slopes = {
            tensor: tensor.new_zeros(len(values), *tensor.shape) if slope is None else slope
            for tensor, slope in zip(tensors, found, strict=True)
        }
        blocks = [
            slopes[parameter][:, *index if isinstance(index, tuple) else [index]] for parameter, index in self._entries
        ]
        return torch.cat([block.reshape(len(values), -1) for block in blocks], 1)


class Levels(Parameters):
    """The same, with each field held but for its level."""

    def __init__(self, whole: Parameters) -> None:
        self.kernel, self._whole, self._offset = whole.kernel, whole, whole.get()
        self._constants, constant = whole.constants(), ConstantField(1).to(self._offset)
        self._offset = self._offset - self.get() @ self._constants
        self.fields = [each._replace(field=constant, span=slice(k, k + 1)) for k, each in enumerate(whole.fields)]
        self.size, held = len(self._constants), whole.size - len(self._constants)
        spans = whole.shapes, whole.numbers, whole.others, whole.mean
        self.shapes, self.numbers, self.others, self.mean = (slice(s.start - held, s.stop - held) for s in spans)

    def get(self) -> Tensor:
        return self._constants @ self._whole.get() / self._constants.sum(1)

    def set(self, vector: Tensor) -> None:
        self._whole.set(self._offset + vector @ self._constants)

    def gradient(self, value: Tensor) -> Tensor:
        return self._constants @ self._whole.gradient(value)

    def jacobian(self, values: Tensor) -> Tensor:
        return self._whole.jacobian(values) @ self._constants.T
