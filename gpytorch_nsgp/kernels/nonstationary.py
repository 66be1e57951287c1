"""The nonstationary, nonseparable kernel."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from linear_operator import LinearOperator
from torch import Tensor, nn

from .. import settings
from ..backends import dispatch
from ..backends.composition import Composition, Formula
from ..backends.eligibility import is_asynchronous
from ..fields.base import LinearField
from ..fields.gp import GPField
from ..fields.penalty import DifferencePenalty, QuadraticPenalty, WeakPrior
from ..fields.spline import Periods, SplineField
from ..migrations import states
from ..migrations.splines import restore_splines
from ..operators.blocks import BlockCovariance, KernelPoints
from ..operators.matrix_free import MatrixFreeCovariance
from ..support import deferred
from ..support.arguments import check_choice, check_count
from ..support.errors import DivergedError
from ..support.inputs import ArrayLike, as_points
from ..support.tensors import all_finite, holds_data, thinned
from .broad import BroadPart
from .correlations import Correlation, Matern
from .geometry import GEOMETRIES, Rotated, make_geometry
from .lazy import KernelMatrix, LazyCovariance, Preconditioned
from .points import TrainingPoints, check_sphere

_FIELD_NAMES = ("anisotropy", "log_variance")
_MOST_SPLINE_DIRECTIONS, _NUM_INDUCING = 4, 16
_RUN = 2**17  # points whose features the CPU makes at once. Larger temporaries would each take fresh pages of memory.

_MOST_AVERAGED = 2**18  # points, for the metric of the neighbours


class NonstationaryKernel(Preconditioned):
    """A covariance whose anisotropy matrix A and variance σ² change with the input.

        k(t, t′) = σ(t) σ(t′) |Σ(t)|^¼ |Σ(t′)|^¼ |M|^(−½) g(√(hᵀM⁻¹h)),

    where Σ = A⁻¹, M = (Σ(t) + Σ(t′))/2 and h = t − t′.

    Args:
        num_dims: Q. The first Q input columns are coordinates; further ones are covariates for the fields.
        anisotropy: A field with Q(Q + 1)/2 outputs: the spherical parameters α of A.
        log_variance: A field with one output, log σ². ``None`` means σ = 1.
        correlation: g; by default ``Matern(1.5)``.
        geometry: ``"sphere"`` for longitude and latitude in degrees, with length scales in kilometres. With
            ``num_dims=3``, time follows them.
        kernel_kwargs: ``active_dims`` and ``batch_shape``. The package's fields and correlations are copied for each
            member of the batch; other modules are shared.
    """

    anisotropy: Any  # Any module, and often one of the package's fields with their further methods.
    log_variance: Any
    num_columns: int | None = None  # of the points that it was made from, if any

    def __init__(
        self,
        num_dims: int,
        anisotropy: nn.Module,
        log_variance: nn.Module | None = None,
        correlation: Correlation | None = None,
        geometry: str = "euclidean",
        **kernel_kwargs: Any,
    ) -> None:
        check_count(num_dims, "num_dims")
        check_choice(geometry, "geometry", GEOMETRIES)
        for name in kernel_kwargs:
            check_choice(name, "keyword", ["active_dims", "batch_shape"])
        check_sphere(num_dims, geometry)
        if correlation is not None and not isinstance(correlation, Correlation):
            raise TypeError(f"correlation must be a Correlation, such as Matern(1.5), not {correlation!r}.")
        if not isinstance(anisotropy, nn.Module) or not isinstance(log_variance, nn.Module | None):
            raise TypeError("anisotropy and log_variance must be modules, such as ConstantField or SplineField.")
        own_shapes = [f.batch_shape for f in (anisotropy, log_variance) if isinstance(f, LinearField)]
        modules = [module for f in (anisotropy, log_variance) if f is not None for module in f.modules()]
        own_shapes += [module.batch_shape for module in modules if isinstance(module, gpytorch.kernels.Kernel)]
        batch_shape = torch.Size(np.broadcast_shapes(kernel_kwargs.pop("batch_shape", None) or (), *own_shapes))
        super().__init__(batch_shape=batch_shape, **kernel_kwargs)
        self.num_dims, self.geometry, self.space = num_dims, geometry, make_geometry(geometry)
        self.anisotropy, self.log_variance = (
            f.map_batch(batch_shape) if isinstance(f, LinearField) and f.batch_shape != batch_shape else f
            for f in (anisotropy, log_variance)
        )
        correlation = Matern(1.5) if correlation is None else correlation
        self.correlation = correlation.map_batch(batch_shape) if batch_shape else correlation
        self.broad: BroadPart | None = None  # a stationary kernel that is added to it

    @classmethod
    def from_data(
        cls,
        train_x: ArrayLike,
        num_basis: int | Sequence[int] | None = None,
        vary_along: Sequence[int] | None = None,
        periods: Periods = None,
        correlation: Correlation | None = None,
        *,
        num_dims: int | None = None,
        vary_variance: bool = True,
        smoothing: float | str | None = "auto",
        geometry: str = "euclidean",
        **kernel_kwargs: Any,
    ) -> Self:
        """A kernel with cubic spline fields over ``train_x``, stationary to begin with.

        It starts at σ = 1, with length scales of half the standard deviation of each coordinate.

        Args:
            train_x: ``... × n × d``. A tensor also gives the dtype and device. With a ``batch_shape``, each member
                has knots over its own points.
            num_basis: Functions in each direction: one number, or one for each of ``vary_along``. By default 5
                or, beyond four directions, a :class:`GPField` in place of each spline.
            vary_along: The columns that the fields depend on, counted after ``active_dims``; by default all.
            periods: The period of each cyclic column, as in ``{0: 360.0}``.
            num_dims: How many leading columns are coordinates; by default all.
            vary_variance: Give σ² a field. Otherwise σ = 1, as inside a ``ScaleKernel``.
            smoothing: The weight of a :class:`DifferencePenalty` on both fields, or ``None`` for no prior.
                ``"auto"`` is a weak prior, unless ``num_basis`` is given.
        """
        points = TrainingPoints.of(train_x, num_dims, vary_along, periods, geometry, kernel_kwargs)
        x, num_dims, columns, cycles = points.x, points.num_dims, points.columns, points.cycles
        if isinstance(smoothing, str):
            check_choice(smoothing, "smoothing", ["auto"])

        def field(num_outputs: int, extents: Tensor | None = None) -> LinearField:
            if num_basis is None and len(columns) > _MOST_SPLINE_DIRECTIONS:
                made: LinearField = GPField.from_data(x, num_outputs, _NUM_INDUCING, columns, cycles)
                made.kernel.requires_grad_(False)
            else:
                made = SplineField.from_data(x, num_outputs, 5 if num_basis is None else num_basis, columns, cycles)
            if isinstance(smoothing, str):
                return made.set_prior(WeakPrior(made, num_dims, extents)) if num_basis is None else made
            if smoothing is None:
                return made
            if isinstance(made, SplineField):
                return made.set_prior(DifferencePenalty(made, smoothing))
            return made.set_prior(QuadraticPenalty(made.roughness_matrix(), smoothing))

        alpha = nn.functional.pad(math.log(2) - points.extents.log(), (0, math.comb(num_dims, 2)))
        anisotropy = points.for_members(field(alpha.shape[-1], points.extents)).set_constant(alpha)
        log_variance = points.for_members(field(1)) if vary_variance else None
        kernel = cls(num_dims, anisotropy, log_variance, correlation, geometry, **kernel_kwargs)
        kernel.num_columns = x.shape[1]
        return kernel.to(x.device, points.dtype)

    @property
    def batch_shape(self) -> torch.Size:
        # GPyTorch would search all modules for kernels, several times in each step.
        return self._batch_shape

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape

    def anisotropy_matrix(self, x: ArrayLike) -> Tensor:
        """A, ``... × n × Q × Q``, in the units of ``x``."""
        return self.space.matrix(self.field_values(self.active_inputs(x))[..., :-1])

    def variance(self, x: ArrayLike) -> Tensor:
        """σ², ``... × n``."""
        return self.variance_given(self.field_values(self.active_inputs(x)))

    def variance_given(self, values: Tensor) -> Tensor:
        local = values[..., -1].exp()
        return local if self.broad is None else local + self.broad.variance[..., None]

    def active_inputs(self, x: ArrayLike) -> Tensor:
        """``x`` as ``forward`` receives it: a tensor of the active columns."""
        x = x if isinstance(x, Tensor) else as_points(x, device=self.device)
        x = x if x.ndim > 1 else x[:, None]
        return x if self.active_dims is None else x.index_select(-1, self.active_dims)

    def field_values(self, x: Tensor) -> Tensor:
        """α followed by log σ², ``... × n × (Q(Q + 1)/2 + 1)``, for inputs of the active columns."""
        if x.shape[-1] < self.num_dims:
            raise ValueError(f"x has {x.shape[-1]} columns: the kernel needs its {self.num_dims} coordinates.")
        if self.num_columns not in (None, x.shape[-1]):
            raise ValueError(
                f"x has {x.shape[-1]} columns, but the kernel was made for {self.num_columns}: choose with active_dims."
            )
        if not all_finite(x):
            raise ValueError("x contains NaN or infinity: remove those points. Only y may have missing values.")
        return self.space.read(self.evaluate_fields, x if x.is_floating_point() else x.to(self.dtype))

    def evaluate_fields(self, x: Tensor) -> Tensor:
        """What the fields give, before the geometry reads them."""
        alpha = _evaluate(self.anisotropy, "anisotropy", x, self.space.num_alphas(self.num_dims))
        if self.log_variance is None:
            log_variance = torch.zeros_like(alpha[..., :1])
        else:
            log_variance = _evaluate(self.log_variance, "log_variance", x, 1)
        shape = np.broadcast_shapes(self.batch_shape, *(t.shape[:-2] for t in (x, alpha, log_variance)))
        values = torch.cat([field.expand(*shape, -1, -1) for field in (alpha, log_variance)], -1)
        return values.to(torch.promote_types(values.dtype, x.dtype))

    def values_given(self, given: Mapping[Any, Tensor]) -> Tensor | None:
        """Its field values, if they follow from those that are given for some kernels."""
        return given.get(self)

    def features(self, x: Tensor, values: Tensor | None = None) -> Tensor:
        """What the back ends read for each point, from the kernel's own field values or from given ones."""
        values = self.field_values(x) if values is None else values
        if values.shape[-2] > _RUN and not is_asynchronous(values):
            runs = zip(x.split(_RUN, -2), values.split(_RUN, -2), strict=True)
            return torch.cat([self.features(*run) for run in runs], -2)
        features = self.space.features(x[..., : self.num_dims].to(values.dtype), values)
        # Σ₁₁ = 0 means that a decay rate overflowed, which is as fatal as an infinite Σ.
        first_length = self.num_dims + (self.geometry == "sphere")
        if holds_data(features) and not (all_finite(features) and deferred.holds(features[..., first_length].all())):
            raise DivergedError(
                "The anisotropy or log_variance field is NaN or overflows. If training diverged, "
                "lower the learning rate or put a prior on the coefficients."
            )
        return features

    def formula(self, features: Tensor) -> Composition:
        """How the back ends make covariances of these features."""
        return Composition.single(self.space.form, features.shape[-1], self.correlation.profile(features))

    def fused(self, x: Tensor, values: Tensor | None = None) -> tuple[Tensor, Composition]:
        """The features and the formula, with those of any broad scale."""
        features = self.features(x, values)
        if self.broad is None:
            return features, self.formula(features)
        of_broad = self.broad(x).to(features.dtype).expand(*features.shape[:-1], -1)
        return torch.cat([features, of_broad], -1), self.formula(features).joined(self.broad.formula(features), False)

    @torch.no_grad()
    def positions(self, x: Tensor) -> Tensor:
        """Points ``n × d`` in a metric where the kernel is isotropic on average, for finding their neighbours."""
        if len(x) <= _MOST_AVERAGED or isinstance(self.space, Rotated):
            return self.space.whitened(self.features(x).double())
        return self.space.whitened(self.features(thinned(x, _MOST_AVERAGED)).double(), x[:, : self.num_dims].double())

    @staticmethod
    def matrix(first: Tensor, second: Tensor, formula: Formula) -> Tensor | LinearOperator:
        if exceeds_dense_size(first, second):
            return MatrixFreeCovariance.of(first, second, formula)
        return dispatch.covariance(first, second, formula)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            raise ValueError("last_dim_is_batch is not supported: sum one kernel for each column, with active_dims.")
        first, formula = self.fused(x1)
        second = first if same_points(x1, x2) else self.fused(x2)[0]
        return (dispatch.pairs if diag else self.matrix)(first, second, formula)

    def members(self, x: Tensor, batch_shape: torch.Size) -> list[KernelPoints]:
        features, formula = self.fused(x)
        features, x = (tensor.expand(*batch_shape, -1, -1).reshape(-1, *tensor.shape[-2:]) for tensor in (features, x))
        local = features.detach()[..., : formula.factors[0].num_features].double()
        return [
            KernelPoints(BlockCovariance.of(member), points, inputs.detach(), self.space.whitened(for_metric))
            for member, points, inputs, for_metric in zip(formula.members(batch_shape), features, x, local, strict=True)
        ]

    @property
    def has_usual_formula(self) -> bool:
        """A subclass may have one of its own."""
        names = "__call__", "forward", "formula", "fused", "matrix"
        return all(getattr(type(self), name) is getattr(NonstationaryKernel, name) for name in names)

    def has_blocks(self, x: Tensor) -> bool:
        return self.has_usual_formula

    def _lazy_class(self) -> type[KernelMatrix]:
        return LazyCovariance if self.has_usual_formula else KernelMatrix

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        restore_splines(self, state_dict, prefix)
        states.add_shape(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def expand_batch(self, *sizes: Any) -> Self:
        batch_shape = torch.Size(sizes[0] if len(sizes) == 1 and not isinstance(sizes[0], int) else sizes)
        return self if batch_shape == self.batch_shape else self._map_batch(batch_shape, ...)

    def __getitem__(self, index: Any) -> Self:
        if not self.batch_shape:
            return self
        index = index if isinstance(index, tuple) else (index,)
        return self._map_batch(self.batch_shape, index if any(i is ... for i in index) else (*index, ...))

    def _map_batch(self, batch_shape: torch.Size, index: Any) -> Self:
        # GPyTorch's own versions reach a kernel's parameters, but not those of its fields.
        kernel = copy.deepcopy(self)
        kernel.batch_shape = torch.empty(self.batch_shape, device=self.device).expand(batch_shape)[index].shape
        for name in _FIELD_NAMES:
            if isinstance(field := getattr(self, name), LinearField):
                setattr(kernel, name, field.map_batch(batch_shape, index))
        kernel.correlation = kernel.correlation.map_batch(batch_shape, index)
        return kernel


def _evaluate(field: nn.Module, name: str, x: Tensor, num_outputs: int) -> Tensor:
    values = field(x)
    if values.shape[-2:] != (x.shape[-2], num_outputs):
        raise ValueError(
            f"{name} must map inputs ... × n × d to ... × n × {num_outputs}, "
            f"but gave {tuple(values.shape)} for {tuple(x.shape)}."
        )
    return values


def exceeds_dense_size(x1: Tensor, x2: Tensor) -> bool:
    return x1.shape[-2] * x2.shape[-2] > settings.max_dense_size.value() ** 2


def same_points(x1: Tensor, x2: Tensor) -> bool:
    """Equal inputs may share features, unless each needs a gradient of its own."""
    if x1 is x2:
        return True
    may_read = holds_data(x1) and not torch.jit.is_tracing()
    return may_read and x1.shape == x2.shape and not (x1.requires_grad or x2.requires_grad) and x1.equal(x2)
