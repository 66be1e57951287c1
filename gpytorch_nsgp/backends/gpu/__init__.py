"""Triton kernels for the GPU. Only ``gate.py``, which hands them out, can be imported without Triton."""
