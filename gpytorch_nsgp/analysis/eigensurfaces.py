"""The Karhunen–Loève expansion of a kernel: ∫ k(t, t′) φ(t′) dt′ = λ φ(t)."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import settings
from ..backends import ranks
from ..inference.exact import require_exact_memory
from ..inference.observations import Observations
from ..inference.prediction import seeded, white_noise
from ..kernels.fusion import is_fusable, leaves
from ..kernels.nonstationary import NonstationaryKernel
from ..operators.neighbors import padded, partition
from ..support.arguments import check_choice, check_count
from ..support.inputs import ArrayLike, as_float64, as_kernel_inputs
from ..support.tensors import all_finite, standardized
from .lanczos import leading_eigenpairs, relative_residuals

_DENSE_POINTS = 500
_LANCZOS_POINTS = 60_000
_PROBE_POINTS = 1_000  # The Nyström residual is estimated at this many points.


@dataclass(frozen=True, repr=False)
class Eigensurfaces:
    """Leading eigenfunctions, orthonormal under the weights. Call it to evaluate them at new points.

    Attributes:
        eigenvalues: ``num``, decreasing.
        surfaces: ``num × n``.
        cfve: The cumulative fraction of the variance explained, against the exact trace.
        residuals: ‖Kφ − λφ‖/λ. For the Nyström method it is estimated from a sample of the points.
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
        """The Nyström extension, ``num × m``."""
        points = as_kernel_inputs(self.kernel, x_new, "x_new", self.x.shape[1]).to(self.x)
        return _multiplier(self.kernel, points, self.centers)(self.coefficients).T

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
        method: ``"dense"``, ``"lanczos"`` or ``"nystrom"``. ``"auto"`` takes the first where it is
            quicker, and the last beyond 60,000 points.
        tolerance: For Lanczos, on the relative residuals; by default 1e-7, or 1e-4 in float32.
        subset_size: For Nyström, the most points that it solves on.
    """
    check_choice(method, "method", ["auto", "dense", "lanczos", "nystrom"])
    for name, value in [("num", num), ("max_iterations", max_iterations), ("subset_size", subset_size)]:
        check_count(value, name)
    x = as_kernel_inputs(kernel, x)
    n = len(x)
    if num > n:
        raise ValueError(f"num={num} asks for more eigensurfaces than the {n} points of x can give.")
    weights = as_weights(weights, n, x)
    tolerance = tolerance or (1e-7 if x.dtype == torch.float64 else 1e-4)
    if method == "auto":
        method = "nystrom" if n > _LANCZOS_POINTS else "dense" if n <= max(_DENSE_POINTS, 12 * num) else "lanczos"
    generator = seeded(seed, x.device)
    if method == "nystrom":
        centers, masses = _representatives(x, weights, subset_size)
        if num > len(centers):
            raise ValueError(f"num={num} is more than the subset's {len(centers)} points: raise subset_size.")
        coarse = eigensurfaces(
            kernel, centers, num, masses, tolerance=tolerance, max_iterations=max_iterations, seed=seed
        )
        eigenvalues, surfaces, coefficients, residuals = _extend(coarse, x, weights, tolerance, generator)
    else:
        root, centers = weights.sqrt()[:, None], x
        eigenvalues, vectors, residuals = _solve(kernel, x, root, num, method, tolerance, max_iterations, generator)
        eigenvalues = eigenvalues.clamp(min=0)
        resolved = eigenvalues > torch.finfo(x.dtype).eps * eigenvalues[0]
        coefficients, surfaces = (root * vectors / eigenvalues).where(resolved, 0.0), vectors / root
        # A point without weight, such as a pole, takes no part in the problem but still has values.
        light = weights < 1e-8 * weights.max()
        if light.any():
            surfaces[light] = _multiplier(kernel, x[light], x)(coefficients)
    signs, trace = stable_signs(surfaces.T, x, weights), kernel(x, diag=True) @ weights
    cfve = eigenvalues.cumsum(0) / trace
    return Eigensurfaces(
        eigenvalues, (surfaces * signs).T, cfve, residuals, method, kernel, x, weights, centers, coefficients * signs
    )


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


def _multiplier(kernel: Kernel, rows: Tensor, columns: Tensor) -> Callable[[Tensor], Tensor]:
    """Multiplication by k(rows, columns), which never holds more than a dense kernel matrix may."""
    is_matrix_free = is_fusable(kernel) and any(isinstance(leaf, NonstationaryKernel) for leaf in leaves(kernel))
    if is_matrix_free or len(rows) * len(columns) <= settings.max_dense_size.value() ** 2:
        return kernel(rows, columns).evaluate_kernel().matmul
    chunks = rows.split(max(1, 4 * settings.tile_size.value() ** 2 // len(columns)))
    return lambda vectors: torch.cat([kernel(chunk, columns).to_dense() @ vectors for chunk in chunks])


def _solve(
    kernel: Kernel,
    x: Tensor,
    root: Tensor,
    num: int,
    method: str,
    tolerance: float,
    max_iterations: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """Eigenpairs of the symmetric matrix √w K √w, and their residuals."""
    n = len(x)
    # A matrix-free product spends its time on the kernel, so further columns are nearly free and save passes.
    width = num + (max(32, num) if n > settings.max_dense_size.value() else 8)
    if method == "lanczos" and n >= 4 * width:
        multiply, start = _multiplier(kernel, x, x), white_noise(x, (n, width), generator)
        ranks.require_same({"x": x, "weights": root, "num": num})
        return ranks.on_first_rank(
            lambda: leading_eigenpairs(lambda v: root * multiply(root * v), start, num, tolerance, max_iterations)
        )
    require_exact_memory(2 * n * n, x, n, 'Use method="lanczos", or fewer eigensurfaces.')
    matrix = root * kernel(x).to_dense() * root.T
    values, vectors = (part[..., -num:].flip(-1) for part in torch.linalg.eigh(matrix))
    return (values, vectors, relative_residuals((matrix @ vectors - vectors * values).norm(dim=0), values, tolerance))


def _representatives(x: Tensor, weights: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """For each of at most ``most`` compact cells, the point nearest its middle and the cell's whole weight."""
    positions = standardized(x)
    cells = padded(partition(positions, max(2, -(-len(x) // 2 ** (most.bit_length() - 1)))))
    real, points = cells >= 0, positions[cells]
    middles = (points * real[..., None]).sum(1, keepdim=True) / real.sum(1)[:, None, None]
    nearest = (points - middles).norm(dim=-1).where(real, torch.inf).argmin(1, keepdim=True)
    return x[cells.gather(1, nearest)[:, 0]], (weights[cells] * real).sum(1)


def _extend(
    coarse: Eigensurfaces, x: Tensor, weights: Tensor, tolerance: float, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Carry surfaces from a subset to all points, make them orthonormal there, and estimate their residuals."""
    spread = coarse.eigenvalues.sqrt()
    loadings = coarse(x).T * spread
    values, rotation = (part.flip(-1) for part in torch.linalg.eigh(loadings.T * weights @ loadings))
    values = values.clamp(min=0)
    mixing = (rotation * values.rsqrt()).where(values > torch.finfo(x.dtype).eps * values[0], 0.0)
    surfaces = loadings @ mixing
    sample = torch.randperm(len(x), generator=generator, device=x.device)[:_PROBE_POINTS]
    errors = _multiplier(coarse.kernel, x[sample], x)(weights[:, None] * surfaces) - surfaces[sample] * values
    norms = (weights[sample] @ errors.square() * len(x) / len(sample)).sqrt()
    return (values, surfaces, coarse.coefficients * spread @ mixing, relative_residuals(norms, values, tolerance))
