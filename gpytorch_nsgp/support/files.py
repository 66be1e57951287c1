"""Writing files so that no failure costs an earlier one."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, and move it onto ``path`` once it is whole, with the permissions of any old file."""
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
    target = Path(path).resolve()  # A link stays one.
    # Its own folder is private, and also takes whatever a library writes beside the file.
    folder = target.with_name(f".{uuid.uuid4().hex[:8]}.partial")
    folder.mkdir(0o700)
    try:
        yield (partial := folder / target.name)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        shutil.rmtree(folder)
