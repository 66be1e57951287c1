"""A finished fit as it would have been without some of its values, for a small share of the time of a new fit.

The fields and their priors move from their estimates to the mode on the values that are kept. What the fit chose once
stays: the basis, the transform, the mean's coefficients and any further scales.
"""

from dataclasses import replace

from ..inference.observations import Observations
from ..model.options import Options
from ..model.parameters import Parameters, learnable
from ..priors.factors import PriorFactor, held
from .estimate import Estimate
from .joint_prior import JointPrior
from .laplace import draw_offsets
from .objective import ModelObjective, Objective
from .patterns import find_patterns
from .problem import quick_likelihood
from .scoring import Scoring
from .start import starting_estimate
from .trend import HOLDING_UNIT

_FEW_VALUES = 512  # Among so few, those choices remember the values, and a new fit is quick.


def can_withhold(data: Observations, method: str, state: Estimate) -> bool:
    """A shared mean would remember the values, and the other methods have no mode to move."""
    is_finished = state.draws is not None and state.problem is None and state.model.covar_module.prior.is_whole
    return is_finished and method in ("exact", "vecchia") and state.mean_field is None and data.num_values > _FEW_VALUES


def withheld(kept: Observations, options: Options, method: str, state: Estimate) -> Estimate:
    """``kept`` is a part of the data that ``state`` was fitted to."""
    model, kept = state.model.without_data(), state.modelled(kept)
    model.patterns, mean = None, model.mean_module
    objective = ModelObjective(model, quick_likelihood(kept, options, method, model)[0])

    def prior_factors() -> list[PriorFactor]:
        # Near neighbours would draw the trend and a broad scale away from their own evidence.
        fixed = [mean.coefficients / (HOLDING_UNIT * mean.prior.spread), *learnable(model.scales)]
        return [*model.prior_factors(), *model.restraints(), *map(held, fixed)]

    scoring = Scoring(objective, JointPrior(objective.parameters, prior_factors), Objective.__call__, state.dispersion)
    scoring.freedom += sum(state.degrees_of_freedom.values()) / len(scoring.freedom)
    scoring.run()
    scoring.take_last_steps(1)
    if state.ep_sites is None:
        model.patterns = find_patterns(kept, options, method, model)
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
    start = starting_estimate(data, options, state.transform)
    Parameters.of(start.model).set(data.x.new_tensor(vector))
    return replace(start, problem=None, ep_sites=state.ep_sites)
