"""A finished fit as it would have been without some of its values, for a small share of the time of a new fit.

The parameters climb from their estimates to the mode on the values that are kept. What the fit chose once stays: the
basis, the scales, the transform, the mean's coefficients, and the fields' amplitudes and reaches.
"""

from dataclasses import replace

from torch import Tensor

from ..inference.observations import Observations
from ..model.options import Options
from ..priors.beliefs import Belief, held
from .estimate import Estimate
from .joint_prior import JointPrior
from .laplace import draw_offsets
from .objective import ModelObjective, Objective
from .patterns import find_patterns
from .problem import quick_likelihood
from .scoring import Scoring
from .trend import HOLDING_UNIT

_SLACK = 4.0  # One more step follows.


def can_withhold(method: str, state: Estimate) -> bool:
    """A shared mean would remember the values, and the other methods have no mode to move."""
    is_finished = state.draws is not None and state.problem is None and state.model.covar_module.prior.is_whole
    return is_finished and method in ("exact", "vecchia") and state.mean_field is None


def withheld(data: Observations, kept: Observations, options: Options, method: str, state: Estimate) -> Estimate:
    """``state`` was fitted to ``data``, of which ``kept`` is a part."""
    model, kept = state.model.without_data(), state.modelled(kept)
    model.patterns, mean = None, model.mean_module
    whole, part = (
        ModelObjective(model, quick_likelihood(own, options, method, model)[0]) for own in (state.modelled(data), kept)
    )

    def beliefs() -> list[Belief]:
        return [*model.beliefs(), *model.restraints(), held(mean.coefficients / (HOLDING_UNIT * mean.prior.spread))]

    priors, start = JointPrior(part.parameters, beliefs), part.parameters.get()
    # The fit is not quite the mode of this likelihood, least of all in a broad scale. Less the slope that is left
    # there, only the loss of the values moves it.
    slope = whole(start)[1] + state.dispersion * priors(start)[1]

    def evaluate(objective: Objective, vector: Tensor) -> tuple[float, Tensor]:
        value, gradient = objective(vector)
        return value - float(slope @ (vector - start)), gradient - slope

    scoring = Scoring(part, priors, evaluate, state.dispersion)
    scoring.hold_priors(sum(state.degrees_of_freedom.values()))
    scoring.run(slack=_SLACK)
    scoring.take_last_steps(1)
    model.patterns = find_patterns(kept, options, method, model)
    assert state.draws is not None
    return replace(state, model=model, draws=state.draws._replace(offsets=draw_offsets(scoring, options.seed)))
