"""The kernel and its parts."""

# Each watches for models that are given one of these kernels, so they come with any of them, even through a pickle.
from . import botorch, composed  # noqa: F401
