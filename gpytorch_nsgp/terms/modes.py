"""Modes of variation that the kernel misses: a covariance of low rank, learned together with it.

A kernel's correlation is never negative, and it is fitted to neighbours. Curves that cross, and teleconnections, need
more. Each mode is a sum of the leading eigenvectors of the covariance that was fitted without any, at some knots.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import scipy.linalg
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import planner
from ..backends.formula import Form, Linear, Stationary
from ..data.observations import Observations
from ..estimation.factors import Loadings, Projection, fit_loadings, misfit
from ..estimation.optimizer import Fit
from ..estimation.problem import LEAST_FOR_MODES, Problem
from ..estimation.scoring import negligible_gain
from ..estimation.selection import LEAST_GAIN, Candidate
from ..kernels.features import FeatureKernel
from ..model.model import Model
from ..model.term import Term
from ..solvers.base import Solver
from ..solvers.vecchia import make_solver
from ..support import linalg
from ..support.tensors import running_sum, thinned
from .knots import Knots
from .scale import Scale

_LEAST_MISFIT = 3.0  # standard deviations
_MOST_MODES = 24
_FULL = 0.9  # of the median number of values. A realization with fewer has long gaps.
_MOST_VARIANCE = 3.0  # of the process that kriges the modes, over theirs. With more it overshoots in gaps.
_MOST_TURNS = 8  # with the kernel's levels, for each number of modes


class _Basis(NamedTuple):
    """The leading eigenvectors of a covariance at some knots, and the realizations that they are fitted to."""

    knots: Knots
    spectrum: Tensor
    vectors: Tensor  # c × m, orthonormal
    weights: Tensor  # that interpolate those
    solver: Solver
    members: Tensor

    @classmethod
    def of(cls, model: Model, problem: Problem) -> "_Basis":
        data, options = problem.data, problem.options
        size, num_knots, num_realizations = planner.sizes_for_modes(data)
        knots = Knots.among(
            data, options.geometry, options.num_dims, num_knots, 2 * planner.MOST_KNOTS
        ).for_interpolation()
        matrix, size = model.prior_at(knots.x, knots.x[:, 0]).matrix(), min(size, len(knots))
        pairs = scipy.linalg.eigh(matrix.cpu().numpy(), subset_by_index=(len(knots) - size, len(knots) - 1))
        spectrum, vectors = (matrix.new_tensor(array).flip(-1) for array in pairs)
        spectrum = spectrum.clamp(min=1e-14 * spectrum[0])
        data = data.of_realizations(members := thinned(_informing(data, knots), num_realizations).sort().values)
        solver = make_solver(
            "exact" if planner.whitens_exactly(data) else "vecchia", data, model, options.num_neighbors
        )
        return cls(knots, spectrum, vectors, knots.weights(vectors), solver, members)

    @property
    def negligible(self) -> float:
        return max(0.5, negligible_gain(self.solver.data.num_values, self.solver.data.relative_information))

    @torch.no_grad()
    def principal_components(self, model: Model, projection: Projection) -> tuple[Tensor, Tensor]:
        """Of the realizations as this model expects them, given their values; and the variance left after each."""
        at_knots = model.prior_at(self.knots.x, self.knots.x[:, 0])
        prior = self.vectors.T @ (matrix := at_knots.matrix()) @ self.vectors
        variances, axes = (array.flip(-1) for array in torch.linalg.eigh(prior + prior @ projection.excess() @ prior))
        variances, beyond = variances.abs(), (matrix.trace() - prior.trace()).abs() + at_knots.noise.sum()
        return axes * variances.sqrt(), (beyond + variances.sum() - running_sum(variances)).abs() / len(matrix)

    @torch.no_grad()
    def projection(self, model: Model, problem: Problem) -> Projection:
        """Under the rest of the model."""
        model = model.without_terms(lambda term: isinstance(term, Modes))
        data = model.residuals(problem.latent.of_realizations(self.members))

        def columns(rows: Tensor) -> Tensor:
            return self.knots.interpolate(data.x[rows], self.weights)

        return Projection.of(self.solver.with_data(data).whitened(model.prior_of(data), columns))


def _informing(data: Observations, knots: Knots) -> Tensor:
    """The realizations that the modes are fitted to.

    With fewer realizations than sites, an unusual one gets a mode of its own. Across its own long gap that mode is a
    guess, which its predictions would take as known. So there the modes see only the full ones.
    """
    (numbers,) = data.counts.nonzero().T
    counts = data.counts[numbers]
    return numbers[counts >= _FULL * counts.median()] if knots.are_sites and len(numbers) < len(knots) else numbers


class Modes(Term):
    """While it is fitted, its covariance is that of the modes' estimates. It ends as the posterior mean.

    Attributes:
        weights: Of the knots' correlations, for each mode and then for each direction of their errors.
        variance: Of the stationary process that kriges them. What it leaves between and beyond the knots is unknown.
        absorbed: The most of that share at the data's own points, where the kernel has been fitted to it.
    """

    name = title = "modes"
    weights: Tensor
    rank: Tensor
    variance: Tensor
    absorbed: Tensor

    def __init__(self, knots: Knots, weights: Tensor) -> None:
        super().__init__()
        self.knots = knots
        self.register_buffer("weights", weights)
        self.register_buffer("rank", torch.tensor(weights.shape[1], device=weights.device))
        self.register_buffer("variance", weights.new_zeros(()))
        self.register_buffer("absorbed", weights.new_zeros(()))
        self.fitting: _Fitting | None = None

    def __len__(self) -> int:
        return int(self.rank)

    @classmethod
    def of(cls, fitting: "_Fitting") -> Self:
        term = cls(fitting.basis.knots, fitting.basis.weights @ fitting.loadings.mode)
        term.fitting = fitting
        return term

    @classmethod
    def blank(cls, model: Model, state: dict[str, Tensor]) -> Self:
        return cls(Knots.blank(model.covar_module.geometry, state), state["weights"].clone())

    @classmethod
    @torch.no_grad()
    def propose(cls, fit: Fit) -> Candidate | None:
        problem, options = fit.problem, fit.problem.options
        wanted, count = options.num_patterns, int((problem.data.counts > 0).sum())
        is_free = options.has_free_priors and not options.stationary and count >= LEAST_FOR_MODES
        if wanted == 0 or (wanted == "auto" and not is_free) or fit.model.of_kind(cls):
            return None
        basis = _Basis.of(fit.model, problem)
        if wanted == "auto" and misfit(basis.projection(fit.model, problem), basis.spectrum) < _LEAST_MISFIT:
            return None
        return Candidate(fit.model, search=functools.partial(_search, basis, fit))

    def covariance(self, before: Kernel) -> Kernel:
        return ModesKernel(self) if self.fitting else ModesKernel(self) + _BetweenKnots(self)

    def features(self, x: Tensor) -> Tensor:
        return self.knots.interpolate(x, self.weights)

    @torch.no_grad()
    def update(self, model: Model, problem: Problem) -> bool:
        if self.fitting is None:
            return False
        basis, before, least_rank = self.fitting
        after = fit_loadings(basis.projection(model, problem), before, basis.spectrum, basis.negligible, least_rank)
        if abs(after.evidence - before.evidence) < 2 * basis.negligible and after.mode.shape == before.mode.shape:
            return False
        self.fitting, self.weights = self.fitting._replace(loadings=after), basis.weights @ after.mode
        self.rank = torch.full_like(self.rank, after.mode.shape[1])
        return True

    def finish(self, model: Model, problem: Problem) -> None:
        """The modes' errors count twice: a new realization meets them, and the kernel was fitted to what they left.

        As in a regression that uses the share q of its data, the variance is then 1/(1 − q)² times the kernel's.
        """
        if self.fitting is None or (error := self.fitting.loadings.error) is None:
            return
        basis, mode = self.fitting.basis, self.fitting.loadings.mode
        share = min(len(self) / basis.solver.data.num_realizations, 1 / 2)
        root = torch.cat([mode, linalg.root(error * (2 - share) / (1 - share) ** 2)], 1)
        values = basis.vectors @ root
        most = _MOST_VARIANCE * values.square().sum(1).mean()

        def variance(factor: Tensor) -> tuple[Tensor, Tensor]:
            """The likeliest that is allowed, and the squares that it divides."""
            squares = linalg.solve_lower(factor, values).square().sum()
            return (squares / len(values)).minimum(most), squares

        def log_likelihood(knots: Knots) -> float:
            """Of the modes, as draws of one process."""
            scale, squares = variance(factor := knots.factor())
            return -len(self) * float(linalg.log_determinant(factor) + len(values) * scale.log() + squares / scale) / 2

        self.knots = self.knots.likeliest(log_likelihood)
        self.weights, self.variance, self.fitting = self.knots.weights(values), variance(self.knots.factor())[0], None
        self.absorbed = self.knots.unexplained(thinned(problem.data.x, planner.SAMPLE_POINTS)).max()
        model.set_terms(model.terms.values())

    def facts(self) -> dict[str, str]:
        return {"patterns": str(len(self))}


class _Fitting(NamedTuple):
    basis: _Basis
    loadings: Loadings
    least_rank: int

    def __deepcopy__(self, _: Any) -> "_Fitting":
        """It holds the data, and is only ever replaced."""
        return self


class _Trial(NamedTuple):
    evidence: float
    model: Model
    rank: int


class ModesKernel(FeatureKernel):
    form: ClassVar[type[Form]] = Linear

    def __init__(self, modes: Modes) -> None:
        super().__init__()
        self.modes = modes

    def features(self, x: Tensor) -> Tensor:
        return self.modes.features(x)


class _BetweenKnots(ModesKernel):
    """What is unknown of the modes away from the knots. Its correlation is a Gaussian of about their spacing."""

    form = Stationary

    def features(self, x: Tensor) -> Tensor:
        knots = self.modes.knots
        deviations = (self.modes.variance * (knots.unexplained(x) - self.modes.absorbed)).clamp(min=1e-300).sqrt()
        return torch.cat([knots.positions(x) / knots.spacing, deviations[..., None]], -1)


def _search(basis: _Basis, fit: Fit, fit_levels: Callable[[Model], Fit]) -> Model | None:
    """From many modes to ever fewer. The kernel gives way only to many at once, so one at a time would not gain."""
    problem, plain, wanted = fit.problem, fit.model.without_data(), fit.problem.options.num_patterns
    plain.covar_module.prior.anchor = None
    complexity, projection = fit_levels(plain).scoring.complexity(), basis.projection(plain, problem)
    components, variances_left = basis.principal_components(plain, projection)
    # A second scale has stood in for the modes, and would take the smoothest of them back.
    single = plain.without_terms(lambda term: isinstance(term, Scale) and problem.options.chooses_scales)

    def trial(rank: int, least_rank: int = 1) -> _Trial:
        """The kernel keeps the variance that the leading components first leave it.

        Otherwise it takes the smoothest of them back, which costs little evidence and spoils long gaps.
        """
        model = single.without_data()
        model.set_variance(float(variances_left[rank - 1]))
        model.add(term := Modes.of(_Fitting(basis, Loadings(components[:, :rank]), least_rank)))
        levels = fit_levels(model)
        model.set_variance((model.covar_module.levels()[-1].exp() + model.noise).item())
        model.set_anchor(math.inf)  # which leaves only its ceiling
        for _ in range(_MOST_TURNS):
            if not term.update(model, problem):
                break
            levels = fit_levels(model)
        assert term.fitting is not None
        return _Trial(term.fitting.loadings.evidence - levels.scoring.complexity(), model, len(term))

    if isinstance(wanted, int):
        return trial(rank := min(wanted, len(basis.spectrum)), least_rank=rank).model
    best = trial(min(basis.solver.data.num_realizations // 2, len(basis.spectrum) // 2, _MOST_MODES))
    while best.rank > 1 and (fewer := trial(best.rank // 2)).evidence > best.evidence:
        best = fewer
    return best.model if best.evidence > projection.log_likelihood - complexity + LEAST_GAIN else None
