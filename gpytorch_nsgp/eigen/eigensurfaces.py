"""The Karhunen–Loève expansion of a kernel: ∫ k(t, t′) φ(t′) dt′ = λ φ(t)."""

import warnings
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import settings
from ..backends import ranks
from ..data.observations import Observations
from ..support.arguments import check_choice, check_count
from ..support.errors import ConvergenceWarning, warn_of_data
from ..support.inputs import ArrayLike, as_float64, as_kernel_inputs
from ..support.random import seeded
from ..support.tensors import all_finite, running_sum, standardized
from .eigenproblem import VECCHIA_TOLERANCE, Eigenproblem, interpolate, multiplier
from .lanczos import Eigenpairs

_MOST_SHIFT = 5.0  # standard errors
_DENSE_POINTS = 500
_LANCZOS_POINTS = 60_000
_NYSTROM_ERROR = 1e-3  # of a quadrature that resolves the range


@dataclass(frozen=True, repr=False)
class Eigensurfaces:
    """Leading eigenfunctions, orthonormal under the weights. Call it to evaluate them at new points.

    Attributes:
        eigenvalues: ``num``, decreasing.
        surfaces: ``num × n``.
        cfve: The cumulative fraction of the variance explained, against the exact trace.
        residuals: ‖Kφ − λφ‖/λ. For the Vecchia and Nyström methods it is estimated from a sample of the points.
        method: The method that was used.
    """

    eigenvalues: Tensor
    surfaces: Tensor
    cfve: Tensor
    residuals: Tensor
    method: str
    kernel: Kernel
    x: Tensor
    weights: Tensor
    centers: Tensor  # φ(t) = k(t, centers) @ coefficients
    coefficients: Tensor

    def __repr__(self) -> str:
        return f"Eigensurfaces({len(self.cfve)} on {len(self.x):,} points, CFVE {self.cfve[-1]:.3f}, {self.method})"

    @torch.no_grad()
    def __call__(self, x_new: ArrayLike) -> Tensor:
        """``num × m``: the Nyström extension or, for the Vecchia method on many points, kriging from the nearest."""
        points = as_kernel_inputs(self.kernel, x_new, "x_new", self.x.shape[1]).to(self.x)
        if _interpolates(self.method, self.x):
            return interpolate(self.kernel, self.x, self.surfaces, points)
        return multiplier(self.kernel, points, self.centers)(self.coefficients).T

    def scores(
        self, y: ArrayLike, noise: Tensor | float | None = None, x: ArrayLike = None, groups: ArrayLike = None
    ) -> Tensor:
        """The coefficients ``r × num`` (or ``num``) of centred realizations.

        Without ``noise`` they are integrals of y times the surfaces, which needs every point. With a noise
        variance, one or one for each point, they are expectations given y in the truncated model, and y may
        have NaN, other points ``x``, or ``groups``.
        """
        data = Observations.of(self.x if x is None else x, y, groups, self.x.shape[1], self.x.device)
        if noise is None:
            if x is not None or groups is not None or not data.observed.all():
                raise ValueError("Missing values, other points and groups need noise, the noise variance.")
            scores = data.y.to(self.x) * self.weights @ self.surfaces.T
        else:
            variances = as_float64(noise, "noise", data.x.device).squeeze()
            if variances.shape not in ((), (len(data.x),)) or not (variances.isfinite() & (variances > 0)).all():
                raise ValueError(f"noise must be a positive variance, or one for each of the {len(data.x)} points.")
            spread = self.eigenvalues.double().sqrt()
            loadings = (self.surfaces if x is None else self(data.x)).double() * spread[:, None]
            scores = loadings.new_zeros(data.num_realizations, len(spread))
            for rows, members, values in data.panels:
                weighted = loadings[:, rows] / variances.expand(len(data.x))[rows]
                gram = weighted @ loadings[:, rows].T + torch.eye(len(spread)).to(spread)
                scores[members] = torch.linalg.solve(gram, weighted @ values.T).T * spread
        warn_unless_centered(scores, self.eigenvalues, "Subtract their mean, or take the scores of the fit's fpca.")
        return (scores[0] if data.is_vector else scores).to(self.x)

    def reconstruct(self, scores: ArrayLike, x_new: ArrayLike = None) -> Tensor:
        """Σⱼ scoreⱼ φⱼ over as many leading surfaces as there are scores, at the original or at new points."""
        scores = as_float64(scores, "scores", self.x.device).to(self.x)
        if scores.ndim == 0 or scores.shape[-1] > len(self.surfaces):
            raise ValueError(f"scores has shape {tuple(scores.shape)}: it must end in at most {len(self.surfaces)}.")
        return scores @ (self.surfaces if x_new is None else self(x_new))[: scores.shape[-1]]

    def predict(
        self,
        y: ArrayLike,
        noise: Tensor | float,
        x_new: ArrayLike = None,
        x: ArrayLike = None,
        groups: ArrayLike = None,
    ) -> Tensor:
        """The centred process given noisy or sparse realizations, from these surfaces alone."""
        return self.reconstruct(self.scores(y, noise, x, groups), x_new)


@torch.no_grad()
def eigensurfaces(
    kernel: Kernel,
    x: ArrayLike,
    num: int,
    weights: ArrayLike = None,
    *,
    method: str = "auto",
    tolerance: float | None = None,
    max_iterations: int = 200,
    subset_size: int = 8192,
    seed: int = 0,
) -> Eigensurfaces:
    """The ``num`` leading eigensurfaces of any GPyTorch kernel on the points ``x``.

    Args:
        weights: Quadrature weights; by default 1/n.
        method: ``"dense"``, ``"lanczos"``, ``"vecchia"`` or ``"nystrom"``. ``"auto"`` takes one of the first two
            up to 60,000 points, unless the tolerance is loose. Beyond, it takes Nyström's where its subset
            resolves the kernel's range, and otherwise Vecchia's.
        tolerance: On the relative residuals; by default 1e-7, 1e-4 in float32, or 0.01 for Vecchia. For Nyström it
            holds on the subset only.
        subset_size: For Nyström, the most points that it solves on.
    """
    check_choice(method, "method", ["auto", "dense", "lanczos", "vecchia", "nystrom"])
    for name, value in [("num", num), ("max_iterations", max_iterations), ("subset_size", subset_size)]:
        check_count(value, name)
    x = as_kernel_inputs(kernel, x)
    n = len(x)
    if num > n:
        raise ValueError(f"num={num} asks for more eigensurfaces than the {n} points of x can give.")
    weights = as_weights(weights, n, x)
    ranks.require_same({"x": x, "weights": weights, "num": num})
    problem = Eigenproblem(kernel, x, weights, num, max_iterations, seeded(seed, x.device))
    if method == "auto":
        method = ranks.on_first_rank(lambda: _automatic_method(problem, tolerance, subset_size))
    tolerance = tolerance or (VECCHIA_TOLERANCE if method == "vecchia" else 1e-7 if x.dtype == torch.float64 else 1e-4)
    if method == "nystrom":
        subset = problem.coarsened(subset_size)[0]
        if num > len(centers := subset.x):
            raise ValueError(f"num={num} is more than the subset's {len(centers)} points: raise subset_size.")
        coarse = eigensurfaces(
            kernel, centers, num, subset.weights, tolerance=tolerance, max_iterations=max_iterations, seed=seed
        )
        eigenvalues, surfaces, coefficients, residuals = _extend(coarse, problem, tolerance)
    else:
        eigenvalues, vectors, residuals = ranks.on_first_rank(lambda: _solve(problem, method, tolerance))
        if method != "dense" and residuals.max() > tolerance:
            remedy = 'try method="lanczos" or "nystrom"' if method == "vecchia" else "raise max_iterations"
            message = f"The eigensurfaces' residual is {residuals.max():.1e}, above the tolerance of {tolerance:.1e}"
            warnings.warn(f"{message}: {remedy}, or raise the tolerance.", ConvergenceWarning, stacklevel=3)
        root, centers, vectors = problem.root, x, vectors[:, :num]
        eigenvalues = eigenvalues.clamp(min=0)
        resolved = eigenvalues > torch.finfo(x.dtype).eps * eigenvalues[0]
        coefficients, surfaces = (root * vectors / eigenvalues).where(resolved, 0.0), vectors / root
        # A point without weight, such as a pole, takes no part in the problem but still has values.
        light = weights < 1e-8 * weights.max()
        if light.any() and _interpolates(method, x):
            surfaces[light] = interpolate(kernel, x[~light], surfaces[~light].T, x[light]).T
        elif light.any():
            surfaces[light] = multiplier(kernel, x[light], x)(coefficients)
    signs, trace = stable_signs(surfaces.T, x, weights), kernel(x, diag=True) @ weights
    cfve = running_sum(eigenvalues) / trace
    return Eigensurfaces(
        eigenvalues, (surfaces * signs).T, cfve, residuals, method, kernel, x, weights, centers, coefficients * signs
    )


def warn_unless_centered(scores: Tensor, eigenvalues: Tensor, remedy: str) -> None:
    """The average of r scores on a surface has at most an r-th of its eigenvalue as its variance."""
    spreads = eigenvalues.to(scores).maximum(scores.var(0, correction=0)).sqrt()
    if len(scores) and (scores.mean(0).abs() > _MOST_SHIFT * spreads / len(scores) ** 0.5)[eigenvalues > 0].any():
        warn_of_data(f"The realizations are not centred, and all their scores are shifted by their mean. {remedy}")


def _interpolates(method: str, x: Tensor) -> bool:
    """The extension would take the kernel between each new point and all of these."""
    return method == "vecchia" and len(x) > _LANCZOS_POINTS


def as_weights(weights: ArrayLike, n: int, like: Tensor) -> Tensor:
    if weights is None:
        return like.new_full((n,), 1 / n)
    weights = as_float64(weights, "weights", like.device).flatten().to(like)
    if len(weights) != n or not all_finite(weights) or (weights < 0).any() or not weights.any():
        raise ValueError(f"weights must be {n} finite numbers, one for each point: none negative, and not all zero.")
    return weights


def stable_signs(surfaces: Tensor, x: Tensor, weights: Tensor) -> Tensor:
    """Signs that make the peaks positive. A tilt across the domain decides between peaks of equal height."""
    rates = torch.arange(2, 2 + x.shape[1], dtype=x.dtype, device=x.device).rsqrt() / 3
    return torch.where(surfaces**3 @ (weights * (standardized(x) @ rates).tanh().exp()) < 0, -1.0, 1.0).to(surfaces)


def _automatic_method(problem: Eigenproblem, tolerance: float | None, subset_size: int) -> str:
    n = len(problem.x)
    if n <= max(_DENSE_POINTS, 12 * problem.num):
        return "dense"
    if n <= _LANCZOS_POINTS:
        is_rough_enough = n > settings.max_dense_size.value() and (tolerance or 0) >= VECCHIA_TOLERANCE / 4
        return "vecchia" if is_rough_enough and problem.has_few_dimensions else "lanczos"
    if not problem.has_few_dimensions:
        return "nystrom"
    # Nyström's takes twice as long, so it has to be far more accurate: even a quarter of its subset resolves the range.
    error = problem.quadrature_error(problem.coarsened(max(1, subset_size // 4))[0])
    return "nystrom" if error < _NYSTROM_ERROR else "vecchia"


def _solve(problem: Eigenproblem, method: str, tolerance: float) -> Eigenpairs:
    if method == "dense":
        return problem.dense(tolerance)
    if method == "vecchia":
        return problem.vecchia(tolerance, is_small=len(problem.x) <= _LANCZOS_POINTS)
    return problem.lanczos(tolerance)


def _extend(coarse: Eigensurfaces, problem: Eigenproblem, tolerance: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Carry surfaces from a subset to all points, make them orthonormal there, and estimate their residuals."""
    spread = coarse.eigenvalues.sqrt()
    loadings = coarse(problem.x).T * spread
    values, rotation = (array.flip(-1) for array in torch.linalg.eigh(loadings.T * problem.weights @ loadings))
    values = values.clamp(min=0)
    mixing = (rotation * values.rsqrt()).where(values > torch.finfo(values.dtype).eps * values[0], 0.0)
    surfaces = loadings @ mixing
    residuals = problem.residuals(values, problem.root * surfaces, tolerance)
    return values, surfaces, coarse.coefficients * spread @ mixing, residuals
