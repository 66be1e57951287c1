"""Samples of curves: the default fit beside the sample covariance and a plain PACE, and its time for many subjects.

Each file has a coordinate, ``realization``, ``value`` and ``fold``. The rows of fold 1 are held out.
"""

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats
import torch
from common import ignore_fit_warnings, once, own_process, parser, peak_gigabytes, report, start

import gpytorch_nsgp as nsgp

TARGETS = {"growth": 1.80, "meat_spectra": 0.0008, "cd4": 2.68}
BINS = 101  # for times that do not repeat

Moments = tuple[np.ndarray, np.ndarray]  # a mean and a covariance, with the noise, over the columns of a table


def sample_covariance(curves: np.ndarray, _: np.ndarray) -> Moments | None:
    """Of the complete curves, with the ridge that five-fold cross-validation finds likeliest."""
    complete = curves[~np.isnan(curves).any(1)]
    if len(complete) < 10:
        return None
    folds, unit = np.arange(len(complete)) % 5, complete.var(0).mean() * np.eye(curves.shape[1])

    def held_out(ridge: float, fold: int) -> float:
        kept = complete[folds != fold]
        root = scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(np.cov(kept.T) + ridge * unit))
        return scipy.stats.multivariate_normal(kept.mean(0), root).logpdf(complete[folds == fold]).sum()

    ridge = max(10 ** np.arange(-10, 0.1, 0.5), key=lambda each: sum(held_out(each, fold) for fold in range(5)))
    return complete.mean(0), np.cov(complete.T) + ridge * unit


def pace(curves: np.ndarray, t: np.ndarray) -> Moments:
    """Yao, Müller and Wang's: local linear smoothers, and the components that hold 99% of the variance.

    As is usual, the bandwidths are a twentieth of the range for the mean, and a tenth for the covariance.
    """
    seen, offsets = (~np.isnan(curves)).astype(float), (t - t[:, None]) / np.ptp(t)

    def along(sums: np.ndarray, counts: np.ndarray, bandwidth: float) -> np.ndarray:
        weights = np.exp(-((offsets / bandwidth) ** 2) / 2)
        s0, s1, s2 = ((weights * offsets**power) @ counts for power in range(3))
        return (s2 * (weights @ sums) - s1 * ((weights * offsets) @ sums)) / (s0 * s2 - s1**2)

    residuals = np.nan_to_num(curves - (mean := along(np.nansum(curves, 0), seen.sum(0), 0.05)))
    products, counts = ((each.T @ each) * (1 - np.eye(len(t))) for each in (residuals, seen))
    weights, powers = [np.exp(-((offsets / 0.1) ** 2) / 2) * offsets**k for k in range(3)], [(0, 0), (1, 0), (0, 1)]
    gram = np.array([[weights[a + c] @ counts @ weights[b + d].T for c, d in powers] for a, b in powers])
    pulls = np.array([weights[a] @ products @ weights[b].T for a, b in powers])
    surface = np.linalg.solve(gram.transpose(2, 3, 0, 1), pulls.transpose(1, 2, 0)[..., None])[..., 0, 0]
    values, vectors = (each[..., ::-1] for each in np.linalg.eigh(surface))
    rank = 1 + np.searchsorted(values.clip(min=0).cumsum(), 0.99 * values.clip(min=0).sum())
    middle, total = abs(t - t[[0, -1]].mean()) <= np.ptp(t) / 4, along((residuals**2).sum(0), seen.sum(0), 0.1)
    noise = max((total - surface.diagonal())[middle].mean(), 1e-4 * total.mean())
    return mean, vectors[:, :rank] * values[:rank] @ vectors[:, :rank].T + noise * np.eye(len(t))


def kriged(estimate: Callable[..., Moments | None], train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray | None:
    """The predicted means and variances of the held-out rows."""
    t = np.unique(np.r_[train.t, test.t])
    t = t if len(t) <= 5 * BINS else np.linspace(t[0], t[-1], BINS)
    train, test = (part.assign(bin=abs(part.t.to_numpy()[:, None] - t).argmin(1)) for part in (train, test))
    table = train.pivot_table("value", "realization", "bin").reindex(columns=range(len(t)))
    if (found := estimate(table.to_numpy(), t)) is None:
        return None
    (mean, matrix), result = found, pd.DataFrame(index=test.index, columns=["mean", "variance"], dtype=float)
    for name, rows in test.groupby("realization"):
        curve = table.loc[name].to_numpy()
        cross = matrix[np.ix_(known := ~np.isnan(curve), rows.bin)]
        weights = np.linalg.solve(matrix[np.ix_(known, known)], cross)
        result.loc[rows.index, "mean"] = mean[rows.bin] + (curve - mean)[known] @ weights
        result.loc[rows.index, "variance"] = (matrix.diagonal()[rows.bin] - (weights * cross).sum(0)).clip(min=1e-300)
    return result.to_numpy().T


def ours(train: pd.DataFrame, test: pd.DataFrame, device: str) -> np.ndarray:
    fitted = nsgp.fit(train, value="value", coords=["t"], realization="realization", device=device)
    return np.array(fitted.predict(test[["realization", "t"]], noise=True))


def compare(path: Path, device: str) -> float:
    """It returns our CRPS over the better baseline's."""
    table = pd.read_csv(path)
    table = table.rename(columns={table.columns.drop(["realization", "value", "fold"])[0]: "t"})
    train, test = table[table.fold == 0], table[table.fold == 1]
    seconds, moments = once(lambda: ours(train, test, device))
    scores = [
        None if each is None else nsgp.score(nsgp.Prediction(*torch.tensor(each)), test.value.to_numpy())
        for each in (moments, kriged(sample_covariance, train, test), kriged(pace, train, test))
    ]
    cells = (f"{each.crps:11.4g}{each.coverage:7.2f}" if each else " " * 18 for each in scores)
    print(f"{path.stem:<14}{''.join(cells)}{seconds:9.1f}")
    if path.stem in TARGETS:
        report("  CRPS", scores[0].crps, most=TARGETS[path.stem])
        report("  coverage", scores[0].coverage, 0.90, 0.98)
    return scores[0].crps / min(each.crps for each in scores[1:] if each)


def many_subjects(count: int, options: argparse.Namespace) -> tuple[float, float, float]:
    """The seconds of the fit and its components, the peak memory, and the first mode's cosine with the truth."""

    def components(size: int) -> nsgp.PrincipalComponents:
        rng = np.random.default_rng(options.seed)
        t, scores = rng.uniform(0, np.pi, (size, 5)), rng.normal(size=(2, size, 1))
        y = 3 * t + np.sin(3 * t) + scores[0] * np.cos(t) + scores[1] * np.sin(t) / 2 + rng.normal(size=t.shape) / 2
        table = pd.DataFrame({"id": np.arange(size).repeat(5), "t": t.ravel(), "y": y.ravel()})
        return nsgp.fit(table, value="y", coords=["t"], realization="id", device=options.device).fpca(2)

    components(200)
    seconds, found = once(lambda: components(count))
    first, truth = found.surfaces[0].to_numpy(), np.cos(found.points.t.to_numpy())
    return seconds, peak_gigabytes(), abs(first @ truth) / np.linalg.norm(first) / np.linalg.norm(truth)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("files", nargs="*", type=Path)
    arguments.add_argument("--subjects", nargs="*", type=int, default=[25_000, 100_000])
    options = start(arguments)
    ignore_fit_warnings()
    if options.files:
        print(f"{'CRPS, coverage':<14}{'ours':>18}{'sample':>18}{'PACE':>18}{'seconds':>9}")
        ratios = [compare(path, options.device) for path in options.files]
        report("CRPS over the better baseline's, geometric mean", statistics.geometric_mean(ratios), most=1)
    for count in options.subjects:
        with own_process() as process:
            seconds, gigabytes, cosine = process.submit(many_subjects, count, options).result()
        report(f"{count:,} subjects: seconds", seconds, most=60)
        report(f"  gigabytes, with a cosine of {cosine:.4f}", gigabytes, most=2)
