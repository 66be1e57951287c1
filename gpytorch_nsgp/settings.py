"""Context managers that choose how covariances are computed, in the manner of ``gpytorch.settings``."""

from gpytorch.settings import _feature_flag, _value_context


class portable_backend(_feature_flag):
    """Use plain tensor operations even where the CPU's loops or Triton's kernels apply. Off by default."""

    _default = False


class triton_backend(_feature_flag):
    """Use the fused Triton kernels. By default, on CUDA only. Under ``TRITON_INTERPRET=1`` they take any device."""

    _default = False


class tile_size(_value_context):
    """Work on at most this number squared of pairs at a time, which bounds temporary memory."""

    _global_value = 1024


class max_dense_size(_value_context):
    """A kernel matrix with more entries than this number squared is returned matrix-free."""

    _global_value = 10_000


class max_inducing_points(_value_context):
    """The most that the Vecchia approximation adds to its neighbours, where they gain. Zero turns them off."""

    _global_value = 4096


class distributed(_feature_flag):
    """Share Vecchia blocks and matrix-free products among the ranks of ``torch.distributed``.

    Every rank must hold the same data and parameters and make the same calls. It is off by
    default because ranks that train on different data would otherwise mix their results.
    """

    _default = False
