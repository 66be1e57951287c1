"""What several variables have in common at one point and nowhere near it, as when they are measured in one sample."""

import math

import torch
from torch import Tensor

from ..estimation.optimizer import Fit
from ..estimation.selection import Candidate
from ..model.model import Model
from ..support.tensors import count_distinct
from .effect import SAME, Effect, Envelope

_SHARE = 0.05  # of the variance, to start from if there is no noise


class Nugget(Effect):
    name = title = "nugget"

    def __init__(self, model: Model, knots: Tensor) -> None:
        super().__init__(knots, Envelope(model, SAME, SAME))

    @classmethod
    @torch.no_grad()
    def propose(cls, fit: Fit) -> Candidate | None:
        """Wherever they share points. It takes half of the noise, which is all that it adds if they are unrelated."""
        model, x = fit.model, fit.problem.data.x
        if model.among is None or model.of_kind(cls) or count_distinct(x[:, :-1]) == count_distinct(x):
            return None

        def made(copied: Model) -> Nugget:
            term = cls(copied, x[:0])
            term.envelope.start_at(float(copied.noise) / 2 if copied.learns_noise else _SHARE)
            if copied.learns_noise:
                copied.noise_model.raw_noise -= math.log(2)
            return term

        return Candidate(model.with_term(made), is_required=True)
