"""Real prediction problems: the default fit beside stationary kriging, and beside GPBoost as an outside peer.

Each CSV file in the folder has coordinates, ``value``, ``fold`` and, with several realizations, ``realization``.
For each fold above 0 the other rows are fitted, and those of the fold predicted. Scores are pooled over the folds.
"""

import argparse
import json
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from common import ignore_fit_warnings, parser, report, start

import gpytorch_nsgp as nsgp

SQUARES = 5  # along each of the first two coordinates, and as many folds
TIMED = "terrain", "magnetic", "boreholes", "tmax", "radar"
RACED = "jura", "gps", "terrain", "magnetic", "tmax", "radar"


class Moments(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    checks: dict[str, bool] | None = None


class Fold(NamedTuple):
    train: pd.DataFrame
    test: pd.DataFrame
    coords: list[str]


def folds(path: Path, squares_seed: int | None = None) -> Iterator[Fold]:
    table = pd.read_csv(path)
    coords = [name for name in table if name not in ("value", "fold", "realization")]
    numbers = sorted(set(table.fold) - {0})
    if squares_seed is not None:
        table["fold"] = square_folds(table[coords[:2]], squares_seed)
        numbers = range(1, 1 + (SQUARES if len(table) < 1000 else 1))
    for number in numbers:
        yield Fold(table[table.fold != number], table[table.fold == number], coords)


def square_folds(places: pd.DataFrame, seed: int) -> np.ndarray:
    """A fold for each cell of a grid over the points, or for each of as many intervals along one coordinate."""
    side = SQUARES ** (2 // places.shape[1])
    cells = places.apply(lambda column: pd.cut(column, side, labels=False)).groupby(list(places)).ngroup().to_numpy()
    return np.random.default_rng(seed).permutation(cells.max() + 1)[cells] % SQUARES + 1


def ours(fold: Fold, device: str, **options: Any) -> Moments:
    train, test, coords = fold
    x, y, x_new, place = train[coords].to_numpy(), train.value.to_numpy(), test[coords].to_numpy(), slice(None)
    if "realization" in train:
        panel = train.pivot_table("value", "realization", coords, sort=False)
        x, y = panel.columns.to_frame().to_numpy(), panel.to_numpy()
        x_new, cells = np.unique(x_new, axis=0, return_inverse=True)
        place = panel.index.get_indexer(test.realization), cells
    fitted = nsgp.fit(torch.tensor(x.copy(), device=device), y, **options)
    prediction, checks = fitted.predict(x_new, noise=True), {check.name: check.passed for check in fitted.checks()}
    return Moments(prediction.mean.cpu().numpy()[place], prediction.variance.cpu().numpy()[place], checks)


def kriging(fold: Fold, device: str) -> Moments:
    return ours(fold, device, stationary=True, num_scales=1, cycles=None)


def gpboost(fold: Fold, device: str) -> Moments:
    """A Matérn 3/2 with a range for each standardised coordinate; beyond 2,000 rows by the Vecchia approximation."""
    import gpboost

    train, test, coords = fold
    x, x_new = (((part[coords] - train[coords].mean()) / train[coords].std()).to_numpy() for part in (train, test))
    groups, new_groups = (part.realization.to_numpy() if "realization" in part else None for part in (train, test))
    model = gpboost.GPModel(
        gp_coords=x,
        cov_function="matern_ard" if len(coords) > 1 else "matern",
        cov_fct_shape=1.5,
        gp_approx="vecchia" if len(x) > 2000 else "none",
        cluster_ids=groups,
    )
    center, spread = train.value.mean(), train.value.std()
    model.fit(y=((train.value - center) / spread).to_numpy(), X=np.ones((len(x), 1)))
    result = model.predict(
        gp_coords_pred=x_new, X_pred=np.ones((len(x_new), 1)), cluster_ids_pred=new_groups, predict_var=True
    )
    return Moments(center + spread * result["mu"], spread**2 * result["var"])


def rearranged(fold: Fold, device: str) -> Moments:
    """The default fit with the rows reversed, the coordinates swapped, and other units for all."""
    factors = {name: 10.0 ** (3 - 2 * k) for k, name in enumerate(fold.coords)} | {"value": 0.01}
    train, test = (part.assign(**{name: part[name] * own for name, own in factors.items()}) for part in fold[:2])
    mean, variance, _ = ours(Fold(train[::-1], test, fold.coords[::-1]), device)
    return Moments(100 * mean, 100**2 * variance)


MODELS: dict[str, Callable[[Fold, str], Moments]] = {
    "default": ours,
    "kriging": kriging,
    "gpboost": gpboost,
    "rearranged": rearranged,
}


def evaluate(model: str, paths: list[Path], options: argparse.Namespace) -> list[tuple[Any, float]]:
    """For each case, the scores and the seconds of its slowest fold."""
    ignore_fit_warnings()
    results = []
    for path in paths:
        parts, seconds = [], []
        for fold in folds(path, options.seed if options.squares else None):
            if not parts and model != "gpboost":  # Compiles or loads the loops.
                x = torch.rand(600, len(fold.coords), dtype=torch.float64)
                field = "spline" if len(fold.coords) <= 3 else "additive"
                nsgp.fit(x, torch.randn(600), method="vecchia", num_basis=2, field=field).predict(x[:9], method="exact")
            began = time.perf_counter()
            *moments, checks = MODELS[model](fold, options.device)
            parts.append((*moments, fold.test.value.to_numpy()))
            seconds.append(time.perf_counter() - began)
        mean, variance, truth = (torch.tensor(np.concatenate(column)) for column in zip(*parts, strict=True))
        results.append((nsgp.score(nsgp.Prediction(mean, variance), truth), max(seconds)))
        (rmse, crps, _, _, coverage), slowest = results[-1]
        print(f"{model:<11}{path.stem:<21}{rmse:10.4g}{crps:10.4g}{coverage:10.3f}{slowest:9.1f}", flush=True)
        if options.record:
            with options.record.open("a") as file:
                record = {"case": path.stem, "model": model, "crps": crps, "coverage": coverage, "checks": checks}
                print(json.dumps(record), file=file)
    return results


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("--cases", nargs="+", help="by default every CSV file in the folder")
    arguments.add_argument("--beside", nargs="*", choices=list(MODELS)[1:], default=["kriging", "gpboost"])
    arguments.add_argument("--squares", action="store_true", help="hold out whole squares instead of the folds")
    arguments.add_argument("--record", type=Path, help="a file to add the scores and self-checks to, for checks.py")
    options = start(arguments)
    cases = [options.folder / f"{name}.csv" for name in options.cases or []] or sorted(options.folder.glob("*.csv"))
    if not cases:
        arguments.error(f"{options.folder} has no CSV files")
    print(f"{'':<32}{'RMSE':>10}{'CRPS':>10}{'coverage':>10}{'seconds':>9}")
    table = {}
    for name in "default", *options.beside:
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # One model's threads would slow the next one's.
            table[name] = pool.apply(evaluate, (name, cases, options))

    def ratios(name: str, score: str) -> list[float]:
        pairs = zip(table["default"], table[name], strict=True)
        return [getattr(own, score) / getattr(other, score) for (own, _), (other, _) in pairs]

    report(
        "lowest coverage",
        min(scores.coverage for scores, _ in table["default"]),
        least=0.88 if options.squares else 0.90,
    )
    report("highest coverage", max(scores.coverage for scores, _ in table["default"]), most=0.985)
    sizes = [len(fold.train) if "realization" not in fold.train else np.inf for fold in map(next, map(folds, cases))]
    for most_points, most_seconds in (500, 3), (2000, 20):
        if times := [seconds for (_, seconds), n in zip(table["default"], sizes, strict=True) if n <= most_points]:
            report(f"most seconds up to {most_points:,} points", max(times), most=most_seconds)
    if "kriging" in table:
        report("CRPS against kriging, geometric mean", statistics.geometric_mean(ratios("kriging", "crps")), most=0.93)
        report("CRPS against kriging, worst", max(ratios("kriging", "crps")), most=1.02)
        report("RMSE against kriging, worst", max(ratios("kriging", "rmse")), most=1.04)
        pairs = zip(cases, table["default"], table["kriging"], strict=True)
        if slower := [own / other for case, (_, own), (_, other) in pairs if case.stem in TIMED]:
            report("time against kriging, geometric mean", statistics.geometric_mean(slower), most=4)
            report("time against kriging, worst", max(slower), most=8)
    if "gpboost" in table:
        report("CRPS against GPBoost, geometric mean", statistics.geometric_mean(ratios("gpboost", "crps")), most=1)
        pairs = zip(cases, table["default"], table["gpboost"], strict=True)
        if slower := [own / other for case, (_, own), (_, other) in pairs if case.stem in RACED]:
            report("time against GPBoost, geometric mean", statistics.geometric_mean(slower), most=0.6)
            report("time against GPBoost, worst", max(slower), most=2)
    if "rearranged" in table:
        report("change in CRPS when rearranged", max(abs(r - 1) for r in ratios("rearranged", "crps")), most=0.01)
