"""Presence, counts, censored values and outliers, beside GPBoost's Vecchia–Laplace in a process of its own.

The folder has tables as for ``prediction.py``. A case is ``presence:NAME`` (is the value above its median, or above
zero if that is the median), ``censored:NAME`` (below that level), ``counts:N``, ``rare:N`` (a mean count of a quarter,
with exposures), ``faint:N`` (a mean count of a thirtieth, over a broad field), ``lumpy:N`` (overdispersed), or
``outliers``.
"""

import math
import multiprocessing
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from common import ignore_fit_warnings, parser, report, start

import gpytorch_nsgp as nsgp

CASES = "presence:cod", "censored:cod", "outliers", "counts:20000", "counts:200000"
NUM_NEW, LENGTH, NUM_WAVES = 5000, 0.02, 4000


class Task(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    new: np.ndarray
    truth: np.ndarray  # held-out values or, for simulated counts, their rates
    options: dict[str, Any]
    peer_likelihood: str = "bernoulli_probit"


def from_table(kind: str, path: Path) -> Task:
    table = pd.read_csv(path)
    is_new, y = table.pop("fold").to_numpy() == 1, table.pop("value").to_numpy(float)
    x, level = table.to_numpy(float), 0.0 if (y == 0).mean() > 0.3 else float(np.median(y))
    y = (y > level).astype(float) if kind == "presence" else y.clip(min=level)
    options = {"likelihood": "bernoulli"} if kind == "presence" else {"censored_below": level}
    return Task(x[~is_new], y[~is_new], x[is_new], y[is_new], options)


def simulated_counts(kind: str, n: int, rng: np.random.Generator) -> Task:
    """The log rate is a Matérn 3/2 with a length of a fiftieth of the side, or a fifth, as a sum of waves."""
    x = rng.random((n + NUM_NEW, 2))
    waves = rng.standard_normal((NUM_WAVES, 2)) / np.sqrt(rng.gamma(1.5, 1 / 1.5, (NUM_WAVES, 1))) / LENGTH
    waves /= 10 if kind == "faint" else 1
    waves, phases = torch.from_numpy(waves), torch.from_numpy(2 * math.pi * rng.random(NUM_WAVES))
    field = torch.cat([(part @ waves.T + phases).cos().sum(1) for part in torch.from_numpy(x).split(2000)]).numpy()
    rates = np.exp({"rare": -1.7, "faint": -3.7}.get(kind, 1.2) + 0.8 * math.sqrt(2 / NUM_WAVES) * field)
    exposure = rng.uniform(0.2, 1.8, n) if kind == "rare" else None
    means = rates[:n] * (1 if exposure is None else exposure) * (rng.gamma(2, 0.5, n) if kind == "lumpy" else 1)
    options = {"likelihood": "poisson", "exposure": exposure}
    peer_likelihood = "negative_binomial" if kind == "lumpy" else "poisson"
    return Task(x[:n], rng.poisson(means).astype(float), x[n:], rates[n:], options, peer_likelihood)


def ours(task: Task) -> dict[str, float]:
    ignore_fit_warnings()
    some = task.x[:700]
    nsgp.fit(some, np.arange(len(some)) % 2, method="vecchia", max_evaluations=20)  # loads the loops
    began, fitted = time.perf_counter(), nsgp.fit(task.x, task.y, **task.options)
    prediction = fitted.predict(task.new, noise=True)
    found = {"seconds": time.perf_counter() - began, "rmse": _rmse(prediction.mean.numpy(), task.truth)}
    if task.options.get("likelihood") != "poisson":
        scores = nsgp.score(prediction, task.truth)
        found |= {
            "crps": scores.crps,
            "coverage": scores.coverage,
            "least bound": float(prediction.interval()[0].min()),
        }
    return found | {"converged": fitted.converged}


def gaussian(task: Task) -> dict[str, float]:
    """What one would try without a way to state the limit."""
    return ours(task._replace(options={}))


def peer(task: Task) -> dict[str, float]:
    import gpboost

    began, exposure = time.perf_counter(), task.options.get("exposure")
    model = gpboost.GPModel(
        gp_coords=task.x,
        cov_function="matern_ard",
        cov_fct_shape=1.5,
        gp_approx="vecchia",
        likelihood=task.peer_likelihood,
    )
    offset = None if exposure is None else np.log(exposure)
    model.fit(y=task.y, X=np.ones((len(task.y), 1)), offset=offset)
    offsets = {} if offset is None else {"offset": offset, "offset_pred": np.zeros(len(task.new))}
    mean = model.predict(gp_coords_pred=task.new, X_pred=np.ones((len(task.new), 1)), **offsets)["mu"]
    return {"seconds": time.perf_counter() - began, "rmse": _rmse(mean, task.truth)}


def _rmse(mean: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((mean - truth) ** 2)))


def apart(rival: Callable[[Task], dict[str, float]], task: Task, limit: float) -> dict[str, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            found = pool.apply_async(rival, [task]).get(limit)
        except multiprocessing.TimeoutError:
            found = {
                "seconds": limit,
            }
    print(f"  {rival.__name__:<10}" + ", ".join(f"{name} {value:.5g}" for name, value in found.items()), flush=True)
    return found


def outliers(rng: np.random.Generator) -> None:
    """400 readings with a noise of 0.2, of which some are off by 5 to 15."""
    ignore_fit_warnings()
    x, new = rng.random((400, 2)), rng.random((2000, 2))
    truth, at_new = (15 + 2 * np.sin(6 * a) * np.cos(5 * b) + np.sin(11 * a * b) for a, b in (x.T, new.T))
    clean, ratios, times = truth + 0.2 * rng.standard_normal(400), [], []
    least = _rmse(nsgp.fit(x, clean).predict(new).mean.numpy(), at_new)
    for count, signs in (0, [1]), (4, [1]), (12, [1]), (12, [-1, 1]):
        y = clean + (np.arange(400) < count) * rng.choice(signs, 400) * rng.uniform(5, 15, 400)
        began, fitted = time.perf_counter(), nsgp.fit(x, y, likelihood="student_t")
        times.append(time.perf_counter() - began if fitted.converged else math.inf)
        ratios.append(_rmse(fitted.predict(new).mean.numpy(), at_new) / least)
        plain = _rmse(nsgp.fit(x, y).predict(new).mean.numpy(), at_new) / least
        errors = f"RMSE {ratios[-1]:.2f} times that of the clean readings, where the Gaussian fit has {plain:.2f}"
        print(f"  {count} on {len(signs)} sides: {times[-1]:.1f} s, {errors}")
    report("most seconds to converge", max(times), most=10)
    report("largest RMSE over that of the clean readings", max(ratios), most=1.4)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("cases", nargs="*", default=CASES)
    arguments.add_argument("--limit", type=float, default=600, help="seconds, after which a rival is stopped")
    options = start(arguments)
    for case in options.cases:
        print(case, flush=True)
        (kind, _, name), rng = case.partition(":"), np.random.default_rng(options.seed)
        if kind == "outliers":
            outliers(rng)
            continue
        is_real = kind in ("presence", "censored")
        task = from_table(kind, options.folder / f"{name}.csv") if is_real else simulated_counts(kind, int(name), rng)
        own, other = (apart(rival, task, options.limit) for rival in (ours, gaussian if kind == "censored" else peer))
        if case == "censored:cod":
            report("CRPS", own["crps"], most=53)
            report("least bound", own["least bound"], least=0)
        elif kind != "censored":
            if "rmse" in other:  # It has none if it was stopped.
                report("RMSE over the peer's", own["rmse"] / other["rmse"], most=1)
            report("time over the peer's", own["seconds"] / other["seconds"], most=1.5 if is_real else 1)
