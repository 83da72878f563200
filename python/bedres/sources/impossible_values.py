"""Converts values as they are read, and catches fills that nobody declared."""

from __future__ import annotations

import numpy as np

from bedres.sources.notes import Notes
from bedres.sources.quantities import Quantity

# Fills that can also be true values, so they are only reported.
_DOUBTFUL = (-999.0, -999.9, 999.0, 9999.0, -99.0)


class Spikes:
    """Notices a value that is often a fill, and far commoner here than the values beside it."""

    def __init__(self, section: str) -> None:
        self._section = section
        self._counts = {fill: np.zeros(2, np.int64) for fill in _DOUBTFUL}

    def watch(self, stored: np.ndarray) -> None:
        for fill, counts in self._counts.items():
            if exact := np.count_nonzero(stored == fill):
                counts += exact, np.count_nonzero(np.abs(stored - fill) < 2.5) - exact

    def report(self, notes: Notes) -> None:
        for fill, (exact, beside) in self._counts.items():
            if exact > 5 + 3 * beside:
                notes.warn(
                    f"{self._section} many values are exactly {fill:g}. If that is a fill, set "
                    f"nodata = {fill:g}."
                )


class RangeCheck:
    def __init__(self, section: str, quantity: Quantity, factor: float) -> None:
        self._section, self._quantity, self._factor = section, quantity, factor
        self._seen = self._impossible = 0
        self._example = 0.0
        self._spikes = Spikes(section)

    def convert(self, stored: np.ndarray) -> np.ndarray:
        """Return the values in the region's units, with NaN for those that cannot be true."""
        values = stored if self._factor == 1 else stored.astype(float) * self._factor
        low, high = self._quantity.possible
        impossible = (values < low) | (values > high)
        self._seen += int(np.count_nonzero(np.isfinite(values)))
        if impossible.any():
            self._impossible += int(np.count_nonzero(impossible))
            self._example = float(stored[impossible][0])
            values, stored = np.where(impossible, np.nan, values), stored[~impossible]
        self._spikes.watch(stored)
        return values

    def report(self, notes: Notes) -> None:
        low, high = self._quantity.possible
        if self._impossible:
            notes.warn(
                f"{self._section} {100 * self._impossible / self._seen:.3g}% of its values, such "
                f"as {self._example:g}, fall outside {low:g} to {high:g} {self._quantity.units} "
                'and were left out. If the units are wrong, set units = "..."; if that is a fill, '
                f"set nodata = {self._example:g}."
            )
        self._spikes.report(notes)
