"""A model's free parameters as one vector."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fields.base import ConstantField, LinearField
from ..kernels.coefficients import CoefficientKernel
from ..likelihoods.gaussian import FieldNoise
from ..support.tensors import eye

Entry = tuple[Tensor, Any]  # a parameter, and the index of its part that is free


class FieldSpan(NamedTuple):
    """The coefficients of one field value, and their place in the vector.

    Attributes:
        axes: If the vector has only some directions of the coefficients: an orthonormal row for each.
    """

    name: str
    output: int  # a position in ``Model.field_values``
    field: LinearField
    span: slice
    axes: Tensor | None = None

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start

    @property
    def constant(self) -> Tensor:
        """The function that is one everywhere."""
        coefficients = self.field.constant_coefficients()
        return coefficients if self.axes is None else self.axes @ coefficients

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

    @property
    def whole(self) -> "Parameters":
        """Those of which it is a :class:`Subspace`, or itself."""
        return self

    def to_whole(self, moves: Tensor) -> Tensor:
        return moves

    def from_whole(self, move: Tensor) -> Tensor:
        return move

    def constants(self) -> Tensor:
        """A row for each field's constant function, and then one for each other parameter."""
        others = eye(self.size - self.fields[-1].span.stop, self._offset)
        return torch.block_diag(*(each.constant[None] for each in self.fields), others)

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
        return self._gradient(value, retain_graph=False)

    def _gradient(self, value: Tensor, retain_graph: bool) -> Tensor:
        tensors = [parameter for parameter, _ in self._entries]
        return self._gather(
            torch.autograd.grad(value, tensors, retain_graph=retain_graph, materialize_grads=True)
        ).detach()

    def jacobian(self, vectors: Sequence[Tensor]) -> Tensor:
        """A row for each entry of some vectors that are cheap to differentiate.

        A batch of cotangents would be no quicker, and has PyTorch import SymPy, which takes longer than a small fit.
        """
        values = [value for vector in vectors for value in vector.flatten()]
        none = torch.zeros_like(self._offset)
        return torch.stack([self._gradient(value, True) if value.requires_grad else none for value in values])


class Subspace(Parameters):
    """The same, with each field held but for some directions.

    Args:
        fields: Those of ``parent``, with their new sizes.
        rows: For each, its directions among the parent's coefficients. They are orthogonal.
    """

    def __init__(self, parent: Parameters, fields: list[FieldSpan], rows: list[Tensor]) -> None:
        self.kernel, self._parent, vector = parent.kernel, parent, parent.get()
        self._rows = torch.block_diag(*rows, eye(parent.size - parent.shapes.start, vector))
        self._norms, ends = self._rows.square().sum(1), itertools.accumulate(map(len, rows), initial=0)
        spans = itertools.starmap(slice, itertools.pairwise(ends))
        self.fields = [each._replace(span=span) for each, span in zip(fields, spans, strict=True)]
        self.size, held = len(self._rows), parent.size - len(self._rows)
        others = parent.shapes, parent.numbers, parent.others, parent.mean
        self.shapes, self.numbers, self.others, self.mean = (slice(s.start - held, s.stop - held) for s in others)
        self._offset = vector - self.get() @ self._rows

    @classmethod
    def of_levels(cls, parent: Parameters) -> "Subspace":
        constant = ConstantField(1).to(parent.get())
        fields = [each._replace(field=constant, axes=None) for each in parent.fields]
        return cls(parent, fields, [each.constant[None] for each in parent.fields])

    @classmethod
    def along(cls, parent: Parameters, axes: Mapping[str, Tensor]) -> "Subspace":
        """The named fields lose what they have in other directions."""
        fields, vector = [each._replace(axes=axes.get(each.name)) for each in parent.fields], parent.get()
        subspace = cls(parent, fields, [eye(each.size, vector) if each.axes is None else each.axes for each in fields])
        subspace._offset.zero_()
        subspace.set(subspace.get())
        return subspace

    @property
    def whole(self) -> Parameters:
        return self._parent.whole

    def to_whole(self, moves: Tensor) -> Tensor:
        return self._parent.to_whole(moves @ self._rows)

    def from_whole(self, move: Tensor) -> Tensor:
        return self._rows @ self._parent.from_whole(move) / self._norms

    def get(self) -> Tensor:
        return self._rows @ self._parent.get() / self._norms

    def set(self, vector: Tensor) -> None:
        self._parent.set(self._offset + vector @ self._rows)

    def gradient(self, value: Tensor) -> Tensor:
        return self._rows @ self._parent.gradient(value)

    def jacobian(self, vectors: Sequence[Tensor]) -> Tensor:
        return self._parent.jacobian(vectors) @ self._rows.T
