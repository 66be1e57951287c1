"""Finding what a user named, whatever its spacing and letter case."""

import unicodedata
from collections.abc import Hashable, Iterable

from ..checks import suggest


def normalize(name: object) -> str:
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "").replace("_", " ")
    return " ".join(text.casefold().split())


def find(name: Hashable, available: Iterable[Hashable], kind: str) -> Hashable:
    available = list(available)
    matches = [other for other in available if other == name] or [
        other for other in available if normalize(other) == normalize(name)
    ]
    if not matches:
        raise ValueError(f"There is no {kind} {name!r}. {suggest(name, available)}")
    if len(matches) > 1:
        raise ValueError(f"{name!r} matches more than one {kind}: {', '.join(map(repr, matches))}. Rename one.")
    return matches[0]
