"""For any kernel of a user's: draws from its process, and the Vecchia approximation of its matrix as an operator."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import planner
from ..kernels.members import kernel_at
from ..operators.blocks import latent_nugget
from ..operators.chain import Chain
from ..operators.graph import Sites
from ..operators.planning import operator_graph
from ..operators.vecchia import VecchiaCovariance
from ..support import linalg
from ..support.arguments import check_choice, check_count
from ..support.inputs import ArrayLike, as_float64, as_kernel_inputs
from ..support.random import given_or_drawn, seeded, white_noise
from ..support.tensors import all_finite
from .dense import require_exact_memory


@torch.no_grad()
def sample_prior(
    kernel: Kernel,
    x: ArrayLike,
    num_samples: int = 1,
    method: str = "auto",
    num_neighbors: int = 30,
    seed: int | None = None,
) -> Tensor:
    """Draws ``num_samples × n`` from the centred Gaussian process with any unbatched kernel.

    Args:
        method: ``"exact"``, ``"vecchia"``, or ``"auto"`` for the exact one up to 3,000 points.
        seed: By default the draws follow PyTorch's generator.
    """
    check_choice(method, "method", ["auto", "exact", "vecchia"])
    check_count(num_samples, "num_samples")
    x = as_kernel_inputs(kernel, x)
    white = white_noise(x, (num_samples, len(x)), seeded(given_or_drawn(seed), x.device))
    if method == "exact" or (method == "auto" and len(x) <= planner.EXACT_POINTS):
        require_exact_memory(len(x) ** 2, x, len(x), 'Use method="vecchia".')
        return white @ linalg.root(kernel(x).to_dense()).T
    at_points = kernel_at(kernel, x)
    chain, nothing = Chain.of(Sites.of(x[:0]), at_points.positions, num_neighbors), x.new_zeros(1, 0)
    return chain.condition(at_points.covariance, at_points.points, nothing[0], nothing).color(white)


def vecchia_covariance(
    kernel: Kernel,
    x: ArrayLike,
    noise: Tensor | float | None = None,
    num_neighbors: int = 30,
    num_inducing: int | None = None,
) -> VecchiaCovariance:
    """``kernel(x)`` plus noise as a ``LinearOperator``, whose products, solves, log determinant and root cost O(n).

    Gradients reach the kernel, ``x`` and the noise.

    Args:
        kernel: Any unbatched one.
        noise: A variance, or one for each point. Without it, this is the covariance of the process itself.
        num_inducing: Points at which the process stands beside the neighbours. By default about 30 ∛n with noise,
            and none without.
    """
    check_count(num_neighbors, "num_neighbors")
    if num_inducing is not None:
        check_count(num_inducing, "num_inducing", least=0)
    at_points = kernel_at(kernel, as_kernel_inputs(kernel, x))
    if noise is None:
        variances, num_inducing = latent_nugget(at_points.covariance, at_points.points), num_inducing or 0
    else:
        variances = (noise if isinstance(noise, Tensor) else as_float64(noise, "noise", at_points.x.device)).to(
            at_points.points
        )
        if (
            variances.shape not in ((), (1,), (len(at_points.x),))
            or not all_finite(variances)
            or (variances <= 0).any()
        ):
            raise ValueError(
                f"noise must be a positive variance, one for each of the {len(at_points.x)} points, or None."
            )
    graph = operator_graph(at_points, num_neighbors, num_inducing)
    return VecchiaCovariance.of(graph, at_points.covariance, at_points.points, variances.expand(len(at_points.x)))
