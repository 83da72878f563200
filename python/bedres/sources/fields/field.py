"""A section of the manifest as values on the region's grid, in the region's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from bedres.grids.grid import Grid, Window
from bedres.sources.impossible_values import RangeCheck
from bedres.sources.notes import Notes
from bedres.sources.quantities import Quantity, conversion
from bedres.sources.rasters import mosaic, overlap
from bedres.sources.rasters.raster import Raster
from bedres.sources.rasters.resample import Resampler, mean


class Field:
    """`rasters` are the section's tiles, joined where their cells line up, that meet the grid.

    `resamplers` holds one for each.
    """

    def __init__(
        self,
        tiles: Sequence[Raster],
        quantity: Quantity,
        units: str | None,
        grid: Grid,
        notes: Notes,
    ) -> None:
        section, self._greatest = tiles[0].section, quantity.zero_off_ice
        self.rasters = overlap.meeting(mosaic.join(tiles, greatest=self._greatest), grid)
        self.range_check = RangeCheck(section, quantity)
        self.resamplers = []
        for raster in self.rasters:
            factor = conversion(quantity, raster, units, notes)
            converted = replace(raster, read=partial(self._converted, raster, factor))
            resampler = Resampler(converted, grid, nearest=quantity.kind == "class")
            self.resamplers.append(resampler)
            stored = f" ({', '.join(raster.remarks)})" if raster.remarks else ""
            notes.say(f"{section} {raster.path.name}, {raster.name}{stored}: {resampler}")
        if len(tiles) > 1 and not self._greatest and (pair := overlap.stacked(tiles, grid)):
            notes.warn(
                f"{section} {pair[0].path.name} lies mostly on {pair[1].path.name}, and they are "
                "averaged there. If they are not tiles of one map, narrow path."
            )

    @property
    def copies(self) -> bool:
        return all(resampler.copies for resampler in self.resamplers)

    @property
    def cell_size(self) -> float:
        return min(resampler.cell_size for resampler in self.resamplers)

    def _converted(self, raster: Raster, factor: float, window: Window) -> np.ndarray:
        return self.range_check.convert(raster.read_strictly(window), factor)

    def read(self, window: Window) -> np.ndarray:
        if len(self.resamplers) == 1 or self._greatest:
            return reduce(np.fmax, (resampler.read(window) for resampler in self.resamplers))
        return mean(reduce(np.add, (resampler.sums(window) for resampler in self.resamplers)))
