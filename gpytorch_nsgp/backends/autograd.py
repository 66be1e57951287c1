"""Backward passes by recomputation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def recompute_gradients(
    function: Callable[..., Tensor | tuple[Tensor, ...]],
    inputs: Sequence[Tensor],
    needed: Sequence[bool],
    cotangents: Tensor | tuple[Tensor, ...] | Callable[[Tensor], Tensor],
) -> list[Tensor | None]:
    """The vector-Jacobian products of a pure function, for use inside a custom ``backward``.

    The cotangent may be a function of the output, through which nothing is differentiated at first order.
    They can be differentiated again if that backward pass runs with ``create_graph``.
    """
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases keep apart inputs that are one tensor, or that depend on each other.
        aliases = [
            x.view_as(x) if create_graph and x.requires_grad else x.detach().requires_grad_(need)
            for x, need in zip(inputs, needed, strict=True)
        ]
        outputs = function(*aliases)
        if isinstance(outputs, Tensor):
            outputs = (outputs,)
        if callable(cotangents):
            with torch.set_grad_enabled(create_graph):
                cotangents = cotangents(*outputs)
        if isinstance(cotangents, Tensor):
            cotangents = (cotangents,)
        live = [i for i, output in enumerate(outputs) if output.requires_grad]
        if not live or not any(needed):
            return [None] * len(needed)
        gradients = iter(
            torch.autograd.grad(
                [outputs[i] for i in live],
                [alias for alias, need in zip(aliases, needed, strict=True) if need],
                [cotangents[i] for i in live],
                create_graph=create_graph,
                materialize_grads=True,
            )
        )
    return [next(gradients) if need else None for need in needed]
