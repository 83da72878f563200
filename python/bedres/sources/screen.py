"""Converts values as they are read, and catches fills that nobody declared."""

from __future__ import annotations

import numpy as np

from bedres.sources.notes import Notes
from bedres.sources.quantities import Quantity

# Fills that can also be true values, so they are only reported.
_DOUBTFUL = (-999.0, -999.9, 999.0, 9999.0, -99.0)


class Screen:
    def __init__(self, section: str, quantity: Quantity, factor: float) -> None:
        self._section, self._quantity, self._factor = section, quantity, factor
        self._seen = self._impossible = 0
        self._example = 0.0
        self._doubtful = dict.fromkeys(_DOUBTFUL, 0)

    def convert(self, stored: np.ndarray) -> np.ndarray:
        """Return the values in the region's units, with NaN for those that cannot be true."""
        values = stored if self._factor == 1 else stored.astype(float) * self._factor
        low, high = self._quantity.possible
        impossible = (values < low) | (values > high)
        self._seen += np.count_nonzero(np.isfinite(values))
        if impossible.any():
            self._impossible += np.count_nonzero(impossible)
            self._example = float(stored[impossible][0])
            values = np.where(impossible, np.nan, values)
        for fill in self._doubtful:
            if low <= fill * self._factor <= high:
                self._doubtful[fill] += np.count_nonzero(stored == fill)
        return values

    def report(self, notes: Notes) -> None:
        low, high = self._quantity.possible
        if self._impossible:
            notes.warn(
                f"{self._section} {100 * self._impossible / self._seen:.3g}% of its values, such as "
                f"{self._example:g}, fall outside {low:g} to {high:g} {self._quantity.units} and "
                'were left out. If the units are wrong, set units = "..."; if that is a fill, '
                f"set nodata = {self._example:g}."
            )
        for fill, count in self._doubtful.items():
            if count > max(20, 0.02 * self._seen) or (count > 0.005 * self._seen > 50):
                notes.warn(
                    f"{self._section} {100 * count / self._seen:.3g}% of its values are exactly "
                    f"{fill:g}. If that is a fill, set nodata = {fill:g}."
                )
