"""The expected Fisher information of a Gaussian or Student-t process, summed over blocks of nearby points.

Let D_j[i, k] be the derivative of k(t_i, t_k) with respect to field j's value at t_i, and P = Ψ⁻¹.
The information between fields j and l at the points is (D_j P) ∘ (D_l P)ᵀ + (D_j P D_lᵀ) ∘ P, and
the fields' bases carry it over to their coefficients. One block of all points gives it exactly.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .. import planner, settings
from ..backends import dispatch
from ..backends.composition import Composition, Formula
from ..data.observations import Observations
from ..fields.base import LinearField
from ..kernels.fusion import active_columns, fuse, leaves
from ..operators import neighbors
from ..operators.blocks import BlockCovariance
from ..support import linalg
from ..support.tensors import eye, thinned
from .base import NoiseFloor, Prior
from .exact import silence

# Central differences of the compiled covariance cost less than the products that follow them.
_STEP = 1e-4
_SMALL_STEP = 1e-7  # for a forward difference of the features
_MOST_POINTS = 200_000  # Past this many, evenly spread blocks stand for the rest.
_MOST_PASSES = 6  # Past this many times n points in all, panels are sampled.


class FieldCovariance(Protocol):
    """A covariance as a function of one kernel's field values, and of some single parameters."""

    covar_module: Any

    @property
    def covariance(self) -> Any:
        """The whole, of which ``covar_module`` is that kernel."""

    @property
    def is_single(self) -> bool:
        """Whether that kernel is all of it."""

    def shapes(self) -> list[Tensor]:
        """The parameters of its correlations, which change only the formula."""

    def numbers(self) -> list[Tensor]:
        """Its other parameters, which change the features."""

    def noise_offset(self, x: Tensor) -> Any:
        """What those add to the log noise variance."""

    def field_inputs(self, x: Tensor) -> Tensor: ...

    def fused(self, x: Tensor, values: Tensor) -> tuple[Tensor, Formula]:
        """The features and the formula, given α and log σ²."""


def entries_of(parameters: list[Tensor]) -> list[Tensor]:
    return [entry for parameter in parameters for entry in parameter.detach().view(-1)]


@contextlib.contextmanager
def nudged(entry: Tensor, step: float) -> Iterator[None]:
    original = entry.clone()
    entry.data.add_(step)
    try:
        yield
    finally:
        entry.data.copy_(original)


class Slope(NamedTuple):
    """By one of a kernel's numbers."""

    features: list[tuple[slice, Tensor]]  # of the columns that it moves
    log_noise: Tensor | float


def number_slopes(kernel: FieldCovariance, x: Tensor, values: Tensor) -> Iterator[Slope]:
    """Each takes a difference of only those factors of the covariance that have that number."""
    if not kernel.numbers():
        return
    (features, formula), offset, given = kernel.fused(x, values), kernel.noise_offset(x), {kernel.covar_module: values}
    factors = list(zip(leaves(kernel.covariance), Composition.of(formula, features).parts(), strict=True))
    for number in kernel.numbers():
        owners = [(leaf, columns) for leaf, (_, columns, _) in factors if number in set(leaf.parameters())]
        for entry in entries_of([number]):
            with nudged(entry, _SMALL_STEP):
                moved = [(columns, fuse(leaf, active_columns(leaf, x), given)[0]) for leaf, columns in owners]
                of_noise = (kernel.noise_offset(x) - offset) / _SMALL_STEP
            yield Slope([(columns, (each - features[..., columns]) / _SMALL_STEP) for columns, each in moved], of_noise)


class Direction(NamedTuple):
    """Parameters that move one field value, through the basis of ``field``, and along any ``axes`` of that."""

    output: int  # a position among α, log σ² and the log noise variance
    field: LinearField
    axes: Tensor | None = None

    @property
    def size(self) -> int:
        return self.field.coefficients.shape[-1] if self.axes is None else len(self.axes)

    def design(self, used: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """From the columns of some of the field's functions: which of its own parameters they reach, and theirs."""
        if self.axes is None:
            return used, columns
        return torch.arange(self.size, device=used.device), columns @ self.axes[:, used].T


class Tangent(NamedTuple):
    """A model at its points, and the directions in which its parameters move it."""

    kernel: FieldCovariance
    x: Tensor
    values: Tensor  # α, log σ² and the log noise variance
    floor: NoiseFloor
    directions: Sequence[Direction]  # in the order of their outputs
    mean: Tensor
    mean_design: Tensor

    def offsets(self) -> list[int]:
        """Where each direction, each of the kernel's shapes and each of its numbers starts, and where they end."""
        widths = [direction.size for direction in self.directions]
        singles = entries_of(self.kernel.shapes() + self.kernel.numbers())
        return list(itertools.accumulate(widths + [1] * len(singles), initial=0))

    def prior(self) -> Prior:
        features, formula = self.kernel.fused(self.x, self.values[:, :-1])
        return Prior(features, BlockCovariance.of(formula), self.floor.total(self.values), self.mean)

    def formulas(self) -> tuple[Formula, list["Step"]]:
        """The formula, and a step in each of its shapes."""

        def formula(entry: Tensor, step: float) -> Formula:
            with nudged(entry, step):
                moved = self.kernel.fused(self.x[:1], self.values[:1, :-1])[1]
                return moved.with_parameters(*(tensor.clone() for tensor in moved.parameters))

        shapes = entries_of(self.kernel.shapes())
        steps = [Step(formula(entry, _STEP), formula(entry, -_STEP), 2 * _STEP) for entry in shapes]
        return self.kernel.fused(self.x[:1], self.values[:1, :-1])[1], steps


class Step(NamedTuple):
    up: Formula
    down: Formula
    width: float


class Blocks(NamedTuple):
    """Sets of points that are treated as independent."""

    rows: Tensor  # blocks × size, padded with −1
    panel: Tensor  # the panel of each block
    repeats: Tensor  # for each panel, the number of realizations that it stands for
    sizes: Tensor  # for each panel, its number of points
    stride: int  # the number of blocks that each stands for

    @classmethod
    def of(cls, data: Observations, positions: Tensor, size: int) -> "Blocks":
        if data.groups is not None and max(data.panel_sizes) <= size:  # Each group is a block.
            groups = thinned(data.counts.nonzero()[:, 0], max(1, 2 * planner.SAMPLE_POINTS // max(data.panel_sizes)))
            sizes = data.counts[groups]
            repeats = torch.ones_like(sizes) * data.num_values / sizes.sum()
            return cls(data.rows_of(groups), torch.arange(len(groups)).to(groups), repeats, sizes, 1)
        panels = [panel for panel in data.panels if len(panel.rows)]
        total = data.num_values
        stride = -(-sum(len(panel.rows) for panel in panels) // (_MOST_PASSES * len(data.x)))
        panels = sorted(panels, key=lambda panel: -panel.values.numel())[::stride]
        sets = [[p.rows[cell] for cell in neighbors.partition(positions[p.rows], size)] for p in panels]
        owners = torch.tensor([k for k, parts in enumerate(sets) for _ in parts], device=positions.device)
        repeats, sizes = positions.new_tensor([panel.values.shape for panel in panels]).T
        rows = neighbors.padded([cell for parts in sets for cell in parts])
        stride = -(-int(sizes.max()) // _MOST_POINTS) | 1  # An even stride would follow one side of each split.
        return cls(rows[::stride], owners[::stride], repeats * total / (repeats @ sizes), sizes, stride)


class Information(NamedTuple):
    covariance: Tensor  # for the directions' coefficients, then the kernel's shapes and its numbers
    mean: Tensor  # for the coefficients of the mean


@torch.no_grad()
def fisher_information(tangent: Tangent, blocks: Blocks, df: Tensor | None = None) -> Information:
    """The information of all realizations. ``df`` makes them Student-t."""
    kernel, x, values, floor, directions, _, mean_design = tangent
    profile, steps = tangent.formulas()
    *offsets, size = tangent.offsets()
    information, traces = x.new_zeros(size, size), x.new_zeros(len(blocks.sizes), size)
    mean_information = x.new_zeros(mean_design.shape[1], mean_design.shape[1])
    repeats = blocks.repeats if df is None else blocks.repeats * (df + blocks.sizes) / (df + blocks.sizes + 2)
    of_noise = len(directions) - 1
    of_variance = of_noise - 1 if kernel.is_single else None
    num_varying = len(directions) * (size > len(offsets))  # Otherwise each D is symmetric, as a single parameter's is.
    differenced = directions[: of_noise if of_variance is None else of_variance]

    count = max(1, settings.tile_size.value() ** 2 // 4 // blocks.rows.shape[1] ** 2)
    for rows, panel in zip(blocks.rows.split(count), blocks.panel.split(count), strict=True):
        real, rows = rows >= 0, rows.where(rows >= 0, rows[:, :1])
        inputs, weight, excess = x[rows], blocks.stride * repeats[panel][:, None, None], values[rows, -1].exp()
        noise = floor.at(rows).constant + excess
        at_blocks = kernel, inputs, values[rows, :-1], excess * real, real
        covariance, derivatives = _derivatives(*at_blocks, differenced, bool(num_varying), profile, steps)
        covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + floor.nugget)
        factor = linalg.cholesky(covariance, noise.where(real, 1.0))
        # Through the inverse, rounding could make this negative for exact values.
        whitened = linalg.solve_lower(factor, mean_design[rows] * real[..., None])
        mean_information += (weight * whitened.mT @ whitened).sum(0)
        precision = linalg.invert_in_place(factor).mT.mul_(real[..., None])
        # For the noise D = diag(excess)/2, and for one scale's variance D = (Ψ − diag(noise))/2. They need no product.
        products, known = [d @ precision for d in derivatives], slice(len(differenced), len(differenced))
        products[known], derivatives[known] = [excess[..., None] / 2 * precision], [excess]
        if of_variance is not None:
            products.insert(of_variance, torch.diag_embed(real / 2).to(x) - noise[..., None] / 2 * precision)
            derivatives.insert(of_variance, covariance.div_(2))
        designs = local_designs(directions, kernel.field_inputs(inputs), len(offsets))
        columns = [offset + used for offset, (used, _) in zip(offsets, designs, strict=True)]
        # With a symmetric D_j that is the same at all points, the two terms have equal sums.
        singles = torch.cat([columns[0][:0], *columns[num_varying:]])
        with_singles = 2 * weight[..., None] * _row_products(products, products[num_varying:])
        for j, (_, left) in enumerate(designs):
            if df is not None:
                trace = 2 * blocks.stride * products[j].diagonal(dim1=-2, dim2=-1)[:, None] @ left
                traces.index_put_((panel[:, None], columns[j]), trace[:, 0], accumulate=True)
            block = left.flatten(0, 1).T @ with_singles[:, :, j].flatten(0, 1)
            information[columns[j][:, None], singles] += block if j < num_varying else block / 2
        for j, (_, left) in enumerate(designs[:num_varying]):
            transposed, weighted = products[j].mT.contiguous(), (weight * left).flatten(0, 1)
            for k, (_, right) in enumerate(designs[: j + 1]):
                if j == of_noise:
                    sandwich = products[k] * (excess[:, None] / 2)
                elif j == of_variance:
                    sandwich = derivatives[k].addcmul(products[k], -noise[:, None]).div_(2)
                else:
                    sandwich = products[k] @ derivatives[j].mT
                at_points = sandwich.mul_(precision).addcmul_(products[k], transposed)
                block = weighted.T @ (at_points.mT @ right).flatten(0, 1)
                information[columns[j][:, None], columns[k]] += block / 2 if j == k else block

    information = information + information.T
    if df is not None:  # A realization's random factor hides most of what it says about overall scale.
        information -= traces.T * (blocks.repeats / (2 * (df + blocks.sizes + 2))) @ traces
    return Information(information, mean_information)


def _row_products(first: list[Tensor], second: list[Tensor]) -> Tensor:
    """The diagonals of the products of all pairs of matrices, in two last dimensions."""
    rows = torch.stack(first, -2)
    return rows @ torch.stack([matrix.mT for matrix in second], -2).mT if second else rows[..., :0]


def _derivatives(
    kernel: FieldCovariance,
    x: Tensor,
    values: Tensor,
    excess: Tensor,
    real: Tensor,
    directions: Sequence[Direction],
    are_varying: bool,
    formula: Formula,
    steps: list[Step],
) -> tuple[Tensor, list[Tensor]]:
    """The covariance, D for each of these directions, and half the derivative by each single parameter.

    Of constant fields only the symmetric part of D counts, which is half the derivative too.
    """
    moves = _STEP * eye(values.shape[-1], values)[[direction.output for direction in directions], None, None]
    all_values = torch.cat([values[None], values + moves, values - moves])
    features, *moved = kernel.fused(x.expand(len(all_values), -1, -1, -1), all_values)[0]

    def difference(up: Tensor, down: Tensor, width: float) -> Tensor:
        return silence(up.sub_(down).div_(width), real)

    def among(points: Tensor, formula: Formula = formula) -> Tensor:
        return dispatch.covariance(points, points, formula)

    derivatives = [
        difference(dispatch.covariance(up, features, formula), dispatch.covariance(down, features, formula), 2 * _STEP)
        if are_varying
        else difference(among(up), among(down), 4 * _STEP)
        for up, down in zip(moved[: len(moves)], moved[len(moves) :], strict=True)
    ]
    derivatives += [difference(among(features, up), among(features, down), 2 * width) for up, down, width in steps]
    for parts, of_noise in number_slopes(kernel, x, values):
        move, derivative = torch.zeros_like(features), torch.diag_embed(excess * of_noise / 2)
        for columns, slopes in parts:
            move[..., columns] = _STEP * slopes
        derivatives.append(
            derivative + difference(among(features + move), among(features - move), 4 * _STEP) if parts else derivative
        )
    return silence(among(features), real), derivatives


def local_designs(directions: Sequence[Direction], x: Tensor, count: int) -> list[tuple[Tensor, Tensor]]:
    """For each direction, then each single parameter: the basis functions that reach ``x``, and their values."""
    by_field = {field: field.local_design(x) for field in {direction.field for direction in directions}}
    constant = torch.zeros(1, dtype=torch.long, device=x.device), torch.ones_like(x[..., :1])
    designs = [direction.design(*by_field[direction.field]) for direction in directions]
    return designs + [constant] * (count - len(directions))
