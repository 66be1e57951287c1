"""Seeded draws on any device."""

import torch
from torch import Tensor


def given_or_drawn(seed: int | None) -> int:
    """Without a seed, draws follow PyTorch's generator."""
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed


def seeded(seed: int, device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


def white_noise(like: Tensor, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=like.dtype, device=like.device)
