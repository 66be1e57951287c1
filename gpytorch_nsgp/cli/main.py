"""The entry point: a user's mistake becomes one line and a non-zero exit."""

import sys
import warnings
from typing import Any

from linear_operator.utils.errors import NotPSDError

from .arguments import parse
from .commands import COMMANDS


def _line(kind: str, message: object) -> None:
    print(f"nsgp: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _line("warning", message)


def main(words: list[str] | None = None) -> int:
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            arguments = parse(sys.argv[1:] if words is None else words)
            COMMANDS[arguments.command](arguments)
        except OSError as error:
            _line("error", f"{error.filename}: {error.strerror}" if error.filename else error)
            return 2
        except (ValueError, ImportError, MemoryError, FloatingPointError, NotPSDError) as error:
            _line("error", error)
            return 2
        except KeyboardInterrupt as interruption:
            _line("interrupted", str(interruption) or "finished files are kept")
            return 130
    return 0
