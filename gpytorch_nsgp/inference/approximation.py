"""The Vecchia approximation of any kernel's matrix, as an operator for a user's own algebra."""

from gpytorch.kernels import Kernel
from torch import Tensor

from ..kernels.members import kernel_at
from ..operators.blocks import latent_nugget
from ..operators.planning import operator_graph
from ..operators.vecchia import VecchiaCovariance
from ..support.arguments import check_count
from ..support.inputs import ArrayLike, as_float64, as_kernel_inputs
from ..support.tensors import all_finite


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
    own = kernel_at(kernel, as_kernel_inputs(kernel, x))
    if noise is None:
        variances, num_inducing = latent_nugget(own.covariance, own.points), num_inducing or 0
    else:
        variances = (noise if isinstance(noise, Tensor) else as_float64(noise, "noise", own.x.device)).to(own.points)
        if variances.shape not in ((), (1,), (len(own.x),)) or not all_finite(variances) or (variances <= 0).any():
            raise ValueError(f"noise must be a positive variance, one for each of the {len(own.x)} points, or None.")
    graph = operator_graph(own, num_neighbors, num_inducing)
    return VecchiaCovariance.of(graph, own.covariance, own.points, variances.expand(len(own.x)))
