"""Real prediction problems in a user's own GPyTorch model: the adaptive kernel and likelihood beside the stock Matérn.

The files are those of prediction.py, with one realization. x and y are standardised.
"""

import statistics
from pathlib import Path

import gpytorch
import pandas as pd
import torch
from common import Model, ignore_fit_warnings, once, own_process, parser, report, start, stock_kernel
from prediction import folds
from torch import Tensor

import gpytorch_nsgp as nsgp

CASES = "swiss_rain", "radiation", "radiation_release", "jura", "meuse", "motorcycle", "gps"
MODELS = "stock", "loop", "fit_mll"


def predict(kind: str, x: Tensor, y: Tensor, x_new: Tensor) -> tuple[Tensor, Tensor]:
    kernel = stock_kernel(x) if kind == "stock" else nsgp.AdaptiveKernel(x)
    model = Model(x, y, kernel, None if kind == "stock" else nsgp.AdaptiveLikelihood(kernel))
    mll = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)
    if kind == "fit_mll":
        nsgp.fit_mll(mll)
    else:
        optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
        for _ in range(100):
            optimizer.zero_grad()
            (-mll(model(x), y, x)).backward()
            optimizer.step()
    with torch.no_grad():
        prediction = model.eval().likelihood(model(x_new), x_new)
        return prediction.mean, prediction.variance


def evaluate(kind: str, path: Path, most: int, seed: int, device: str) -> tuple[float, float, float]:
    """The CRPS in the units of y, the coverage, and the seconds of the slowest fold."""
    ignore_fit_warnings()
    parts, seconds = [], []

    def tensor(values: pd.DataFrame | pd.Series) -> Tensor:
        return torch.tensor(values.to_numpy(), device=device)

    for train, test, coords in folds(path):
        train, test = (
            own.sample(min(len(own), size), random_state=seed) for own, size in [(train, most), (test, 2000)]
        )
        x, x_new = (tensor((own[coords] - train[coords].mean()) / train[coords].std()) for own in (train, test))
        center, spread = train.value.mean(), train.value.std()
        y = tensor((train.value - center) / spread)
        elapsed, (mean, variance) = once(lambda x=x, y=y, x_new=x_new: predict(kind, x, y, x_new))
        parts.append((center + spread * mean, spread**2 * variance, tensor(test.value)))
        seconds.append(elapsed)
    mean, variance, truth = map(torch.cat, zip(*parts, strict=True))
    scores = nsgp.score(nsgp.Prediction(mean, variance), truth)
    return scores.crps, scores.coverage, max(seconds)


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("--cases", nargs="+", default=CASES)
    arguments.add_argument("--most", type=int, default=800, help="training points; GPyTorch is exact up to 800")
    options, table = start(arguments), {}
    paths = [options.folder / f"{name}.csv" for name in options.cases]
    for kind in MODELS:
        with own_process() as pool:
            pool.submit(evaluate, kind, paths[0], 30, 0, options.device).result()  # Compiles or loads the loops.
            table[kind] = [
                pool.submit(evaluate, kind, own, options.most, options.seed, options.device).result() for own in paths
            ]
    print(f"{'':<21}" + "".join(f"{kind + ': CRPS, coverage, s':>30}" for kind in MODELS))
    for name, *row in zip(options.cases, *table.values(), strict=True):
        print(f"{name:<21}" + "".join("{:16.4g}{:8.3f}{:6.1f}".format(*own) for own in row))
    for kind, target in ("loop", 0.88), ("fit_mll", 0.85):
        pairs = list(zip(table[kind], table["stock"], strict=True))
        ratios = [own[0] / stock[0] for own, stock in pairs]
        report(f"{kind}: CRPS over the stock's, geometric mean", statistics.geometric_mean(ratios), most=target)
        report(f"{kind}: the same, worst", max(ratios), most=1.05)
        report(
            f"{kind}: coverage less 90% or the stock's, worst",
            min(own[1] - min(0.9, stock[1]) for own, stock in pairs),
            least=-0.03,
        )
