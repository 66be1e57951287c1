"""What a fit shows while it runs: its stage, its gain so far, and the time that is left."""

import math
import sys

from tqdm import tqdm

# About the share of the time that each stage takes, on the cases of benchmarks/prediction.py.
STAGES = {"stationary": 0.15, "terms": 0.65, "all the data": 0.2}
_REFRESH_SECONDS = 0.1


def progress_bar(description: str, progress: bool | None, **options: object) -> tqdm:
    """A bar on standard error: always, never or, for ``None``, if that is a terminal."""
    disable = None if progress is None else not progress
    return tqdm(desc=description, leave=False, file=sys.stderr, disable=disable, **{"unit": " passes"} | options)


class Progress:
    """An optimisation closes in on its mode about geometrically, so the log of what is left shows its progress."""

    def __init__(self, description: str, progress: bool | None) -> None:
        form = "{desc}: {percentage:3.0f}%|{bar:12}| {elapsed}, about {remaining} left{postfix}"
        self.bar = progress_bar(
            description, progress, total=1.0, bar_format=form, smoothing=0, miniters=0, mininterval=_REFRESH_SECONDS
        )
        self._title = "stationary"
        self._stage, self._detail, self._gain, self._first_distance = "stationary", "", 0.0, 0.0

    def begin(self, stage: str, title: str | None = None) -> None:
        self._stage, self._title, self._first_distance = stage, title or stage, 0.0
        self._show(0.0)

    def describe(self, num_functions: int) -> None:
        self._detail = f" on {num_functions} basis functions" if num_functions > 1 else ""
        self._show(0.0)

    def advance(self, gain: float, distance: float) -> None:
        """After a round.

        Args:
            gain: In nats for each value.
            distance: What the next step predicts, over what is negligible.
        """
        self._gain += gain if self._stage != "stationary" else 0.0
        log_distance = math.log(max(distance, 1.0))
        self._first_distance = max(self._first_distance, log_distance)
        # Another optimisation may follow in this stage, so one fills only half of what is left of it.
        self._show(0.5 * (1 - log_distance / self._first_distance) if self._first_distance else 0.5)

    def _show(self, within: float) -> None:
        names = list(STAGES)
        before = sum(STAGES[name] for name in names[: names.index(self._stage)])
        gain = "" if self._stage == "stationary" else f", {self._gain:+.3f} nats a value over stationary"
        self.bar.set_postfix_str(f"{self._title}{self._detail}{gain}", refresh=False)
        self.bar.update(max(0.0, before + within * STAGES[self._stage] - self.bar.n))
