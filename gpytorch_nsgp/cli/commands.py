"""What each command does."""

import argparse
import contextlib
import dataclasses
import shutil
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..api import fit, load
from ..choices import CYCLES, printable
from ..data.columns import COLUMNS
from ..model.options import Options
from ..plotting.report import write_report
from ..results.storage import ModelFileError
from ..support.arguments import check_count
from ..support.errors import ConvergenceWarning, warn_left_out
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
    "keep",
)


def _say(arguments: argparse.Namespace, text: str) -> None:
    if not arguments.quiet:
        print(printable(text), file=sys.stderr, flush=True)


def _progress(arguments: argparse.Namespace) -> bool | None:
    return False if arguments.quiet else None


def _load(arguments: argparse.Namespace, path: Path) -> Any:
    return load(path, arguments.device or "cpu")


def _load_result(arguments: argparse.Namespace, path: Path) -> Any:
    fitted = _load(arguments, path)
    if path.name == CHECKPOINT or fitted.state.is_unfinished:
        raise ValueError(f"{path} is the checkpoint of a fit that has not finished: run the same nsgp fit again.")
    if not fitted.converged:
        warnings.warn(f"The fit did not converge: {fitted.state.problem}.", ConvergenceWarning, stacklevel=1)
    return fitted


def _protect(arguments: argparse.Namespace, *paths: Path, inputs: Iterable[str | Path | None] = ()) -> None:
    sources = [source for source in inputs if source is not None and Path(source).exists()]
    for path in filter(Path.exists, paths):
        if any(map(path.samefile, sources)):
            raise FileExistsError(f"{path} is an input of this command, and is never replaced: choose another --out.")
        if not arguments.overwrite:
            raise FileExistsError(f"{path} exists: pass --overwrite to replace it, or choose another --out.")


@contextlib.contextmanager
def _claimed(path: Path) -> Iterator[None]:
    """While no other command may write this output. The system frees the lock of one that is killed."""
    filelock, name = import_extra("filelock", "io"), path.with_name(f".{path.name}.lock")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(name, timeout=0):
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    name.unlink()
    except filelock.Timeout:
        raise FileExistsError(f"Another command is writing {path}: wait for it, or choose another --out.") from None


def run_info(arguments: argparse.Namespace) -> None:
    from . import info

    info.run_info(arguments)


def run_gpu_check(arguments: argparse.Namespace) -> None:
    from . import gpu

    gpu.run_check(arguments)


def run_fit(arguments: argparse.Namespace) -> None:
    from .inputs import origin_of, read_for_fit

    out, origin = Path(arguments.out), origin_of(arguments)
    as_device(arguments.device or "cpu")  # before a long read
    if not arguments.no_report:
        import_extra("matplotlib", "plot")
    fitted = None if arguments.no_report or (out / REPORT).exists() else _earlier_fit(arguments, out / MODEL, origin)
    if fitted is None:
        _protect(arguments, out / MODEL, out / REPORT, inputs=arguments.data)
        _say(arguments, f"Reading {', '.join(arguments.data)}")
        data = read_for_fit(arguments)
    with _claimed(out / MODEL):
        if fitted is None:
            _protect(arguments, out / MODEL, out / REPORT)  # Another fit may have ended meanwhile.
            fitted = _fit(arguments, data, out / CHECKPOINT)
            fitted.origin = origin
            fitted.save(out / MODEL)
            (out / REPORT).unlink(missing_ok=True)
            _say(arguments, f"Wrote {out / MODEL}")
        else:
            _say(arguments, f"Resuming at the report: {out / MODEL} is this command's fit")
        (out / CHECKPOINT).unlink(missing_ok=True)
        print(printable(fitted.summary()), flush=True)
        if not arguments.no_report:
            _report(arguments, fitted, out / MODEL, out / REPORT)


def _earlier_fit(arguments: argparse.Namespace, path: Path, origin: str) -> Any:
    try:
        fitted = _load(arguments, path)
    except (FileNotFoundError, NotADirectoryError, ModelFileError):
        return None
    return fitted if getattr(fitted, "origin", None) == origin else None


def _fit(arguments: argparse.Namespace, data: Any, checkpoint: Path) -> Any:
    from .inputs import count_missing

    options = {
        field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options) if field.name in arguments
    }
    options |= {name: getattr(arguments, name) for name in _DATA_OPTIONS}
    if "periods" in options:
        options["periods"] = {name: float(period) for name, period in options["periods"]}

    if len(cycles := options.get("cycles", ())) == 1 and cycles[0] in ("none", *CYCLES):
        options["cycles"] = None if cycles[0] == "none" else cycles[0]

    task = f"Fitting {', '.join(arguments.value)} over {', '.join(arguments.coords)}"
    _say(arguments, f"Resuming from {checkpoint}" if checkpoint.exists() else task)
    fitted = fit(data, **options, checkpoint=checkpoint, progress=_progress(arguments), device=arguments.device)
    if fitted.state.interrupted:
        if fitted.method in ("exact", "vecchia"):  # The others resume from the Gaussian fit that they began with.
            fitted.save(checkpoint)
        raise KeyboardInterrupt(f"{checkpoint} holds the progress so far, and the same command resumes from it")
    why = "missing in the file" + ", or named by --missing" * bool(arguments.missing)
    for value in arguments.value:
        missing, total = count_missing(value, data)
        warn_left_out(missing, "value", f"of {value!r}, out of {total:,}: {why}.")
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
    if not (path := Path(arguments.model)).is_dir():
        return path
    return path / (CHECKPOINT if (path / CHECKPOINT).exists() and not (path / MODEL).exists() else MODEL)


def run_report(arguments: argparse.Namespace) -> None:
    model = _model_path(arguments)
    out = Path(arguments.out or model.with_name(REPORT))
    _protect(arguments, out, inputs=[model])
    fitted = _load_result(arguments, model)
    with _claimed(out):
        _protect(arguments, out)
        _report(arguments, fitted, model, out)


def run_map(arguments: argparse.Namespace) -> None:
    """``predict`` or ``fields``."""
    from . import areas, maps

    product: Any = maps if getattr(arguments, "areas", None) is None else areas
    product.check_arguments(arguments)
    _protect(
        arguments,
        out := Path(arguments.out),
        inputs=[
            model := _model_path(arguments),
            arguments.points,
            *(getattr(arguments, name, None) for name in ("given", "areas")),
        ],
    )
    fitted = maps.labelled(arguments, _load_result(arguments, model))
    _say(arguments, "Predicting" if arguments.command == "predict" else "Evaluating the fields")
    result = product.evaluate(arguments, fitted)
    with _claimed(out):
        _protect(arguments, out)
        product.write(arguments, result)
    _say(arguments, f"Wrote {out}")


def run_scores(arguments: argparse.Namespace) -> None:
    from ..io.results.components import score_table
    from . import maps

    check_count(arguments.num, "--num")
    if (out := Path(arguments.out)).suffix.lower() not in (".csv", ".nc"):
        raise ValueError(f"{out} must end in .csv or .nc, which says how to write the table.")
    _protect(arguments, out, inputs=[model := _model_path(arguments), arguments.given])
    table = score_table(maps.labelled(arguments, _load_result(arguments, model)), arguments.num)
    with _claimed(out):
        _protect(arguments, out)
        maps.write(arguments, table)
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
    "scores": run_scores,
    "report": run_report,
    "run": run_config,
    "check-gpu": run_gpu_check,
}
