"""What was found, in plain words."""

from torch import Tensor

from ...analysis.comparison import KRIGING, Comparison
from ...results.self_checks import COVERAGE
from ...support.errors import counted
from ...support.tensors import thinned
from .domain import Domain
from .markup import finding, number, quantity
from .quantities import Quantity, quantities


def verdict(domain: Domain, comparison: Comparison | None) -> str:
    scores = [finding("No model was compared.", domain.why_no_comparison)]
    if comparison is not None:
        is_presence = domain.model.options.likelihood == "bernoulli"
        scores = [_accuracy(domain, comparison), (_probabilities if is_presence else _intervals)(comparison)]
    return "\n".join([*scores, _changes(domain), _checks(domain)])


def _accuracy(domain: Domain, comparison: Comparison) -> str:
    ours, baseline = comparison.entries[comparison.ours], comparison.entries[KRIGING]
    units = domain.modelled_units if domain.is_standardized else domain.units
    rmse = quantity(ours.scores.rmse, "standard deviations of each variable" if domain.model.variables else units)
    simple = f"{number(comparison.simple_rmse)} for inverse-distance weighting"
    if ours is baseline:
        text = f"On held-out values its typical error (RMSE) is {rmse}, against {simple}."
        return finding("This model is stationary kriging: it has the same covariance everywhere.", text)
    (gain, error), rival = ours.gain_on(baseline), KRIGING
    subject = "The nonstationary model" if comparison.ours == "nonstationary" else "The model"
    measure = "Brier score" if domain.model.options.likelihood == "bernoulli" else "CRPS"
    is_clear = abs(gain) > max(2 * error, 0.005)
    if is_clear:
        headline = f"{subject} predicts {'better' if gain > 0 else 'worse'} than {rival}, by {abs(gain):.1%}."
    else:
        headline = f"{subject} predicts about as well as {rival}: {abs(gain):.1%} {'better' if gain > 0 else 'worse'}."
    text = (
        f"That is in the {measure} on held-out values, a score of both the prediction and its uncertainty, give or "
        f"take {2 * error:.1%}. The typical error (RMSE) is {rmse}, against {number(baseline.scores.rmse)} for "
        f"stationary kriging and {simple}."
    )
    remedy = " Use the simpler one: stationary=True (--stationary)." if is_clear and gain < 0 else ""
    return finding(headline, text + remedy, gain > 0 if is_clear else None)


def _intervals(comparison: Comparison) -> str:
    coverage, error = comparison.entries[comparison.ours].coverage
    text = f"{coverage:.1%} of the held-out values lie inside them, give or take {2 * error:.1%}."
    if coverage + 2 * error < COVERAGE[0]:
        remedy = " Expect larger errors than they say. A transform, or one more scale, may help."
        return finding("Its 95% intervals are too narrow.", text + remedy, False)
    if coverage - 2 * error > COVERAGE[1]:
        return finding("Its 95% intervals are too wide.", f"{text} Expect smaller errors than they say.", False)
    if not COVERAGE[0] <= coverage <= COVERAGE[1]:
        headline = f"Its 95% intervals may be too {'narrow' if coverage < 0.95 else 'wide'}."
        return finding(headline, f"{text} So few values cannot settle it.")
    return finding("Its 95% intervals hold.", text, True)


def _probabilities(comparison: Comparison) -> str:
    found = comparison.entries[comparison.ours].calibration
    assert found is not None
    gap, chance = (float((array**2).mean() ** 0.5) for array in (found.found - found.expected, found.errors))
    text = (
        f"Among held-out places with like probabilities, the share present is typically {100 * gap:.0f} percentage "
        f"points from them. Chance alone would give {100 * chance:.0f}."
    )
    return finding(f"Its probabilities {'hold' if gap < 2 * chance else 'are off'}.", text, gap < 2 * chance)


def _changes(domain: Domain) -> str:
    x = thinned(domain.x, 20_000)
    found = quantities(domain, x)
    points = [_describe(domain, shown, x) for shown in found if not shown.is_constant]
    steady = [
        f"{shown.title} ({quantity(float(shown.values.median()), shown.units)})" for shown in found if shown.is_constant
    ]
    points += [f"Constant, as far as the data show: {'; '.join(steady)}."] * bool(steady)
    text = "A length scale is the distance over which values stay alike."
    if (count := domain.model.num_scales) > 1:
        text += (
            f" The covariance is a sum of {count} scales, and these figures are of the one that shapes local detail."
        )
    if others := [
        name for name in domain.model.state.model.names if not name.startswith(("process", "scale", "modes"))
    ]:
        text += f" They describe what is left beside the other terms: {', '.join(others)}."
    if count := domain.model.num_patterns:
        text += f" They describe what is left beside {counted(count, 'learned mode')} of variation."
    is_steady = len(steady) == len(found)
    return finding(
        "The data show no change in the covariance." if is_steady else "The covariance changes.", text, None, points
    )


def _describe(domain: Domain, shown: Quantity, x: Tensor) -> str:
    (low, lowest), (high, highest) = shown.values.min(0), shown.values.max(0)
    columns = sorted(domain.model.options.vary_along, key=lambda k: (k >= domain.num_dims, k not in domain.map_columns))
    middle = shown.values.quantile(shown.values.new_tensor([0.25, 0.75])).tolist()
    return (
        f"The {shown.title} runs from {quantity(float(low), shown.units)} near {domain.place(x[lowest], columns)} to "
        f"{quantity(float(high), shown.units)} near {domain.place(x[highest], columns)}; at half of the points it is "
        f"{number(middle[0], 2)} to {number(middle[1], 2)}."
    )


def _checks(domain: Domain) -> str:
    checks = domain.model.checks()
    problems = [f"The {name} check failed: {message}" for name, passed, message in checks if not passed]
    if not domain.model.converged:
        problems.insert(0, f"The fit did not converge: {domain.model.state.problem}.")
    if problems:
        return finding("Take care.", "", False, problems)
    return finding(f"The fit converged, and passed all {len(checks)} of its self-checks.", "", True)
