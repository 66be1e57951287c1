"""Numba loops with hand-derived gradients. They compute in float64 whatever the tensors' dtype."""
