"""The trend and the covariates: a low-rank term that all realizations share.

Near neighbours say almost nothing about the trend, but many of them can outvote the few distant ones over a slight
misfit: a low mean explains why isolated trees are shorter, and the map between the survey lines then sinks. So among
many points the likelihood may choose the trend only while it agrees with a fit to the averages over a few cells.
"""

from collections.abc import Sequence

import gpytorch
import torch
from torch import Tensor, nn

from ..data.observations import Observations, Variable, by_variable
from ..estimation.problem import Problem
from ..kernels.geometry import GEOMETRIES
from ..model.model import Model
from ..model.options import Options
from ..model.term import Term
from ..priors.base import Normal, NormalPrior
from ..support.tensors import eye
from .cells import CellFit, fit_to_cells

MEAN_SPREAD = 10.0  # of the coefficients' prior, in standard deviations of y
# In standard errors: a held trend is not moved by less, and a free one has strayed at more.
_LEAST_MOVE, _MOST_MOVE = 0.5, 1.5
_COLLINEAR = 1e-12  # the least eigenvalue of the mean products of the standardised columns


class Trend(Term, gpytorch.means.Mean):
    """``design(x, covariates) @ coefficients``: zero, a constant, or linear in x, and linear in any covariates.

    The columns are standardised. On the sphere it is linear in the three Cartesian coordinates, which has no seam.
    Each of several variables has coefficients of its own.

    Attributes:
        follows_cells: Whether the constant and any slopes have to agree with their fit to the cells.
        by_cells: That fit, while they are held at it. They begin so, since a mean that has run away takes the variance
            with it, which would excuse it.
    """

    name, prior, follows_cells, is_free = "mean", Normal(0.0, 1.0), False, False
    by_cells: CellFit | None = None

    def __init__(
        self,
        kind: str,
        x: Tensor,
        num_dims: int,
        geometry: str,
        covariates: Tensor | None = None,
        variables: Sequence[Variable] = (),
    ) -> None:
        super().__init__()
        self.kind, self.num_dims, self.geometry, self.variables = kind, num_dims, geometry, variables
        self.has_intercept = kind in ("constant", "linear")
        self.num_covariates = 0 if covariates is None else covariates.shape[1]
        regressors = self._regressors(x, covariates)
        center = regressors.mean(0) * (kind != "zero" or covariates is None)
        self.register_buffer("center", center)
        self.register_buffer("scale", (regressors - center).square().mean(0).sqrt())
        self._first = 0 if kind == "linear" else len(center) - self.num_covariates  # of the regressors that it uses
        self.coefficients = nn.Parameter(
            x.new_zeros((self.has_intercept + len(center) - self._first) * (len(variables) or 1))
        )
        self.register_prior("weights_prior", NormalPrior(), Trend._standardized)

    @property
    def trend_size(self) -> int:
        """The number of leading coefficients, which are the constant and any slopes along x."""
        return len(self.coefficients) - self.num_covariates if self.has_intercept and not self.variables else 0

    def _regressors(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        positions = GEOMETRIES[self.geometry].positions(x[..., : self.num_dims])
        given = [] if covariates is None else [covariates.expand(*x.shape[:-1], -1)]
        return torch.cat([positions, x[..., self.num_dims : -1 if self.variables else None], *given], -1)

    def _units(self) -> tuple[Tensor, Tensor]:
        """The centre and the scale of each regressor that is used. A constant one has no scale to divide by."""
        center, scale = self.center[self._first :], self.scale[self._first :]
        return center, scale.where(scale > 1e-14 * center.abs(), 1 + center.abs())

    def design(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        return by_variable(x, self._columns(x, covariates), len(self.variables))

    def _columns(self, x: Tensor, covariates: Tensor | None) -> Tensor:
        ones = x.new_ones(*x.shape[:-1], int(self.has_intercept))
        if self._first == len(self.center):
            return ones
        if self.num_covariates and covariates is None:
            raise ValueError("The mean has covariates: pass them too, as in model(x, covariates).")
        center, scale = self._units()
        return torch.cat([ones, (self._regressors(x, covariates)[..., self._first :] - center) / scale], -1)

    def forward(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        return self.design(x, covariates) @ self.coefficients

    def __call__(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        return self.forward(x if x.ndim > 1 else x[:, None], covariates)

    def regress(self, x: Tensor, y: Tensor, covariates: Tensor | None = None, weights: Tensor | float = 1.0) -> None:
        """Start from least squares. ``y`` is ``r × n``, with NaN where missing, and the weights are for each point."""
        design, counts = self.design(x, covariates), weights * (~y.isnan()).sum(0).to(x)
        gram = design.T * counts @ design
        ridge = _COLLINEAR * 1e-3 * counts.sum() * eye(len(gram), gram)  # A part of the data may lack a category.
        self.coefficients.data = torch.linalg.solve(gram + ridge, design.T @ (weights * y.nansum(0)))

    def set_prior_from(self, y: Tensor) -> None:
        """A wide one about the average, which only keeps the coefficients finite."""
        average = float(y.nanmean()) * self.has_intercept
        self.prior = Normal(average, MEAN_SPREAD * float((y - average).square().nanmean().sqrt()))

    def _standardized(self) -> Tensor:
        constants, others = self.coefficients.tensor_split([len(self.variables) or 1])
        return torch.cat([constants - self.prior.mean, others]) / self.prior.spread

    @torch.no_grad()
    def update(self, model: Model, problem: Problem) -> bool:
        if not self.follows_cells:
            return False
        center, by_covariates, covariance = fit_to_cells(problem.data, model)
        trend, others = self.coefficients.tensor_split([self.trend_size])
        move = center - by_covariates @ others - trend
        distance = float(move @ torch.linalg.solve(covariance, move) / len(move)) ** 0.5
        if self.is_free and distance < _MOST_MOVE:
            return False
        self.by_cells, self.is_free = CellFit(center, by_covariates, covariance), False
        if has_moved := distance > _LEAST_MOVE:
            trend += move
        return has_moved

    def release(self) -> None:
        """Leave it to the likelihood, which knows more of a quiet region's level, for as long as the cells agree."""
        self.by_cells, self.is_free = None, True

    def held(self) -> list[Tensor]:
        """The trend follows the covariates' coefficients, and otherwise stays."""
        if self.by_cells is None:
            return []
        trend, others = self.coefficients.tensor_split([self.trend_size])
        return [100 * (trend + self.by_cells.by_covariates @ others) / self.prior.spread]

    def held_in_place(self) -> Tensor:
        """For an optimisation that is to leave all its coefficients alone."""
        return 100 * self.coefficients / self.prior.spread

    def freedom(self) -> tuple[Tensor, Tensor]:
        """The directions in which the likelihood moves the coefficients, and their covariance in the others."""
        directions, size = eye(len(self.coefficients), self.center), self.trend_size
        covariance = torch.zeros_like(directions)
        if self.by_cells is None:
            return directions, covariance
        directions[:size, size:], covariance[:size, :size] = -self.by_cells.by_covariates, self.by_cells.covariance
        return directions[:, size:], covariance

    def rescale(self, factor: float) -> None:
        self.coefficients.data *= factor
        self.prior = Normal(self.prior.mean * factor, self.prior.spread * factor)

    def titles(self, covariates: Sequence[str]) -> list[str]:
        """A name for each coefficient, given those of the covariates."""
        axes = ["Earth's x (km)", "Earth's y (km)", "Earth's z (km)"] if self.geometry == "sphere" else []
        count, skipped = len(self.center) - self.num_covariates - len(axes), 2 * bool(axes)
        names = [*axes, *(f"x{skipped + k}" for k in range(count)), *covariates]
        names = ["constant"] * self.has_intercept + names[self._first :]
        return [f"{name} of {variable.label}" for name in names for variable in self.variables] or names

    def to_raw_units(self) -> Tensor:
        """The matrix that turns the coefficients into those of the columns as they were given."""
        center, scale = self._units()
        matrix = torch.cat([scale.new_ones(int(self.has_intercept)), 1 / scale]).diag()
        if self.has_intercept:
            matrix[0, 1:] = -center / scale
        return torch.kron(matrix, matrix.new_tensor([variable.spread for variable in self.variables] or [1.0]).diag())

    def check_rank(self, x: Tensor, covariates: Tensor | None, names: Sequence[str]) -> None:
        design = self.design(x, covariates)
        values, vectors = torch.linalg.eigh(design.T @ design / len(design))
        if not (flat := values < _COLLINEAR).any():
            return
        involved = (vectors[:, flat].norm(dim=1) > 1e-4).tolist()
        culprits = [repr(title) for title, is_involved in zip(self.titles(names), involved, strict=True) if is_involved]
        problem = f"{', '.join(culprits)} are collinear" if len(culprits) > 1 else f"{culprits[0]} is constant"
        if any(involved[len(involved) - self.num_covariates * (len(self.variables) or 1) :]):
            raise ValueError(f"In the mean, {problem}: leave such columns out of mean_covariates.")
        raise ValueError(
            f'mean="linear" needs columns of x that vary and are not collinear, but {problem}: use mean="constant".'
        )


def check_mean(data: Observations, options: Options) -> None:
    kind = "constant" if options.mean in ("auto", "field") else options.mean
    if kind == "linear" or data.covariates is not None:
        mean = Trend(kind, data.x, options.num_dims, options.geometry, data.covariates, data.variables)
        mean.check_rank(data.x, data.covariates, [] if data.encoding is None else data.encoding.titles)
