"""Finding what a user named, whatever its spacing and letter case."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

from ..choices import printable, suggest

_TIME_WORDS = {
    "t", "time", "times", "date", "datetime", "timestamp", "second", "seconds", "hour", "hours", "day", "days",
    "week", "month", "year", "yr", "ym", "yyyymm", "yyyymmdd", "period", "datum",
}  # fmt: skip


class UnknownName(ValueError):
    pass


def normalize(name: object) -> str:
    text = unicodedata.normalize("NFKC", str(name)).replace("\ufeff", "").replace("\u200b", "").replace("_", " ")
    return printable(" ".join(text.casefold().split()))


def words_of(name: object) -> list[str]:
    """Of the last part of a path, split also where a capital follows a small letter."""
    return re.findall(r"[^\W\d]+", normalize(re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name).rpartition("/")[2])))


def is_time_name(name: object) -> bool:
    return bool(_TIME_WORDS.intersection(words_of(name))) and str(name) != "T"


def find(name: Hashable, available: Iterable[Hashable], kind: str) -> Hashable:
    available = list(available)
    matches = [other for other in available if other == name] or [
        other for other in available if normalize(other) == normalize(name)
    ]
    if not matches:
        raise UnknownName(f"There is no {kind} {name!r}. {suggest(name, available)}")
    if len(matches) > 1:
        raise ValueError(f"{name!r} matches more than one {kind}: {', '.join(map(repr, matches))}. Rename one.")
    return matches[0]
