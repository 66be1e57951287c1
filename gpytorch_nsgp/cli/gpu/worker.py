"""Checks in a process of their own. A fault on a GPU spoils all later work of its process, and may hang it."""

import contextlib
import multiprocessing
import os
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from ...backends.gpu import gate
from ...support.errors import SlowPathWarning

_PATIENCE = 3.0  # seconds
_PACKAGE = str(Path(__file__).parents[2])


class Result(NamedTuple):
    verdict: str  # "passed", "FAILED" or "unfinished"
    text: str

    @classmethod
    def of(cls, has_passed: bool, text: str) -> "Result":
        return cls("passed" if has_passed else "FAILED", text)


class Check(NamedTuple):
    label: str
    run: Callable[[], Result]  # which can be pickled


def run_checks(checks: Iterable[Check], seconds: float) -> Iterator[tuple[str, Result]]:
    """Each label with its result, within so many seconds in all. No check may take over half of them."""
    deadline, worker = time.monotonic() + seconds, None
    try:
        for label, run in checks:
            left = deadline - time.monotonic()
            if left <= 0:
                yield label, Result("unfinished", "not started")
                continue
            worker, allowed = worker or _Worker(), min(left, seconds / 2)
            if (result := worker.ask(run, allowed)) is None:
                result = Result("FAILED" if allowed < left else "unfinished", f"stopped after {allowed:.0f} s")
            yield label, result
            if result.verdict != "passed":
                worker.stop()
                worker = None
    finally:
        if worker is not None:
            worker.stop()


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork.
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        self._process.start()
        theirs.close()

    def ask(self, run: Callable[[], Result], seconds: float) -> Result | None:
        """None if it takes longer."""
        try:
            self._connection.send(run)
            return self._connection.recv() if self._connection.poll(seconds) else None
        except (EOFError, ConnectionError):
            self._process.join()
            return Result("FAILED", f"its process ended with the status {self._process.exitcode}")

    def stop(self) -> None:
        """An idle one leaves by itself once the pipe is closed."""
        self._connection.close()
        self._process.join(_PATIENCE)
        self._process.kill()


def _serve(connection: Connection) -> None:
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # PyTorch's profiler would write into the table.
    with contextlib.suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while True:
            connection.send(_attempt(connection.recv()))


def _attempt(run: Callable[[], Result]) -> Result:
    """A kernel that gave way to tensor operations is a failure, though the numbers are right."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SlowPathWarning)
        try:
            result = run()
        except Exception as error:  # Whatever it is, it belongs in the report.
            *_, place = (frame for frame in traceback.extract_tb(error.__traceback__) if _PACKAGE in frame.filename)
            return Result(
                "FAILED", f"{gate.describe(error)} (in {place.name}, {Path(place.filename).name}:{place.lineno})"
            )
    slow_paths = [str(warning.message) for warning in caught if warning.category is SlowPathWarning]
    return Result("FAILED", " ".join([f"{result.text}.", *slow_paths])) if slow_paths else result
