"""How often each self-check fails on good fits, and passes on bad ones.

Good fits are simulations of what the model can hold, and real cases with sound held-out scores. A simulated fit with
a planted fault is bad if mending the fault gains on held-out values. The real cases come from the files that
``prediction.py --record`` writes.
"""

import collections
import dataclasses
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from common import ignore_fit_warnings, parser, start
from torch import Tensor

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.checks.gaps import gap_scores

KNOWN, NEW = 400, 400
HARM = 0.05  # nats for each held-out value
KRIGING: dict[str, Any] = {"stationary": True, "num_scales": 1}


class Trial(NamedTuple):
    """The known points come first. With a fault, ``mended`` has the options and the values that would be right.

    A heap has none, and always counts: the probability of a limit cannot be compared with a density.
    """

    x: Tensor
    y: Tensor
    options: dict[str, Any]
    mended: tuple[dict[str, Any], Tensor] | None = None
    spoil: Callable[[Any], None] | None = None  # changes the fitted model, as a fit that ran away would have


def places(strips: bool = False) -> Tensor:
    """With strips, the known points lie along two sides and the new ones anywhere."""
    x = torch.rand(KNOWN + NEW, 2)
    if strips:
        x[:KNOWN, 0] = 0.25 * x[:KNOWN, 0] + 0.75 * (torch.arange(KNOWN) % 2)
    return x


def field(x: Tensor, length: float, nu: float, noise: float = 0.1, count: int = 1, spread: float = 0.0) -> Tensor:
    kernel = nsgp.NonstationaryKernel.from_data(x, num_basis=4, correlation=nsgp.Matern(nu))
    kernel.anisotropy.set_constant(torch.tensor([1 / length, 1 / length, 1.0]).log())
    kernel.log_variance.set_constant([0.0])
    for own in kernel.anisotropy, kernel.log_variance:
        own.coefficients.data += spread * torch.randn_like(own.coefficients)
    draws = nsgp.sample_prior(kernel, x, count, seed=int(torch.randint(2**31, ())))
    return draws + noise * torch.randn_like(draws)


def good(length: float, nu: float, strips: bool = False, **more: Any) -> Callable[[], Trial]:
    return lambda: Trial(x := places(strips), field(x, length, nu, **more), {})


def outliers() -> Trial:
    clean = field(x := places(), 0.2, 1.5)
    return Trial(x, clean + 15.0 * (torch.arange(len(x)) < KNOWN // 100), KRIGING, (KRIGING, clean))


def heap() -> Trial:
    y = field(x := places(), 0.2, 1.5)
    return Trial(x, y.clamp(min=y.median()), KRIGING)


def free_fields() -> Trial:
    y = field(x := places(), 0.2, 1.5, noise=0.3)
    return Trial(x, y, {"smoothing": 0.001, "num_basis": 5, "max_evaluations": 200}, (KRIGING, y))


def too_smooth() -> Trial:
    y = field(x := places(strips=True), 0.03, 2.5, noise=0.01) + field(x, 0.3, 1.5, noise=0.0)
    return Trial(x, y, KRIGING | {"correlation": nsgp.Matern(3.5)}, ({"stationary": True, "num_scales": 2}, y))


def too_rough() -> Trial:
    x = places(strips=True)
    y = torch.sin(x @ (25 * torch.randn(2, 3)) + 6 * torch.rand(3)).sum(1)[None] + 0.01 * torch.randn(len(x))
    return Trial(x, y, KRIGING | {"correlation": nsgp.Matern(1.5)}, (KRIGING, y))


def skewed() -> Trial:
    y = field(x := places(), 0.15, 1.0).exp()
    return Trial(x, y, KRIGING, (KRIGING | {"transform": "log"}, y))


def ran_away(mean: float = 0.0, variance: float = 1.0) -> Callable[[], Trial]:
    """The exponential's variogram at short range stays as it was, so that only the gaps can show the fault."""

    def spoil(model: Any) -> None:
        model.mean_module.coefficients.data += mean
        model.covar_module.log_variance.coefficients.data += math.log(variance)
        model.covar_module.anisotropy.coefficients.data[:2] -= math.log(variance)

    def make() -> Trial:
        y, options = field(x := places(strips=True), 0.07, 0.5), KRIGING | {"correlation": nsgp.Matern(0.5)}
        return Trial(x, y, options, (options, y), spoil)

    return make


GOOD = [
    good(0.1, 0.5),
    good(0.5, 2.5, noise=0.01),
    good(2.0, 2.5, noise=0.001),
    good(0.2, 1.5, noise=0.7),
    good(0.15, 1.0, strips=True),
    good(0.15, 1.5, spread=0.6),
    good(0.2, 1.5, count=12, spread=0.4),
]
FAULTS = {  # with the check that each is meant for
    ("coverage", "outliers"): outliers,
    ("score", "free fields"): free_fields,
    ("variance", "too rough"): too_rough,
    ("variance", "100 times too large"): ran_away(variance=100),
    ("regions", "too smooth"): too_smooth,
    ("regions", "mean off by 2 σ"): ran_away(mean=-2),
    ("transform", "skewed"): skewed,
    ("outliers", "outliers"): outliers,
    ("heap", "half at a limit"): heap,
}


def run(trial: Trial, options: dict[str, Any], y: Tensor, spoil: Any = None) -> tuple[dict[str, bool], float]:
    """Whether each check passed, and the held-out log score."""
    fitted = nsgp.fit(trial.x[:KNOWN], y[:, :KNOWN], **options)
    if spoil is not None:
        spoil(fitted.model)
        found = fitted.state.diagnostics._replace(**gap_scores(fitted.data, fitted.model))
        fitted.state = dataclasses.replace(fitted.state, diagnostics=found)
    scores = nsgp.score(fitted.predict(trial.x[KNOWN:], noise=True), trial.y[:, KNOWN:])
    return {check.name: check.passed for check in fitted.checks()}, scores.log_score


def real_outcomes(paths: list[Path]) -> tuple[list[dict[str, bool]], list[dict[str, bool]]]:
    """The checks of the good fits, and of the others: those with a poor coverage, or a CRPS 5% above a rival's."""
    sound, poor = [], []
    for path in paths:
        records = [json.loads(line) for line in path.read_text().splitlines()]
        for own in records:
            is_beaten = any(own["crps"] > 1.05 * other["crps"] for other in records if other["case"] == own["case"])
            if own["model"] == "default":
                (poor if is_beaten or own["coverage"] < 0.88 else sound).append(own["checks"])
    return sound, poor


def share(outcomes: list[bool]) -> str:
    return f"{sum(outcomes)} of {len(outcomes)}" if outcomes else "-"


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("records", type=Path, nargs="*")
    arguments.add_argument("--repeats", type=int, default=10)
    chosen = start(arguments)
    ignore_fit_warnings()
    simulated = [run(trial := make(), trial.options, trial.y)[0] for make in GOOD for _ in range(chosen.repeats)]
    bad = collections.defaultdict(list)
    for name, make in FAULTS.items():
        for trial in (make() for _ in range(chosen.repeats)):
            checks, log_score = run(trial, trial.options, trial.y, trial.spoil)
            if trial.mended is None or log_score > run(trial, *trial.mended)[1] + HARM:
                bad[name].append(checks)
    sound, poor = real_outcomes(chosen.records)
    print(f"{'fails on':<10}{'good simulations':>18}{'good real fits':>16}")
    for name in dict.fromkeys([*(name for name, _ in FAULTS), "fields"]):
        alarms = [share([not own[name] for own in fits if name in own]) for fits in (simulated, sound)]
        print(f"{name:<10}{alarms[0]:>18}{alarms[1]:>16}")
    print(f"{'fault':<32}{'its check passes':>18}{'all pass':>10}")
    for name, fault in FAULTS:
        fits = bad[name, fault]
        misses = share([own.get(name, True) for own in fits]), share([all(own.values()) for own in fits])
        print(f"{name:<10}{fault:<22}{misses[0]:>18}{misses[1]:>10}")
    print("Poor real fits that pass every check:", share([all(own.values()) for own in poor]))
