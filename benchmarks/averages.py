"""Averages over areas and chances of passing a limit: their calibration on simulations, and their cost at scale."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import ignore_fit_warnings, once, own_process, parser, peak_gigabytes, report, start

import gpytorch_nsgp as nsgp

SIDE, BLOCKS, NUM_SITES, NOISE = 32, 4, 300, 0.4
BINS = torch.tensor([0.1, 0.3, 0.5, 0.7, 0.9])


def simulation(kind: str) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Whether each block's interval holds; and at the other cells, the chances of passing a limit, and what did."""
    axis = (torch.arange(SIDE) + 0.5) / SIDE
    cells = torch.cartesian_prod(axis, axis)
    kernel = nsgp.NonstationaryKernel.from_data(cells, correlation=nsgp.Matern(0.5 + float(torch.rand(()))))
    for parameter in kernel.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    process = 0.8 * nsgp.sample_prior(kernel, cells)[0]
    noisy, rate = process + NOISE * torch.randn_like(process), (1 + process + NOISE**2 / 2).exp()
    truth, y, limit, options = {
        "Gaussian": (process, noisy, 0.5, {}),
        "skewed": (rate, (1 + noisy).exp(), 4.0, {"transform": "log"}),
        "censored": (process, noisy.clamp(min=-0.4), 0.5, {"censored_below": -0.4}),
        "counts": (rate, torch.poisson((1 + noisy).exp()), 4.0, {"likelihood": "poisson"}),
    }[kind]
    known, others = torch.randperm(len(cells)).tensor_split([NUM_SITES])
    fitted, blocks = nsgp.fit(cells[known], y[known], **options), (cells * BLOCKS).long() @ torch.tensor([BLOCKS, 1])
    (lower, upper), averages = fitted.average(cells, blocks).interval(), blocks.bincount(truth) / blocks.bincount()
    chances = fitted.predict(cells[others], noise=True).exceedance(limit)
    return (lower < averages) & (averages < upper), chances, (y[others] > limit).double()


def calibration(repeats: int) -> None:
    for kind in "Gaussian", "skewed", "censored", "counts":
        held, chances, passed = map(torch.cat, zip(*(simulation(kind) for _ in range(repeats)), strict=True))
        bins = torch.bucketize(chances, BINS.to(chances))
        report(f"{kind}: share of averages in their intervals", float(held.double().mean()), least=0.92, most=0.98)
        report(
            "  largest error of a bin's chance",
            float((bins.bincount(chances - passed) / bins.bincount()).abs().max()),
            most=0.03,
        )


def surface(x: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    return sum(np.cos(x @ rng.normal(size=2) * k + rng.uniform(0, 7)) / k**0.3 for k in np.geomspace(0.02, 3, 200)) / 15


def fit_million(path: str) -> None:
    ignore_fit_warnings()
    x = np.random.default_rng(1).uniform(0, 100, (10**6, 2))
    y = surface(x) + 0.2 * np.random.default_rng(2).normal(size=len(x))
    nsgp.fit(pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "v": y}), value="v", coords=["x", "y"]).save(path)


def average_polygons(path: str) -> tuple[float, float, float]:
    import shapely

    from gpytorch_nsgp.io.formats.polygons import Polygons

    rng, square, fitted = np.random.default_rng(3), shapely.box(0, 0, 100, 100), nsgp.load(path)
    cells = shapely.voronoi_polygons(shapely.multipoints(rng.uniform(0, 100, (1000, 2))), extend_to=square)
    shapes = shapely.intersection(shapely.get_parts(cells), square)
    seconds, found = once(lambda: fitted.average(Polygons(shapes, pd.DataFrame(index=range(1000)), None)))
    gigabytes, truths = peak_gigabytes(), []
    for shape in shapes[:200]:
        low, high = np.reshape(shape.bounds, (2, 2))
        points = np.stack(np.meshgrid(*np.linspace(low, high, 150).T), -1).reshape(-1, 2)
        truths.append(surface(points[shapely.contains_xy(shape, *points.T)]).mean())
    return seconds, gigabytes, float(np.mean(abs(found.mean[:200] - truths) < 1.96 * found.stddev[:200]))


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=int, default=30)
    arguments.add_argument("--large", metavar="FILE", help="also 1,000 polygons, over a fit that is kept in this file")
    options = start(arguments)
    ignore_fit_warnings()
    if options.repeats:
        calibration(options.repeats)
    if options.large:
        if not Path(options.large).exists():
            with own_process() as process:
                process.submit(fit_million, options.large).result()
        with own_process() as process:
            seconds, gigabytes, held = process.submit(average_polygons, options.large).result()
        report("seconds for 1,000 polygons over a million points", seconds, most=60)
        report("gigabytes", gigabytes, most=3)
        report("share of averages in their intervals", held, least=0.9)
