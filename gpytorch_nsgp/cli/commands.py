"""What each command does."""

import argparse
import dataclasses
import shutil
import sys
from pathlib import Path
from typing import Any

from ..api import fit, load
from ..inference.columns import COLUMNS
from ..model.options import Options
from ..plotting.report import write_report
from ..results.storage import ModelFileError
from ..support.errors import warn_left_out
from ..support.extras import import_extra
from ..support.inputs import as_device
from .config import fit_arguments, read_config, study_of

MODEL, REPORT, CHECKPOINT = "model.nsgp", "report.html", "checkpoint.nsgp"
_DATA_OPTIONS = (
    "value",
    "coords",
    "realization",
    "covariates",
    "mean_covariates",
    *COLUMNS,
    "detrend",
    "standardize",
)


def _say(arguments: argparse.Namespace, text: str) -> None:
    if not arguments.quiet:
        print(text, file=sys.stderr, flush=True)


def _progress(arguments: argparse.Namespace) -> bool | None:
    return False if arguments.quiet else None


def _load(arguments: argparse.Namespace, path: Path) -> Any:
    return load(path, arguments.device or "cpu")


def _protect(arguments: argparse.Namespace, *paths: Path) -> None:
    for path in paths:
        if path.exists() and not arguments.overwrite:
            raise FileExistsError(f"{path} exists: pass --overwrite to replace it, or choose another --out.")


def run_info(arguments: argparse.Namespace) -> None:
    from . import info

    info.run_info(arguments)


def run_gpu_check(arguments: argparse.Namespace) -> None:
    from . import gpu

    gpu.run_check(arguments)


def run_fit(arguments: argparse.Namespace) -> None:
    from .inputs import origin_of

    out, origin = Path(arguments.out), origin_of(arguments)
    as_device(arguments.device or "cpu")  # before a long read
    if not arguments.no_report:
        import_extra("matplotlib", "plot")
    fitted = None if arguments.no_report or (out / REPORT).exists() else _earlier_fit(arguments, out / MODEL, origin)
    if fitted is None:
        _protect(arguments, out / MODEL, out / REPORT)
        fitted = _fit(arguments, out / CHECKPOINT)
        fitted.origin = origin
        (out / REPORT).unlink(missing_ok=True)
        fitted.save(out / MODEL)
        _say(arguments, f"Wrote {out / MODEL}")
    else:
        _say(arguments, f"Resuming at the report: {out / MODEL} is this command's fit")
    (out / CHECKPOINT).unlink(missing_ok=True)
    print(fitted.summary(), flush=True)
    if not arguments.no_report:
        _report(arguments, fitted, out / MODEL, out / REPORT)


def _earlier_fit(arguments: argparse.Namespace, path: Path, origin: str) -> Any:
    try:
        fitted = _load(arguments, path)
    except (FileNotFoundError, NotADirectoryError, ModelFileError):
        return None
    return fitted if getattr(fitted, "origin", None) == origin else None


def _fit(arguments: argparse.Namespace, checkpoint: Path) -> Any:
    from .inputs import count_missing, read_for_fit

    _say(arguments, f"Reading {', '.join(arguments.data)}")
    data = read_for_fit(arguments)
    options = {
        field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options) if field.name in arguments
    }
    options |= {name: getattr(arguments, name) for name in _DATA_OPTIONS}
    if "periods" in options:
        options["periods"] = {name: float(period) for name, period in options["periods"]}

    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    task = f"Fitting {arguments.value} over {', '.join(arguments.coords)}"
    _say(arguments, f"Resuming from {checkpoint}" if checkpoint.exists() else task)
    fitted = fit(data, **options, checkpoint=checkpoint, progress=_progress(arguments), device=arguments.device)
    if fitted.state.interrupted:
        if fitted.method in ("exact", "vecchia"):  # The others resume from the Gaussian fit that they began with.
            fitted.save(checkpoint)
        raise KeyboardInterrupt(f"{checkpoint} holds the progress so far, and the same command resumes from it")
    missing, total = count_missing(arguments, data)
    why = "missing in the file" + ", or named by --missing" * bool(arguments.missing)
    warn_left_out(missing, "value", f"of {arguments.value!r}, out of {total:,}: {why}.")
    return fitted


def _report(arguments: argparse.Namespace, fitted: Any, model: Path, path: Path) -> None:
    _say(arguments, "Comparing with simpler models on held-out data")
    # Progress on an earlier model at this path must not be resumed.
    checkpoints = path.with_name(f".{path.name}.progress") / str(model.stat().st_mtime_ns)
    checkpoints.mkdir(parents=True, exist_ok=True)
    write_report(fitted, path, _progress(arguments), checkpoints, mask=arguments.mask)
    shutil.rmtree(checkpoints.parent)
    _say(arguments, f"Wrote {path}")


def _model_path(arguments: argparse.Namespace) -> Path:
    return path / MODEL if (path := Path(arguments.model)).is_dir() else path


def run_report(arguments: argparse.Namespace) -> None:
    model = _model_path(arguments)
    out = Path(arguments.out or model.with_name(REPORT))
    _protect(arguments, out)
    _report(arguments, _load(arguments, model), model, out)


def run_map(arguments: argparse.Namespace) -> None:
    """``predict`` or ``fields``."""
    from . import maps

    maps.check_arguments(arguments)
    _protect(arguments, out := Path(arguments.out))
    fitted = _load(arguments, _model_path(arguments))
    _say(arguments, "Predicting" if arguments.command == "predict" else "Evaluating the fields")
    maps.write_map(arguments, fitted)
    _say(arguments, f"Wrote {out}")


def run_config(arguments: argparse.Namespace) -> None:
    config = read_config(arguments)
    if "study" not in config:
        run_fit(fit_arguments(config, arguments))
        return
    if arguments.device not in (None, "cpu"):
        raise ValueError("The simulation studies run on the CPU: leave out --device.")
    (study, settings), out = study_of(config), Path(config["out"])
    _protect(arguments, *out.glob("*.csv"), *out.glob("*.png"))
    import_extra("matplotlib", "plot")
    out.mkdir(parents=True, exist_ok=True)
    _say(arguments, f"Running the {config['study']} study")
    study(out, **settings)
    _say(arguments, f"Wrote its tables and figures to {out}")


COMMANDS = {
    "info": run_info,
    "fit": run_fit,
    "predict": run_map,
    "fields": run_map,
    "report": run_report,
    "run": run_config,
    "check-gpu": run_gpu_check,
}
