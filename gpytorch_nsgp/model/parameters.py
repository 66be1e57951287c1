"""A model's free parameters as one vector."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..fields.base import ConstantField, LinearField
from ..support.tensors import eye
from .gp import Model
from .options import Options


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


def _learnable(*modules: torch.nn.Module) -> list[tuple[Any, Any]]:
    return [(p, slice(None)) for module in modules for p in module.parameters() if p.requires_grad]


class Parameters:
    """The vector holds the fields' coefficients, with the noise last, then the slices that follow.

    These are ``shape`` for the correlations, ``scales`` for the further scales' levels and loadings, ``process`` and
    ``mean``. All but the loadings and those of the mean are logs or logits, so a
    change of units only shifts them.
    """

    def __init__(self, model: Model, options: Options) -> None:
        self.model, kernel, noise = model, model.covar_module, model.noise_model
        outputs = [*options.free_alphas, options.num_alphas, options.num_alphas + 1]
        fields = [kernel.anisotropy] * len(options.free_alphas)
        fields += [kernel.log_variance, noise.field or ConstantField(1).to(noise.raw_noise)]
        groups: list[list[tuple[Any, Any]]] = [[(kernel.anisotropy.coefficients, row)] for row in options.free_alphas]
        groups += [
            [(kernel.log_variance.coefficients, 0)],
            [(noise.raw_noise, slice(None)) if noise.field is None else (noise.field.coefficients, 0)],
            _learnable(*model.scale_sum.correlations),
            [(p, slice(None)) for scale in model.scales for p in (scale.level, scale.loadings)],
            _learnable(model.process),
            _learnable(model.mean_module),
        ]
        self._entries = [entry for group in groups for entry in group]
        sizes = [sum(torch.atleast_1d(p)[index].numel() for p, index in group) for group in groups]
        ends = list(itertools.accumulate(sizes, initial=0))
        *spans, self.shape, self.scales, self.process, self.mean = itertools.starmap(slice, itertools.pairwise(ends))
        names = [options.field_names[output] for output in outputs]
        self.terms = list(itertools.starmap(Term, zip(names, outputs, fields, spans, strict=True)))
        self.size = ends[-1]
        # In the vector the noise field includes its level, like the others.
        self._offset = noise.raw_noise.new_zeros(self.size)
        if noise.field is not None:
            self._offset[spans[-1]] = noise.raw_noise.detach() * noise.field.constant_coefficients()

    def constants(self) -> Tensor:
        """A row for each field's constant function, and then one for each other parameter."""
        others = eye(self.size - self.terms[-1].span.stop, self._offset)
        return torch.block_diag(*(term.field.constant_coefficients()[None] for term in self.terms), others)

    def with_levels_apart(self, information: Tensor) -> Tensor:
        """The information if further scales follow only the fields' deviations, from that if they followed all."""
        if not self.model.scales:
            return information
        constants, count = self.constants()[: len(self.terms) - 1, : len(information)], len(self.terms) - 1
        levels, kinds = constants / constants.sum(1, keepdim=True), [0] * (count - 1) + [1]
        moves = torch.cat([-scale.loadings[kinds, None] * levels for scale in self.model.scales])
        rows = torch.arange(self.scales.start, self.scales.stop).view(-1, count + 2)[:, :count].flatten()
        information = information + information[:, rows] @ moves
        return information + moves.T @ information[rows]

    def _gather(self, tensors: list[Tensor]) -> Tensor:
        parts = zip(tensors, self._entries, strict=True)
        return torch.cat([torch.atleast_1d(tensor)[index].flatten() for tensor, (_, index) in parts])

    def get(self) -> Tensor:
        return self._gather([parameter.detach() for parameter, _ in self._entries]) + self._offset

    def set(self, vector: Tensor) -> None:
        targets = [torch.atleast_1d(parameter.data)[index] for parameter, index in self._entries]
        for target, part in zip(targets, (vector - self._offset).split([t.numel() for t in targets]), strict=True):
            target.copy_(part.view_as(target))

    def gradient(self, value: Tensor) -> Tensor:
        tensors = [parameter for parameter, _ in self._entries]
        return self._gather(list(torch.autograd.grad(value, tensors, materialize_grads=True))).detach()


class Levels(Parameters):
    """The same, with each field held but for its level."""

    def __init__(self, model: Model, options: Options) -> None:
        self.model, self._whole = model, Parameters(model, options)
        whole, self._offset = self._whole, self._whole.get()
        self._constants, constant = whole.constants(), ConstantField(1).to(self._offset)
        self._offset = self._offset - self.get() @ self._constants
        self.terms = [term._replace(field=constant, span=slice(k, k + 1)) for k, term in enumerate(whole.terms)]
        self.size, held = len(self._constants), whole.size - len(self._constants)
        spans = whole.shape, whole.scales, whole.process, whole.mean
        self.shape, self.scales, self.process, self.mean = (slice(s.start - held, s.stop - held) for s in spans)

    def get(self) -> Tensor:
        return self._constants @ self._whole.get() / self._constants.sum(1)

    def set(self, vector: Tensor) -> None:
        self._whole.set(self._offset + vector @ self._constants)

    def gradient(self, value: Tensor) -> Tensor:
        return self._constants @ self._whole.gradient(value)
