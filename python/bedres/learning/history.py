"""What a user sees of a run while it goes on: notes on its pace and losses, and history.csv."""

from __future__ import annotations

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from time import monotonic

from bedres.runtime.console import log
from bedres.runtime.outputs import replacing

Rows = list[dict[str, float]]

# The time between two notes doubles from the first of these to the second.
FIRST_NOTE, _LONGEST_SILENCE = 10.0, 600.0  # s
_SCORES = {"fit_rmse": "Misfit to the training radar", "validation_rmse": "Validation RMSE"}


def write_table(path: Path, rows: Rows, columns: Sequence[str] = ()) -> None:
    """Write rows as CSV, with the `columns` and any others that the rows have."""
    names = dict.fromkeys([*columns, *(key for row in rows for key in row)])
    with replacing(path) as draft, draft.open("w", newline="") as file:
        table = csv.DictWriter(file, list(names))
        table.writeheader()
        table.writerows(rows)


def duration(seconds: float) -> str:
    """Say a time in the unit that suits it.

    >>> [duration(seconds) for seconds in (42, 600, 9000, 400_000)]
    ['42 s', '10 min', '2.5 hours', '4.6 days']
    """
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    if seconds < 48 * 3600:
        return f"{seconds / 3600:.1f} hours"
    return f"{seconds / 86400:.1f} days"


class Notes:
    """Tells now and then how far a run of so many `steps` has come, and how long it will take."""

    def __init__(self, steps: int) -> None:
        self.steps, self._silence = steps, FIRST_NOTE
        self._due = monotonic() + FIRST_NOTE
        self._first: tuple[int, float] | None = None
        self._losses: dict[str, float] = {}
        self._count = 0

    def add(self, step: int, losses: Mapping[str, float], history: Rows) -> None:
        """Take the losses of a step. A note gives their means since the note before."""
        now = monotonic()
        self._losses = {name: self._losses.get(name, 0.0) + losses[name] for name in losses}
        self._count += 1
        if self._first is None:
            # The first step waits for its tiles, and says little of the pace.
            self._first = step, now
        elif now >= self._due:
            pace = (now - self._first[1]) / (step - self._first[0])
            means = ", ".join(f"{k} {total / self._count:.4g}" for k, total in self._losses.items())
            left = duration(pace * (self.steps - step))
            log.info("Step %d of %d, about %s left.", step, self.steps, left)
            log.debug("Losses: %s.%s", means, _score(history))
            self._silence = min(2 * self._silence, _LONGEST_SILENCE)
            self._due, self._losses, self._count = now + self._silence, {}, 0


def _score(history: Rows) -> str:
    for row in reversed(history):
        for key, words in _SCORES.items():
            if key in row:
                return f" {words}: {row[key]:.1f} m."
    return ""
