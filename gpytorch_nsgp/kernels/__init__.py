"""The kernel and its parts."""

from . import composed  # noqa: F401 (Whoever has one of these kernels needs its sums and products fused.)
