"""The values that options can take, and help with a wrong one. The command reads these before PyTorch is imported."""

import difflib
import re
from collections.abc import Iterable

METHODS = ("auto", "exact", "vecchia", "variational", "local")
MEANS = ("auto", "constant", "zero", "linear", "local_linear", "field")
CYCLES = ("auto", "calendar")
FIELDS = ("auto", "spline", "additive", "gp")
TRANSFORMS = ("log", "box_cox")
LIKELIHOODS = ("gaussian", "student_t", "bernoulli", "poisson")
PROCESSES = ("gaussian", "student_t")

CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def suggest(word: object, choices: Iterable[object]) -> str:
    """The end of an error message: the nearest valid name, and the list of them."""
    names = [str(choice) for choice in choices]
    by_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(word).lower(), by_case, n=1, cutoff=0.5)
    listed = ", ".join(map(repr, names[:20])) + (", …" if len(names) > 20 else "")
    return (f"Did you mean {by_case[nearest[0]]!r}? " if nearest else "") + f"Choose from {listed}."


def printable(text: str) -> str:
    """With the control characters of a file's names written out, since a terminal would obey them."""
    return CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
