"""Station records with gaps: spring maximum temperatures in Colorado, 50 years at 376 stations."""

import warnings
from typing import Any

import numpy as np
import rdata
import torch
from common import ignore_fit_warnings, once, parser, report, start

import gpytorch_nsgp as nsgp

arguments = parser(__doc__)
arguments.add_argument("path", help="COmonthlyMet.rda, from the R package fields")
options = start(arguments)
ignore_fit_warnings()
with warnings.catch_warnings(action="ignore"):  # about R's encodings
    records = rdata.read_rda(options.path)
x, y = (torch.tensor(np.array(records[name], float), device=options.device) for name in ("CO.loc", "CO.tmax.MAM"))
y = y[-50:]
held_out = ~y.isnan() & (torch.rand_like(y) < 0.1)
print(f"{y.isnan().double().mean():.0%} missing, in {len(y.isnan().unique(dim=0))} patterns")
nsgp.fit(x[:80], y[:5, :80])  # Compiles the loops.


def run(is_anomaly: bool = False, **choices: Any) -> nsgp.Prediction:
    given = y.masked_fill(held_out, torch.nan)
    means = given.nanmean(0) if is_anomaly else torch.zeros_like(given[0])
    fitted = nsgp.fit(x, given - means, **choices)
    prediction = fitted.predict(x, noise=True, mean_covariates=choices.get("mean_covariates"))
    failed = [check.name for check in fitted.checks() if not check.passed]
    print(f"  {fitted.state.evaluations} passes, converged: {fitted.converged}, failed checks: {failed}")
    return nsgp.Prediction(prediction.mean + means.nan_to_num(), prediction.variance)


MODELS: dict[str, dict[str, Any]] = {
    "anomalies": {"is_anomaly": True},
    "anomalies, stationary": {"is_anomaly": True, "stationary": True, "num_scales": 1},
    "a shared mean": {"mean": "field"},
    "a shared mean, with elevation": {"mean": "field", "mean_covariates": np.array(records["CO.elev"], float)},
}
scored = held_out & ~y.masked_fill(held_out, torch.nan).isnan().all(0)
for name, choices in MODELS.items():
    seconds, prediction = once(lambda own=choices: run(**own))
    print(f"{name}: {nsgp.score(prediction, y.where(scored, torch.nan))}, {seconds:.1f} s", flush=True)
    if name == "anomalies":
        report("seconds for a fit and its prediction", seconds, most=20)
