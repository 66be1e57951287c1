"""What each command does."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

from ..api import fit, load, read_data
from ..checks import import_extra
from ..model.options import Options
from ..plotting.report import write_report
from ..results.fitted import FittedGP
from .arguments import MOST_POINTS, MOST_VALUES
from .config import fit_arguments, read_config, study_of

MODEL, REPORT, CHECKPOINT = "model.nsgp", "report.html", "checkpoint.nsgp"
_DATA_OPTIONS = (
    "value",
    "coords",
    "realization",
    "covariates",
    "mean_covariates",
    "known_noise",
    "detrend",
    "standardize",
)


def _say(arguments: argparse.Namespace, text: str) -> None:
    if not arguments.quiet:
        print(text, file=sys.stderr, flush=True)


def _progress(arguments: argparse.Namespace) -> bool | None:
    return False if arguments.quiet else None


def _protect(arguments: argparse.Namespace, *paths: Path) -> None:
    for path in paths:
        if path.exists() and not arguments.overwrite:
            raise FileExistsError(f"{path} exists: pass --overwrite to replace it, or choose another --out.")


def _read(arguments: argparse.Namespace, path: str, columns: list[str], optional: list[str]) -> Any:
    _say(arguments, f"Reading {path}")
    options = {
        name: getattr(arguments, name) for name in ("encoding", "delimiter", "decimal", "date_format", "missing")
    }
    return read_data(path, columns, optional=optional, **options)


def _check_size(arguments: argparse.Namespace, data: Any) -> None:
    """Refuse before any values are loaded, as far as the file's header can tell."""
    from ..io.subsets import count_values

    values, points = count_values(data, arguments.value, arguments.realization, MOST_VALUES)
    method = getattr(arguments, "method", "auto")
    if values > MOST_VALUES:
        raise ValueError(
            f"The data have {values:,} values, over the limit of {MOST_VALUES:,}: take a part with --select, "
            "or coarsen the grid."
        )
    method = "vecchia" if method == "auto" else method
    if points > MOST_POINTS.get(method, MOST_VALUES):
        other = "vecchia" if points <= MOST_POINTS["vecchia"] else "variational"
        raise ValueError(
            f"The data have {points:,} points, over the {method} method's limit of {MOST_POINTS[method]:,}: "
            f"use --method {other}."
        )


def run_fit(arguments: argparse.Namespace) -> None:
    from ..io.subsets import select

    out = Path(arguments.out)
    _protect(arguments, out / MODEL, out / REPORT)
    if not arguments.no_report:
        import_extra("matplotlib", "all")
    columns = [arguments.value, *arguments.coords, *arguments.covariates, *(arguments.mean_covariates or [])]
    columns += filter(None, [arguments.realization, arguments.known_noise])
    data = select(
        _read(arguments, arguments.data, columns + [name for name, _ in arguments.select], []), arguments.select
    )
    _check_size(arguments, data)
    options = {
        field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options) if field.name in arguments
    }
    options |= {name: getattr(arguments, name) for name in _DATA_OPTIONS}
    if "periods" in options:
        options["periods"] = {name: float(period) for name, period in options["periods"]}

    out.mkdir(parents=True, exist_ok=True)
    _say(arguments, f"Resuming from {out / CHECKPOINT}" if (out / CHECKPOINT).exists() else "Fitting")
    fitted = fit(data, **options, checkpoint=out / CHECKPOINT, progress=_progress(arguments))
    if fitted.state.interrupted:
        if fitted.method in ("exact", "vecchia"):  # The others resume from the Gaussian fit that they began with.
            fitted.save(out / CHECKPOINT)
        raise KeyboardInterrupt(f"{out / CHECKPOINT} holds the progress so far, and the same command resumes from it")
    fitted.save(out / MODEL)
    for stale in CHECKPOINT, REPORT:
        (out / stale).unlink(missing_ok=True)
    print(fitted.summary(), flush=True)
    _say(arguments, f"Wrote {out / MODEL}")
    if not arguments.no_report:
        _report(arguments, fitted, out / REPORT)


def _report(arguments: argparse.Namespace, fitted: Any, path: Path) -> None:
    _say(arguments, "Comparing with stationary models on held-out data")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_report(fitted, path, _progress(arguments))
    _say(arguments, f"Wrote {path}")


def _model_path(arguments: argparse.Namespace) -> Path:
    return path / MODEL if (path := Path(arguments.model)).is_dir() else path


def run_report(arguments: argparse.Namespace) -> None:
    model = _model_path(arguments)
    out = Path(arguments.out or model.with_name(REPORT))
    _protect(arguments, out)
    _report(arguments, load(model), out)


def run_predict(arguments: argparse.Namespace) -> None:
    from ..io.files import check_output_path, write_data
    from ..io.labelled import LabelledGP

    out = Path(arguments.out)
    check_output_path(out)
    _protect(arguments, out)
    fitted = load(_model_path(arguments))
    if isinstance(fitted, FittedGP):
        fitted = LabelledGP.numbered(fitted)
    needed, optional = (
        [*fitted.names, *fitted.columns.mean_covariates],
        [fitted.realization, fitted.columns.known_noise],
    )
    points = arguments.points and _read(arguments, arguments.points, needed, list(filter(None, optional)))
    _say(arguments, "Predicting")
    prediction = fitted.predict(points, noise=arguments.noise)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_data(prediction.combined(), out)
    _say(arguments, f"Wrote {out}")


def run_config(arguments: argparse.Namespace) -> None:
    config = read_config(arguments)
    if "study" not in config:
        run_fit(fit_arguments(config, arguments))
        return
    (study, settings), out = study_of(config), Path(config["out"])
    _protect(arguments, *out.glob("*.csv"), *out.glob("*.png"))
    import_extra("matplotlib", "plot")
    out.mkdir(parents=True, exist_ok=True)
    _say(arguments, f"Running the {config['study']} study")
    study(out, **settings)
    _say(arguments, f"Wrote its tables and figures to {out}")


COMMANDS = {"fit": run_fit, "predict": run_predict, "report": run_report, "run": run_config}
