"""``nsgp check-gpu``: the kernels and a whole job against the CPU, with their times, in a table for a bug report."""

import argparse
import collections
import functools
import importlib
import os
import platform
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch

from ...backends.eligibility import can_run_triton
from ...backends.gpu import gate
from ...kernels import catalogue
from ...support.extras import import_extra
from ...support.inputs import as_device
from . import job, races
from .worker import Check, Result, run_checks

_DTYPES = torch.float64, torch.float32
_LIBRARIES = "gpytorch_nsgp", "gpytorch", "torch", "triton", "numpy", "numba"


def run_check(arguments: argparse.Namespace) -> None:
    device = as_device(arguments.device)
    for name in "points", "cells":
        if getattr(arguments, name) < 100:
            raise ValueError(f"--{name} must be at least 100, not {getattr(arguments, name)}.")
    if not arguments.minutes > 0:
        raise ValueError(f"--minutes must be positive, not {arguments.minutes}.")
    has_kernels = can_run_triton(torch.empty(0, device=device))
    if has_kernels:
        import_extra("triton", "gpu")
    print(
        _describe(device, has_kernels), "", "| Check | Verdict | Result |", "| --- | --- | --- |", sep="\n", flush=True
    )
    verdicts = collections.Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        main_job = job.Job(device, has_kernels, arguments.cells, Path(folder))
        checks = _with_kernels(main_job, arguments.points, arguments.quick) if has_kernels else main_job.checks()
        for label, (verdict, text) in run_checks(checks, 60 * arguments.minutes):
            print(f"| {label} | {verdict} | {text} |", flush=True)
            verdicts[verdict] += 1
    if unfinished := verdicts["unfinished"]:
        print(f"\nThere was no time for {unfinished} checks. Run it again, since what it compiled is kept.")
    if failed := verdicts["FAILED"]:
        raise ValueError(f"{failed} of the checks failed. Please send all that was printed with a bug report.")
    if not verdicts["passed"]:
        raise ValueError("No check finished: raise --minutes.")
    print(f"\n{verdicts['passed']} checks passed, and none failed.")


def _describe(device: torch.device, has_kernels: bool) -> str:
    names = [name for name in _LIBRARIES if has_kernels or name != "triton"]
    versions = ", ".join(f"{name} {importlib.import_module(name).__version__}" for name in names)
    hardware = (
        "Triton's interpreter, whose times mean nothing" if has_kernels else f"{device}, without Triton's kernels"
    )
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        hardware = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB, CUDA {torch.version.cuda}"
    return f"{hardware}. {versions}, Python {platform.python_version()} on {platform.system()}, {os.cpu_count()} CPUs."


def _with_kernels(main_job: job.Job, num_points: int, is_quick: bool) -> Iterator[Check]:
    """The most important first: what the main job launches, that job, and then all that it does not reach."""
    device, usual = main_job.device, list(catalogue.usual(2))

    def trials(variants: Iterable[catalogue.Variant], dtype: torch.dtype) -> Iterator[Check]:
        return (
            Check(f"{variant.label}, {dtype}", functools.partial(_trial, variant, device, dtype))
            for variant in variants
        )

    yield from trials(usual, torch.float64)
    yield from main_job.checks()
    yield from trials(usual, torch.float32)
    yield from races.checks(device, num_points, _DTYPES)
    for dtype in () if is_quick else _DTYPES:
        yield from trials((variant for variant in catalogue.everything() if variant not in usual), dtype)


def _trial(variant: catalogue.Variant, device: torch.device, dtype: torch.dtype) -> Result:
    from ...backends.gpu import trials

    difference = trials.difference(variant.task, device, dtype, *variant.arguments)
    return Result.of(difference <= gate.TOLERANCES[dtype], f"differs by {difference:.0e}")
