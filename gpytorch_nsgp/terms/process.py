"""The nonstationary process. Every model has it as its kernel, which starts stationary and takes ever finer fields."""

import math

import torch

from ..estimation.optimizer import Fit
from ..estimation.selection import Candidate
from ..model.model import Model
from ..model.term import Term

_MOST_FREEDOM = 0.5  # A field that uses more than this share of its coefficients is limited by its basis.


class Process(Term):
    title = "fields"

    @classmethod
    def propose(cls, fit: Fit) -> Candidate | None:
        """The first splines need no evidence, since their prior draws them to the stationary model."""
        model, data, options = fit.model, fit.problem.data, fit.problem.options
        is_first = model.basis_size is None
        if not options.layout.varying or not (is_first or _is_limited(model, model.freedom)):
            return None
        sizes = options.basis_sizes(data)
        if not (finer := [size for size in sizes if is_first or math.prod(size) > math.prod(model.basis_size or [])]):
            return None
        _restart_angles(model := model.refined(data.x, finer[0]))
        return Candidate(
            model,
            is_required=is_first and options.field != "additive",
            is_outgrown=lambda trial: len(finer) > 1 and _is_limited(trial.model, trial.scoring.freedom_of_fields()),
        )


def _is_limited(model: Model, freedom: dict[str, float]) -> bool:
    """Whether the basis, not the prior, limits the detail."""
    most = max(freedom.values(), default=0.0)
    return most > _MOST_FREEDOM * model.covar_module.layout.num_functions(model.basis_size)


@torch.no_grad()
def _restart_angles(model: Model) -> None:
    """Flatten the angles, which imitate what the radii lacked on a coarser basis, often with the wrong sign."""
    for angle in model.as_vector().fields:
        if angle.is_angle and (component := model.field_components.get(angle.name)) is not None:
            component.restart()
            angle.field.coefficients[angle.output] = (
                angle.field.levels()[angle.output] * angle.field.constant_coefficients()
            )
