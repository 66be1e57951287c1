"""The transform of positive values."""

from .. import planner
from ..checks.transform import POWERS, best_power, geometric_mean
from ..data.observations import Observations
from ..estimation.procedure import estimate_aside
from ..likelihoods.families import censored_transform
from ..likelihoods.transforms import BoxCox
from ..model.options import Options
from ..solvers.vecchia import make_solver
from ..support.tensors import thinned
from ..terms.first import first_estimate


def find_transform(data: Observations, options: Options) -> BoxCox | None:
    """A power is found by turns with a stationary model, since fields of the variance would imitate any."""
    if options.transform != "box_cox":
        return None if options.transform is None else BoxCox()
    if data.has_limits:
        return censored_transform(data.by_value(), POWERS)
    unit, data = geometric_mean(data), data.take(thinned(data.observed_rows, planner.SAMPLE_POINTS // 2))
    plain = options.plain(mean="linear" if options.mean == "linear" else "constant", stationary=True, num_scales=1)
    method, transform = planner.method_for(data, planner.BREAK_EVEN_POINTS), BoxCox(0.5, unit)
    for _ in range(5):
        model = estimate_aside(data, plain, first_estimate(data, plain, transform), [], False, method).model
        solver = make_solver(method, data, model, options.num_neighbors)
        before, transform = transform, BoxCox(best_power(model, solver, data, unit), unit)
        if abs(transform.power - before.power) < 0.02:  # So many points give it no better.
            break
    return transform
