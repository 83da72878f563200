"""Converts values as they are read, and catches fills that nobody declared."""

from __future__ import annotations

import numpy as np

from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import Notes
from bedres.sources.quantities import Quantity

# Fills that can also be true values.
DOUBTFUL = (-999.0, -999.9, 999.0, 9999.0, -99.0)
_LOWEST_CLIFF = 150.0  # m
_USUAL_IMPOSSIBLE = 0.01  # share of a map's values that may be blunders
_AROUND = np.ones((3, 3), bool)


def fill_or_true(fill: float) -> str:
    return f"If that is a fill, set nodata = {fill:g}; if it is true, nodata = nan."


class Spikes:
    """Notices a value that is often a fill, and far commoner here than the values beside it."""

    def __init__(self, section: str, fills: tuple[float, ...] = DOUBTFUL) -> None:
        self._section = section
        self._counts = {fill: np.zeros(2, np.int64) for fill in fills}

    def watch(self, stored: np.ndarray) -> None:
        for fill, counts in self._counts.items():
            if exact := np.count_nonzero(stored == fill):
                counts += exact, np.count_nonzero(np.abs(stored - fill) < 2.5) - exact

    def report(self, notes: Notes, nodata: float | None) -> None:
        for fill, (exact, beside) in self._counts.items():
            if exact > 5 + 3 * beside:
                line = f"{self._section} many values are exactly {fill:g}. {fill_or_true(fill)}"
                notes.refuse(line, unless=nodata)


class Voids:
    """Finds elevations of exactly 0 that are not the sea, as they have no low shore."""

    def __init__(self, section: str) -> None:
        self._section, self._enclosed = section, False
        # Patches that a window cuts are judged together, as their shore may be in another.
        self._cut_shore = np.inf

    def opened(self, heights: np.ndarray) -> np.ndarray:
        """Return the heights with a hole for each void that they enclose."""
        zero = heights == 0
        if zero.all() or not zero.any():
            return heights
        from scipy import ndimage

        patches, count = ndimage.label(zero, _AROUND)
        others = np.where(zero | np.isnan(heights), np.inf, np.abs(heights))
        beside = ndimage.minimum_filter(others, footprint=_AROUND)
        shores = np.full(count + 1, np.inf)
        np.minimum.at(shores, patches[zero], beside[zero])
        cut = np.zeros(count + 1, bool)
        cut[patches[[0, -1]]] = cut[patches[:, [0, -1]]] = True
        self._cut_shore = min(self._cut_shore, shores[cut].min(initial=np.inf))
        # A steep bed in whole metres may be 0 in a single cell, where it passes sea level.
        cliff = np.where(np.bincount(patches.ravel()) == 1, 3 * _LOWEST_CLIFF, _LOWEST_CLIFF)
        void = ~cut & np.isfinite(shores) & (shores > cliff)
        self._enclosed |= bool(void.any())
        return np.where(void[patches], np.nan, heights)

    def report(self, notes: Notes, has_sea: bool) -> None:
        line = f"{self._section} has patches of exactly 0 amid heights of over {_LOWEST_CLIFF:g} m"
        if self._enclosed:
            notes.warn(f"{line}. They are voids, and are left as holes.")
        if _LOWEST_CLIFF < self._cut_shore < np.inf and not has_sea:
            notes.refuse(f"{line}. {fill_or_true(0)}")


class RangeCheck:
    def __init__(self, section: str, quantity: Quantity, spec: FieldSpec) -> None:
        self._section, self._quantity, self._spec = section, quantity, spec
        self._voids, self._spikes = Voids(section), Spikes(section)
        self._seen = self._impossible = 0
        self._examples: set[float] = set()
        self.greatest = -np.inf

    def convert(self, stored: np.ndarray, factor: float) -> np.ndarray:
        """Return the values in the region's units, with NaN for those that cannot be true."""
        values = stored if factor == 1 else stored.astype(float) * factor
        low, high = self._quantity.possible
        impossible = (values < low) | (values > high)
        self._seen += int(np.count_nonzero(np.isfinite(values)))
        if impossible.any():
            self._impossible += int(np.count_nonzero(impossible))
            self._examples |= {float(stored[impossible].min()), float(stored[impossible].max())}
            values, stored = np.where(impossible, np.nan, values), stored[~impossible]
        self._spikes.watch(stored)
        self.greatest = float(np.fmax.reduce(stored, axis=None, initial=self.greatest))
        if self._quantity.is_elevation and self._spec.nodata is None:
            values = self._voids.opened(values)
        return values

    def report(self, notes: Notes, *, has_sea: bool = False) -> None:
        """`has_sea` tells that a bed or a mask shows the sea to reach the grid."""
        low, high = self._quantity.possible
        if self._impossible:
            share = self._impossible / self._seen
            line = (
                f"{self._section} {100 * share:.3g}% of its values, such as "
                f"{max(self._examples, key=abs):g}, fall outside {low:g} to {high:g} "
                f"{self._quantity.units}"
            )
            # One value is a fill. Many show that the others are wrong too.
            is_fill = len(self._examples) == 1 and share < 1
            if self._spec.units or is_fill or share <= _USUAL_IMPOSSIBLE:
                notes.warn(f"{line}, and were left out.")
            else:
                notes.refuse(f'{line}. Say what they are in with units = "...".')
        self._spikes.report(notes, self._spec.nodata)
        self._voids.report(notes, has_sea)
