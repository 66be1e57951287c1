"""Series with cycles, stations and several variables: the default fit beside what one would try instead.

The files are as for ``prediction.py``, with fold 1 held out. A column ``variable`` numbers several variables, of which
0 is predicted. The rival of a series is statsmodels' structural model, which is told the periods. That of the others
is kriging of the one variable.
"""

import math
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import ignore_fit_warnings, once, own_process, parser, peak_gigabytes, report, start

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.terms import cycles, slope, stations

TARGETS = {
    "gas": 1400, "tide": 0.08, "mauna_loa": 0.39, "solar": 0.16,
    "los_angeles_nox": 0.22, "los_angeles_nox_forecast": 0.16,
    "soil_moisture": 0.0276, "soil_moisture_forecast": 0.0114,
    "kola_nickel": 0.165, "london_air": 1.9, "well_chemistry": 0.155, "jura_metals": 0.33,
}  # fmt: skip
# In steps of each series, with their harmonics. The tides are M2, S2, N2, K1 and O1.
PERIODS = {
    "gas": {12: 6},
    "mauna_loa": {12: 4},
    "solar": {11: 2},
    "tide": {12.4206: 2, 12.0: 1, 12.6583: 1, 23.9345: 1, 25.8193: 1},
}


def ours(name: str, train: pd.DataFrame, new: pd.DataFrame) -> nsgp.Prediction:
    labels = train.get("variable")
    fitted = nsgp.fit(train[[*new]].to_numpy(), train.value.to_numpy(), variable=labels)
    return fitted.predict(new.to_numpy(), noise=True, variable=None if labels is None else 0)


def rival(name: str, train: pd.DataFrame, new: pd.DataFrame) -> nsgp.Prediction:
    if name not in PERIODS:
        train = train[train.variable == 0] if "variable" in train else train
        fitted = nsgp.fit(train[[*new]].to_numpy(), train.value.to_numpy(), stationary=True, num_scales=1, cycles=None)
        return fitted.predict(new.to_numpy(), noise=True)
    from statsmodels.tsa.api import UnobservedComponents

    times = np.concatenate([train[new.columns[0]], new.iloc[:, 0]])
    steps = ((times - times.min()) / np.median(np.diff(np.unique(times))).round(9)).round().astype(int)
    y, unit = np.full(steps.max() + 1, np.nan), train.value.std()
    y[steps[: len(train)]] = train.value / unit
    seasons = [{"period": period, "harmonics": count} for period, count in PERIODS[name].items()]
    with warnings.catch_warnings(action="ignore"):
        model = UnobservedComponents(y, "local linear trend", freq_seasonal=seasons).fit(disp=False, maxiter=500)
    smoothed, held = model.get_prediction(information_set="smoothed"), steps[len(train) :]
    return nsgp.Prediction(
        unit * torch.tensor(smoothed.predicted_mean[held]), unit**2 * torch.tensor(smoothed.var_pred_mean[held])
    )


def warm_up() -> None:
    ignore_fit_warnings()
    for num_dims in 1, 2, 3:
        x = torch.rand(700, num_dims)
        nsgp.fit(x, torch.randn(700), method="vecchia", num_basis=2).predict(x[:9], method="exact")


def evaluate(model, path: Path) -> tuple[float, float, float]:
    table = pd.read_csv(path)
    train, test = table[table.fold != 1], table[table.fold == 1]
    seconds, found = once(
        lambda: model(path.stem, train, test.drop(columns=["value", "fold", "variable"], errors="ignore"))
    )
    scores = nsgp.score(found, torch.tensor(test.value.to_numpy()))
    return scores.crps, scores.coverage, seconds


def real_cases(folders: list[Path]) -> None:
    paths, rows = [path for name in TARGETS for folder in folders for path in folder.glob(f"{name}.csv")], []
    for model in ours, rival:
        with own_process() as process:
            process.submit(warm_up).result()
            rows.append([process.submit(evaluate, model, path).result() for path in paths])
    print(f"{'':<26}" + f"{'CRPS':>10}{'coverage':>10}{'seconds':>9}" * 2)
    for path, *results in zip(paths, *rows, strict=True):
        print(
            f"{path.stem:<26}" + "".join(f"{crps:10.4g}{held:10.2f}{seconds:9.1f}" for crps, held, seconds in results)
        )
    for path, (crps, _, _) in zip(paths, rows[0], strict=True):
        report(f"CRPS of {path.stem}", crps, most=TARGETS[path.stem])
    report(
        "lowest coverage but solar's",
        min(row[1] for p, row in zip(paths, rows[0], strict=True) if p.stem != "solar"),
        least=0.88,
    )
    report("most seconds", max(seconds for *_, seconds in rows[0]), most=20)


def without_structure(repeats: int) -> None:
    """Draws from the nonstationary model, as series and at stations."""
    warm_up()
    looking = 0.0

    def timed(propose):
        def wrapped(fit):
            nonlocal looking
            seconds, candidate = once(lambda: propose(fit))
            looking += seconds
            return candidate

        return wrapped

    for kind in cycles.Cycles, slope.Slope, stations.Stations:
        kind.propose = timed(kind.propose)
    for title in "series", "stations":
        added, began, looking = 0, time.perf_counter(), 0.0
        for _ in range(repeats):
            count = int(torch.randint(150, 900, ()))
            x = torch.arange(count).double()[:, None]
            if title == "stations":
                x = torch.cat([torch.rand(15, 2).repeat(count // 15, 1), x[: count // 15].repeat_interleave(15, 0)], 1)
            kernel = nsgp.NonstationaryKernel.from_data(x, correlation=nsgp.Matern(0.5 + 2 * float(torch.rand(()))))
            for parameter in kernel.parameters():
                parameter.data += 0.2 * torch.randn_like(parameter)
            kernel.anisotropy.coefficients.data[x.shape[1] - 1] += 2.5 * torch.rand(())
            y = nsgp.sample_prior(kernel, x)[0] + 0.5 * torch.rand(()) * torch.randn(len(x))
            added += any(not name.startswith(("mean", "process", "scale", "noise")) for name in nsgp.fit(x, y).terms())
        report(f"share of {title} that get a term", added / repeats, most=0.05)
        report("share of the time spent in proposals", looking / (time.perf_counter() - began), most=0.1)


def many_stations() -> tuple[float, float, float]:
    """1,000 stations on 1,000 days, and a forecast of 90 days at 50 of them. The ideal one knows all but weather."""
    places, days = 100 * torch.rand(1000, 2), torch.arange(1090.0)
    x = torch.cat([places.repeat(len(days), 1), days.repeat_interleave(len(places))[:, None]], 1)
    known = (
        torch.randn(len(places)) + (places[:, 0] / 20).sin() + 2 * (2 * math.pi * days / 365.25).sin()[:, None]
    ).flatten()
    waves = torch.cat([places / 15, 0 * places[:, :1]], 1).repeat(len(days), 1) + x * x.new_tensor([0, 0, 0.3])
    weather = sum((waves @ torch.randn(3) + 6.3 * torch.rand(())).cos() for _ in range(450)) / 30
    y = known + weather + (0.4 * torch.randn(len(days), 1) + 0.2 * torch.randn(len(days), len(places))).flatten()
    new = 10**6 + (torch.arange(90)[:, None] * len(places) + torch.arange(50)).flatten()
    return _large(x[: 10**6], y[: 10**6], None, x[new], y[new], known[new])


def many_places() -> tuple[float, float, float]:
    """Five variables at 100,000 places. The first is held out at 5,000, and the ideal lacks only its noise."""
    places = torch.rand(10**5, 2)
    fields = torch.stack(
        [
            sum((places @ (k * torch.randn(2)) + 6.3 * torch.rand(())).cos() for _ in range(450)) / 15
            for k in (8, 60, 60)
        ]
    )
    known = (torch.randn(5, 3) @ fields + 0.5 * torch.randn(len(places))).flatten()
    y, labels, x = (
        known + 0.3 * torch.randn(len(known)),
        torch.arange(5).repeat_interleave(len(places)),
        places.repeat(5, 1),
    )
    return _large(x[5000:], y[5000:], labels[5000:], x[:5000], y[:5000], known[:5000])


def _large(x, y, labels, new, truth, ideal) -> tuple[float, float, float]:
    warm_up()
    seconds, fitted = once(lambda: nsgp.fit(x, y, variable=labels))
    variable, gigabytes = None if labels is None else 0, peak_gigabytes()
    further, found = once(lambda: fitted.predict(new, noise=True, variable=variable))
    print(f"  {[*fitted.terms(variable)]}; coverage {nsgp.score(found, truth).coverage:.2f}")
    print(f"  {further:.0f} s to predict, in {peak_gigabytes():.1f} GB")
    return seconds, gigabytes, float((found.mean - truth).norm() / (ideal - truth).norm())


def seeded(function, seed: int):
    torch.manual_seed(seed)
    return function()


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("folders", type=Path, nargs="*")
    arguments.add_argument("--repeats", type=int, default=0, help="simulations of each kind without any structure")
    arguments.add_argument("--large", nargs="*", choices=["stations", "variables"], default=[])
    options = start(arguments)
    if options.folders:
        real_cases(options.folders)
    if options.repeats:
        without_structure(options.repeats)
    for name in options.large:
        with own_process() as process:
            function = {"stations": many_stations, "variables": many_places}[name]
            seconds, gigabytes, error = process.submit(seeded, function, options.seed).result()
        report(f"seconds for many {name}", seconds, most=180)
        report("gigabytes", gigabytes, most=4)
        report("RMSE over the ideal one", error, most=1.3)
