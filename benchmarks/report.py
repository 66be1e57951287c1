"""The report's share of the time of ``nsgp fit``, with no option: the whole command, with and without --no-report."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import iris_sample_data
from common import parser, start


def seconds(words: list[str]) -> float:
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "gpytorch_nsgp", "fit", *words, "--out", out], capture_output=True, check=True
        )
        return time.perf_counter() - began


def commands(folder: Path, names: list[str]) -> dict[str, list[str]]:
    found = {}
    for name in names:
        columns = (path := folder / f"{name}.csv").read_text().partition("\n")[0].split(",")
        found[name] = [
            str(path),
            "--value",
            "value",
            "--coords",
            *(own for own in columns if own not in ("value", "fold")),
        ]
    options = "--realization time --standardize --geometry sphere --select time=2007 longitude=-60:60"
    return found | {"sea temperature": [f"{iris_sample_data.path}/ostia_monthly.nc", *options.split()]}


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path)
    arguments.add_argument("--cases", nargs="+", default=["swiss_rain", "summer_rain", "tmax", "jason"])
    chosen = start(arguments)
    for name, words in commands(chosen.folder, chosen.cases).items():
        alone, whole = seconds([*words, "--no-report"]), seconds(words)
        print(f"{name:<18}{whole:6.1f} s, of which the report {1 - alone / whole:.0%}   target under 40%", flush=True)
