"""The anisotropy matrix in words that a scientist uses: scales, axes, lags and velocities."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels.nonstationary import NonstationaryKernel
from ..support.arguments import check_choice
from ..support.inputs import ArrayLike, as_kernel_inputs, as_points
from ..support.linalg import eigh_each


class Fields(NamedTuple):
    """The local covariance at n points, in the units of x (kilometres on the sphere)."""

    decay: Tensor  # n × Q: A_qq
    length_scales: Tensor  # n × Q: A_qq^(−½), along each coordinate
    nonseparability: Tensor  # n × Q × Q: ρ_pq = A_pq/√(A_pp A_qq)
    principal_lengths: Tensor  # n × Q: the semi-axes of the ellipse hᵀAh = 1, longest first
    principal_axes: Tensor  # n × Q × Q: row k is the direction of semi-axis k
    variance: Tensor  # n


def fields_of(kernel: NonstationaryKernel, values: Tensor) -> Fields:
    """From the kernel's field values, differentiably."""
    matrix = kernel.space.matrix(values[..., :-1])
    decay = matrix.diagonal(dim1=-2, dim2=-1)
    lengths = decay.rsqrt()
    eigenvalues, eigenvectors = eigh_each(matrix)
    axes = eigenvectors.mT * eigenvectors.mT.gather(-1, eigenvectors.mT.abs().argmax(-1, keepdim=True)).sign()
    rho = matrix * lengths[..., None] * lengths[..., None, :]
    return Fields(decay, lengths, rho, eigenvalues.rsqrt(), axes, values[..., -1].exp())


def field_titles(names: Sequence[str]) -> dict[str, tuple[str, tuple[Any, ...]]]:
    """A name for each scalar field, and where :func:`describe_fields` has it."""
    titles: dict[str, tuple[str, tuple[Any, ...]]] = {
        f"length_scale_{name}": ("length_scales", (..., q)) for q, name in enumerate(names)
    }
    titles |= {
        f"rho_{names[p]}_{name}": ("nonseparability", (..., p, q)) for q, name in enumerate(names) for p in range(q)
    }
    return titles | {"variance": ("variance", (...,))}


def _check_kernel(kernel: Kernel) -> None:
    if not isinstance(kernel, NonstationaryKernel):
        raise TypeError(f"kernel must be a NonstationaryKernel, such as fitted.kernel, not a {type(kernel).__name__}.")


@torch.no_grad()
def describe_fields(kernel: NonstationaryKernel, x: ArrayLike) -> Fields:
    """Decay parameters, length scales, nonseparability, principal axes and variance at the points ``x``."""
    _check_kernel(kernel)
    return fields_of(kernel, kernel.field_values(kernel.active_inputs(as_kernel_inputs(kernel, x))))


def split_time(kernel: NonstationaryKernel, time_dim: int) -> tuple[list[int], int]:
    """The spatial coordinates and the temporal one."""
    _check_kernel(kernel)
    num_dims = kernel.num_dims
    if num_dims < 2 or not -num_dims <= time_dim < num_dims:
        raise ValueError(f"time_dim={time_dim} must be one of at least two coordinates of the kernel.")
    if kernel.geometry == "sphere" and time_dim % num_dims != 2:
        raise ValueError("On the sphere, time_dim is the third coordinate: it needs num_dims=3.")
    return [q for q in range(num_dims) if q != time_dim % num_dims], time_dim % num_dims


def displaced(kernel: NonstationaryKernel, x: ArrayLike, places: ArrayLike, space: list[int]) -> tuple[Tensor, Tensor]:
    """The reference points and the other places at the same times, as inputs of the active columns."""
    reference = kernel.active_inputs(as_kernel_inputs(kernel, x))
    others = as_points(places, "places", len(space), reference.device).to(reference)
    if len(others) != len(reference) and 1 not in (len(others), len(reference)):
        raise ValueError(f"x has {len(reference)} rows and places {len(others)}: give equally many, or one.")
    reference = reference.expand(max(len(reference), len(others)), -1)
    moved = reference.clone()
    moved[:, space] = others
    return reference, moved


def closed_form_lag(matrix: Tensor, offsets: Tensor, time: int) -> Tensor:
    return -(matrix[:, time] * offsets).sum(-1) / matrix[:, time, time]


def offsets_between(kernel: NonstationaryKernel, origins: Tensor, points: Tensor) -> Tensor:
    return kernel.space.offsets(origins[:, : kernel.num_dims], points[:, : kernel.num_dims])


@torch.no_grad()
def time_lag(
    kernel: NonstationaryKernel, x: ArrayLike, places: ArrayLike, time_dim: int = -1, method: str = "closed_form"
) -> Tensor:
    """The lag τ − τ′ at which another place s is most correlated with a reference point (s′, τ′).

    It is positive where the other place follows the reference.

    Args:
        x: Reference points, ``n × d``.
        places: The other places, ``n × (Q − 1)``. Either may have one row. Covariates are the reference's.
        time_dim: Which coordinate is time.
        method: ``"closed_form"`` is Σ_q A_qτ (s′ − s)_q / A_ττ with A at the reference, which assumes local
            stationarity. ``"numerical"`` maximises the correlation of the full kernel.
    """
    check_choice(method, "method", ["closed_form", "numerical"])
    space, time = split_time(kernel, time_dim)
    reference, moved = displaced(kernel, x, places, space)
    matrix, other = (kernel.space.matrix(kernel.field_values(points)[:, :-1]) for points in (reference, moved))
    lag = closed_form_lag(matrix, offsets_between(kernel, reference, moved), time)
    if method == "closed_form":
        return lag
    scale = torch.minimum(matrix[:, time, time], other[:, time, time]).rsqrt()
    back = closed_form_lag(other, offsets_between(kernel, moved, reference), time)
    reach = 2 * lag.abs().maximum(back.abs()) + 6 * scale
    parts = zip(*(tensor.split(512) for tensor in (reference, moved, reach)), strict=True)
    return torch.cat([_search_lag(kernel, a, b, span, time) for a, b, span in parts])


def _search_lag(kernel: NonstationaryKernel, reference: Tensor, moved: Tensor, reach: Tensor, time: int) -> Tensor:
    """A fine grid, since the correlation can have several peaks, and then ever smaller ones around the best."""
    lag = torch.zeros_like(reach)
    for count in 801, *[17] * 7:
        lags = lag[:, None] + reach[:, None] * torch.linspace(-1, 1, count).to(reach)
        candidates = moved[:, None].repeat(1, count, 1)
        candidates[..., time] += lags
        candidates = candidates.flatten(0, 1)
        covariance = kernel.forward(reference.repeat_interleave(count, 0), candidates, diag=True)
        best, index = (covariance / kernel.forward(candidates, candidates, diag=True).sqrt()).view(-1, count).max(1)
        if not (best > 0).all():
            raise ValueError("Two places are too far apart to be correlated at any lag: choose nearer ones.")
        lag, reach = lags.gather(1, index[:, None])[:, 0], reach * 2 / (count - 1)
    return lag


def velocity_of(matrix: Tensor, space: list[int], time: int, kind: str) -> Tensor:
    coupling = -matrix[:, space, time]
    if kind == "drift":
        return torch.linalg.solve(matrix[:, space][:, :, space], coupling)
    if not coupling.any(1).all():
        raise ValueError(
            'Space and time do not interact, so every lag is zero and a front is infinitely fast: use kind="drift".'
        )
    return coupling * (matrix[:, time, time] / coupling.square().sum(1))[:, None]


@torch.no_grad()
def propagation_velocity(kernel: NonstationaryKernel, x: ArrayLike, time_dim: int = -1, kind: str = "drift") -> Tensor:
    """``n × (Q − 1)``, in units of space per unit of time: on the sphere, kilometres east and north.

    Args:
        kind: ``"drift"`` is −A_ss⁻¹A_sτ, the velocity of the place that is most correlated with the point.
            ``"front"`` is distance over :func:`time_lag`, in the direction where the lag grows fastest. The
            two agree for a frozen pattern; the faster it decays, the more the front outruns the drift.
    """
    check_choice(kind, "kind", ["drift", "front"])
    space, time = split_time(kernel, time_dim)
    return velocity_of(kernel.anisotropy_matrix(as_kernel_inputs(kernel, x)), space, time, kind)


@torch.no_grad()
def correlation_around(kernel: Kernel, x: ArrayLike, reference: ArrayLike, noise: Tensor | float = 0.0) -> Tensor:
    """The correlation of each point of ``x`` with one point. With ``noise`` it is that of observations."""
    points = as_kernel_inputs(kernel, x)
    center = as_kernel_inputs(
        kernel, as_points(reference, "reference").reshape(1, -1), "reference", points.shape[1]
    ).to(points)
    covariance = kernel(center, points).to_dense()[0] + noise * (points == center).all(1)
    return covariance / ((kernel(points, diag=True) + noise) * (kernel(center, diag=True) + noise)).sqrt()
