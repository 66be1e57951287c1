"""A finished fit as it would have been without some of its values, for a small share of the time of a new fit.

The fields and their priors move from their estimates to the mode on the values that are kept. What the fit chose once
stays: the basis, the transform, the mean's coefficients and any further scales.
"""

from dataclasses import replace

from torch import Tensor

from .. import planner
from ..data.observations import Observations
from ..estimation.joint_prior import JointPrior
from ..estimation.laplace import draw_offsets
from ..estimation.objective import Objective
from ..estimation.scoring import Scoring
from ..model.choice import quick_solver
from ..model.options import Options
from ..model.term import Surface, learnable
from ..posterior.estimate import Estimate
from ..terms.first import first_estimate
from ..terms.modes import Modes
from ..terms.patterns import Patterns


def can_withhold(data: Observations, method: str, state: Estimate) -> bool:
    """A surface or modes would remember the values, and the other methods have no mode to move.

    Among few values, what the fit chose once remembers them too, and a new fit is quick.
    """
    is_finished = state.draws is not None and state.problem is None and state.model.covar_module.prior.covers_levels
    can_move = (
        is_finished and method in ("exact", "vecchia") and not any(map(state.model.of_kind, (Surface, Modes, Patterns)))
    )
    return can_move and data.num_values > planner.BREAK_EVEN_POINTS


def withheld(kept: Observations, options: Options, method: str, state: Estimate) -> Estimate:
    """``kept`` is a part of the data that ``state`` was fitted to."""
    model, kept = state.model.as_optimized(), state.modelled(kept)
    objective = Objective(model, quick_solver(kept, options, method, model))

    def held() -> list[Tensor]:  # Near neighbours would draw the trend and a broad scale away from their own evidence.
        return [model.mean_module.held_in_place(), *learnable(model.terms), *model.held()]

    scoring = Scoring(objective, JointPrior(model, objective.parameters, held), Objective.__call__, state.dispersion)
    scoring.freedom += sum(state.degrees_of_freedom.values()) / len(scoring.freedom)
    scoring.run()
    scoring.take_last_steps(1)
    assert state.draws is not None
    return replace(state, model=model, draws=state.draws._replace(offsets=draw_offsets(scoring, options.seed)))


def stationary_estimate(data: Observations, options: Options, state: Estimate) -> Estimate | None:
    """The kriging that the fit began with, if it is known. Its few parameters remember next to nothing of any value."""
    if (
        (vector := state.diagnostics.stationary_parameters) is None
        or options.diagonal
        or options.mean == "local_linear"
    ):
        return None
    start = first_estimate(data, options, state.transform)
    start.model.as_vector().set(data.x.new_tensor(vector))
    return replace(start, problem=None, ep_sites=state.ep_sites)
