"""Converts values as they are read, and catches fills that nobody declared."""

from __future__ import annotations

import numpy as np

from bedres.sources.notes import Notes
from bedres.sources.quantities import Quantity

# Fills that can also be true values, so they are only reported.
DOUBTFUL = (-999.0, -999.9, 999.0, 9999.0, -99.0)
_LOWEST_CLIFF = 150.0  # m
_AROUND = np.ones((3, 3), bool)


class Spikes:
    """Notices a value that is often a fill, and far commoner here than the values beside it."""

    def __init__(self, section: str, fills: tuple[float, ...] = DOUBTFUL) -> None:
        self._section = section
        self._counts = {fill: np.zeros(2, np.int64) for fill in fills}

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


class Voids:
    """Notices elevations of exactly 0 that are not the sea, as they have no low shore."""

    def __init__(self, section: str) -> None:
        self._section = section
        self._enclosed = 0
        # Patches that a window cuts are judged together, as their shore may be in another.
        self._cut, self._cut_shore = 0, np.inf

    def watch(self, heights: np.ndarray) -> None:
        zero = heights == 0
        if zero.all() or not zero.any():
            return
        from scipy import ndimage

        patches, count = ndimage.label(zero, _AROUND)
        others = np.where(zero | np.isnan(heights), np.inf, np.abs(heights))
        beside = ndimage.minimum_filter(others, footprint=_AROUND)
        rim = zero & np.isfinite(beside)
        shores = np.full(count + 1, np.inf)
        np.minimum.at(shores, patches[rim], beside[rim])
        sizes = np.bincount(patches[zero], minlength=count + 1) * np.isfinite(shores)
        cut = np.zeros(count + 1, bool)
        cut[patches[[0, -1]]] = cut[patches[:, [0, -1]]] = True
        # A steep bed in whole metres may be 0 in a single cell, where it passes sea level.
        cliff = np.where(sizes == 1, 3 * _LOWEST_CLIFF, _LOWEST_CLIFF)
        self._enclosed += int(sizes[~cut & (shores > cliff)].sum())
        self._cut += int(sizes[cut].sum())
        self._cut_shore = min(self._cut_shore, shores[cut].min(initial=np.inf))

    def report(self, notes: Notes, has_sea: bool) -> None:
        if self._enclosed or (self._cut and self._cut_shore > _LOWEST_CLIFF and not has_sea):
            notes.warn(
                f"{self._section} has patches of exactly 0 amid heights of over {_LOWEST_CLIFF:g} "
                "m. If they are voids, set nodata = 0."
            )


class RangeCheck:
    def __init__(self, section: str, quantity: Quantity) -> None:
        self._section, self._quantity = section, quantity
        self._voids = Voids(section)
        self._seen = self._impossible = 0
        self._example, self.greatest = 0.0, -np.inf
        self._spikes = Spikes(section)

    def convert(self, stored: np.ndarray, factor: float) -> np.ndarray:
        """Return the values in the region's units, with NaN for those that cannot be true."""
        values = stored if factor == 1 else stored.astype(float) * factor
        low, high = self._quantity.possible
        impossible = (values < low) | (values > high)
        self._seen += int(np.count_nonzero(np.isfinite(values)))
        if impossible.any():
            self._impossible += int(np.count_nonzero(impossible))
            self._example = float(stored[impossible][0])
            values, stored = np.where(impossible, np.nan, values), stored[~impossible]
        self._spikes.watch(stored)
        self.greatest = float(np.fmax.reduce(stored, axis=None, initial=self.greatest))
        if self._quantity.is_elevation:
            self._voids.watch(values)
        return values

    def report(self, notes: Notes, *, has_sea: bool = False) -> None:
        """`has_sea` tells that a bed or a mask shows the sea to reach the grid."""
        low, high = self._quantity.possible
        if self._impossible:
            notes.warn(
                f"{self._section} {100 * self._impossible / self._seen:.3g}% of its values, such "
                f"as {self._example:g}, fall outside {low:g} to {high:g} {self._quantity.units} "
                'and were left out. If the units are wrong, set units = "..."; if that is a fill, '
                f"set nodata = {self._example:g}."
            )
        self._spikes.report(notes)
        self._voids.report(notes, has_sea)
