"""The entry point: a user's mistake becomes one line and a non-zero exit."""

import argparse
import re
import sys
import warnings
from typing import Any

from ..choices import printable
from .arguments import parse


def _line(kind: str, message: object) -> None:
    print(f"nsgp: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _line("warning", message)


def _run(arguments: argparse.Namespace) -> None:
    # These import PyTorch, which --help and a mistake in the arguments need not wait for.
    from linear_operator.utils.errors import NotPSDError

    from .commands import COMMANDS

    try:
        COMMANDS[arguments.command](arguments)
    except NotPSDError as error:
        raise ValueError(error) from error
    except RuntimeError as error:  # PyTorch has no class for this on the CPU.
        if not re.search("can't allocate memory|out of memory", str(error)):
            raise
        raise MemoryError from error


def main(words: list[str] | None = None) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            _run(parse(sys.argv[1:] if words is None else words))
        except OSError as error:
            _line("error", f"{error.filename}: {error.strerror}" if error.filename else error)
            return 2
        except (ValueError, ImportError, MemoryError, FloatingPointError) as error:
            _line("error", str(error) or "There is not enough memory: use a part of the data.")
            return 2
        except KeyboardInterrupt as interruption:
            _line("interrupted", str(interruption) or "finished files are kept")
            return 130
    return 0
