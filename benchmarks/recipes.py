"""The manual's recipes for a yearly cycle and for co-kriging, on real data. The files are those of prediction.py."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import once, parser, report, start
from prediction import folds

arguments = parser(__doc__)
arguments.add_argument("folder", type=Path)
options = start(arguments)
recipes: dict[str, Any] = {}
for code in re.findall(r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/gpytorch.md").read_text(), re.DOTALL):
    exec(code, recipes)


def tensor(values: Any) -> torch.Tensor:
    return torch.tensor(values.to_numpy(), device=options.device)


train, test, coords = next(folds(options.folder / "mauna_loa.csv"))
center, spread = train.value.mean(), train.value.std()
seconds, model = once(
    lambda: recipes["with_yearly_cycle"](tensor(train[coords]), tensor((train.value - center) / spread))
)
errors = center + spread * model(tensor(test[coords])).mean - tensor(test.value)
report(f"mauna_loa in {seconds:.0f} s: RMSE", errors.square().mean().sqrt().item(), most=2.52)

train, test, coords = next(folds(options.folder / "jura_metals.csv"))
logs = np.log(train.value).groupby(train.variable)
y = tensor((np.log(train.value) - logs.transform("mean")) / logs.transform("std"))
seconds, model = once(lambda: recipes["co_kriging"](tensor(train[coords]), y))
medians = (logs.mean()[0] + logs.std()[0] * model(tensor(test[coords])).mean).exp()
report(f"jura_metals in {seconds:.0f} s: cadmium's MAE", (medians - tensor(test.value)).abs().mean().item(), most=0.41)
