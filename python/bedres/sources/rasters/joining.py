"""The one rule by which the files of a field combine, where several give a value for a cell.

A hole gives way to a value, and so does an exact 0, which is what programs write in a collar, a gap
or beyond a glacier. The other values are averaged or, in a mask or a thickness, the greatest holds.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bedres.grids.grid import Window, sample
from bedres.sources import crs
from bedres.sources.notes import Notes
from bedres.sources.quantities import Quantity
from bedres.sources.rasters.layouts import inside
from bedres.sources.rasters.overlap import enclosing
from bedres.sources.rasters.raster import Raster

# Files also disagree if this share of their overlap differs by so many times what is tolerated.
_LOCAL_SHARE = 0.02
_LOCAL_TIMES = 5
_FEWEST_CELLS = 10


class Stack:
    """Combines layers over one window."""

    def __init__(self, shape: tuple[int, int], *, greatest: bool = False) -> None:
        self._total, self._weight = np.zeros(shape), np.zeros(shape)
        self._greatest, self._zero = greatest, np.zeros(shape, bool)

    def add(self, values: np.ndarray, weight: float = 1.0, part: tuple[slice, ...] = ()) -> None:
        zero, total, weights = values == 0, self._total[part], self._weight[part]
        known = np.isfinite(values) & ~zero
        if self._greatest:
            np.copyto(total, values, where=known & ((weights == 0) | (values > total)))
            weights[known] = 1
        else:
            np.add(total, weight * values.astype(float), out=total, where=known)
            weights += weight * known
        self._zero[part] |= zero

    def values(self, part: tuple[slice, ...] = ()) -> np.ndarray:
        found, weight = np.where(self._zero[part], 0.0, np.nan), self._weight[part]
        return np.divide(self._total[part], weight, out=found, where=weight > 0)

    @property
    def zeros_replaced(self) -> int:
        return int(np.count_nonzero(self._zero & (self._weight > 0)))


class Overlaps:
    """What the files of one section have shown where they overlap."""

    def __init__(self, section: str, quantity: Quantity) -> None:
        self.section, self.quantity, self.zeros_replaced = section, quantity, 0
        # For each file: cells, and the sums of its difference, of the tolerance, and of far cells.
        self._sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(4))

    def compare(self, raster: Raster, values: np.ndarray, others: np.ndarray) -> None:
        """Hold a file's values against those of the files before it, in the region's units."""
        both = np.isfinite(values + others) & (values != 0) & (others != 0)
        if self.quantity.kind != "class" and both.any():
            least, share = self.quantity.tolerance
            difference, allowed = values[both] - others[both], least + share * np.abs(others[both])
            far = np.abs(difference) > _LOCAL_TIMES * allowed
            self._sums[raster.path.name] += both.sum(), difference.sum(), allowed.sum(), far.sum()

    def report(self, notes: Notes, blend: bool | None) -> None:
        rule = "the greatest value holds" if self.quantity.zero_off_ice else "they are averaged"
        if self._sums:
            notes.say(f"{self.section} where its files overlap, {rule}")
        if self.zeros_replaced and self.quantity.kind != "class":
            notes.say(f"{self.section} where one file has exactly 0, the others' values are used")
        faults = [
            (name, difference / cells, far / cells)
            for name, (cells, difference, allowed, far) in self._sums.items()
            if cells >= _FEWEST_CELLS and (abs(difference) > allowed or far > _LOCAL_SHARE * cells)
        ]
        if faults:
            name, offset, far = max(faults, key=lambda fault: abs(fault[1]))
            line = (
                f"{self.section} its files disagree where they overlap: {name} differs from the "
                f"rest by {offset:+.3g} {self.quantity.units} on average"
                + (f", and widely on {far:.0%} of the overlap" if far > _LOCAL_SHARE else "")
            )
            remedy = "Use files of one time and one datum, or accept the steps with blend = true"
            notes.refuse(f"{line}. {remedy}.", unless=blend)


def giving_way(raster: Raster, others: Sequence[Raster], overlaps: Overlaps) -> Raster:
    """Return the raster with holes for its zeros where `others`, on other cells, have a value.

    Once resampled, those zeros would have leaked into the values beside them.
    """

    def read(window: Window) -> np.ndarray:
        values = raster.read(window)
        rows, cols = np.nonzero(values == 0)
        x, y = raster.layout.coordinates(rows + window.top, cols + window.left)
        covered = np.zeros(len(rows), bool)
        for other in others if len(rows) else ():
            down, across = other.layout.locate(
                *crs.transform(raster.layout.crs, other.layout.crs)(x, y)
            )
            if (on := inside(down, across, other.layout.shape)).any():
                source = enclosing(down[on], across[on]).clip(other.window)
                size = np.nan_to_num(np.abs(other.read(source)))
                covered[on] |= sample(size, down[on] - source.top, across[on] - source.left) > 0
        if covered.any():
            overlaps.zeros_replaced += int(covered.sum())
            values = values.copy()
            values[rows[covered], cols[covered]] = np.nan
        return values

    return replace(raster, read=read)
