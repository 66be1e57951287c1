"""What a transform and the sphere with time gain on the prediction problems that call for them."""

from pathlib import Path
from typing import Any

import torch
from common import ignore_fit_warnings, once, parser, report, start
from prediction import folds

import gpytorch_nsgp as nsgp
from gpytorch_nsgp.analysis.scores import Scores, pooled_score

arguments = parser(__doc__)
arguments.add_argument("folder", type=Path, help="as for prediction.py")
options = start(arguments)
ignore_fit_warnings()


def held_out(case: str, **choices: Any) -> tuple[Scores, nsgp.FittedGP]:
    pairs = []
    for train, test, coords in folds(options.folder / f"{case}.csv"):
        x, y = torch.tensor(train[coords].to_numpy(), device=options.device), train.value.to_numpy()
        seconds, fitted = once(lambda x=x, y=y: nsgp.fit(x, y, **choices))
        pairs.append((fitted.predict(test[coords].to_numpy(), noise=True), test.value.to_numpy()))
    scores, failed = pooled_score(pairs), [check.name for check in fitted.checks() if not check.passed]
    print(f"{case} {choices}: {scores}, {seconds:.1f} s, failed checks {failed}", flush=True)
    return scores, fitted


plain, *transformed = (held_out("meuse", transform=own)[0].log_score for own in (None, "log", "box_cox"))
report("meuse: nats a value that a transform gains, at least", plain - max(transformed), least=0)

(flat, _), (round_, fitted) = held_out("jason"), held_out("jason", geometry="sphere", num_dims=3)
report("jason: CRPS on the sphere against the plane", round_.crps / flat.crps, most=1)
sides = fitted.data.x[::50].repeat(2, 1, 1)
sides[0, :, 0], sides[1, :, 0] = 1e-6, 360 - 1e-6
east, west = (fitted.predict(side).mean for side in sides)
report("jason: largest jump across longitude 0", float((east - west).abs().max()), most=1e-3)
