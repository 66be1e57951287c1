"""Space and time, as in the paper's humidity study: the daily wind speeds of Haslett and Raftery (1989)."""

import argparse
from pathlib import Path

import numpy as np

import gpytorch_nsgp as nsgp
from gpytorch_nsgp import plotting
from gpytorch_nsgp.plotting.canvas import panels

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("speeds", help="CSV with a date and one column for each station")
parser.add_argument("stations", help="CSV with code, latitude and longitude")
parser.add_argument("--out", type=Path, default=Path("output/irish_wind"))
arguments = parser.parse_args()
arguments.out.mkdir(parents=True, exist_ok=True)

stations = nsgp.read_data(arguments.stations).set_index("code")
stations["east"] = (
    111.2 * np.cos(np.deg2rad(stations.latitude.mean())) * (stations.longitude - stations.longitude.mean())
)
stations["north"] = 111.2 * (stations.latitude - stations.latitude.mean())
roots = np.sqrt(nsgp.read_data(arguments.speeds).set_index("date"))
roots = roots[roots.index.day_of_year <= 365]
is_training = roots.index.year <= roots.index.year.max() - 4
anomalies = roots - roots[is_training].groupby(roots.index.month[is_training]).mean().loc[roots.index.month].to_numpy()
anomalies /= anomalies[is_training].std()

table = anomalies.reset_index().melt("date", var_name="code", value_name="wind").join(stations, on="code")
table = table.assign(year=table.date.dt.year, day=table.date.dt.day_of_year)
train, held_out = table[table.year <= table.year.max() - 4], table[table.year > table.year.max() - 4]

shared = {
    "value": "wind",
    "coords": ["east", "north", "day"],
    "realization": "year",
    "correlation": nsgp.Matern(1.0),
    "mean": "zero",
    "num_neighbors": 48,
}
models = {
    "diagonal stationary": {"stationary": True, "diagonal": True},
    "full stationary": {"stationary": True},
    "nonstationary": {"vary_along": ["day"], "periods": {"day": 365}, "num_basis": 6},
}
print("Log likelihood per value of the last four years:")
for name, options in models.items():
    fitted = nsgp.fit(train, **shared, **options)
    print(f"  {name:<22}{fitted.log_likelihood(held_out) / len(held_out):8.4f}", flush=True)
print(fitted)

days = np.arange(1, 366)
valentia, dublin = stations.loc[["VAL", "DUB"], ["east", "north"]].to_numpy()
lag = nsgp.FieldUncertainty(fitted).time_lag(np.column_stack([np.tile(valentia, (365, 1)), days]), dublin[None])
print(f"Dublin follows Valentia by {24 * lag.estimate.min():.1f} to {24 * lag.estimate.max():.1f} hours")

figure, (row,) = panels(1, 2, 5, 3.6)
plotting.plot_time_lag(days, lag, row[0]).set(xlabel="day of the year", ylabel="days by which Dublin follows Valentia")
middles = anomalies.index.day_of_year.to_series(index=anomalies.index).groupby(anomalies.index.month).mean()
for shift, label in (1, "Dublin a day later"), (0, "the same day"), (-1, "Dublin a day earlier"):
    empirical = anomalies.VAL.groupby(anomalies.index.month).corr(anomalies.DUB.shift(-shift))
    model = [
        nsgp.correlation_around(fitted.covariance, [[*dublin, day + shift]], [*valentia, day], fitted.noise).item()
        for day in middles
    ]
    (line,) = row[1].plot(middles, model, label=label)
    row[1].plot(middles, empirical, "o", color=line.get_color())
row[1].set(
    xlabel="day of the year", ylabel="correlation with Valentia", title="model (lines) and data (dots)", ylim=(0, 1)
)
row[1].legend(frameon=False, fontsize="small", ncols=2)
figure.savefig(arguments.out / "lag.png", dpi=100)
