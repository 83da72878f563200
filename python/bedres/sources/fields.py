"""A section of the manifest as values on the region's grid, in the region's units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bedres.grid import Grid, Window
from bedres.sources.impossible_values import RangeCheck
from bedres.sources.notes import Notes
from bedres.sources.quantities import Quantity, conversion
from bedres.sources.rasters.raster import Raster
from bedres.sources.rasters.resample import Resampler


class Field:
    def __init__(
        self, raster: Raster, quantity: Quantity, units: str | None, grid: Grid, notes: Notes
    ) -> None:
        self._raster = raster
        factor = conversion(quantity, raster, units, notes)
        self.range_check = RangeCheck(raster.section, quantity, factor)
        self.resampler = Resampler(
            replace(raster, read=self._converted), grid, nearest=quantity.kind == "class"
        )
        stored = f" ({', '.join(raster.remarks)})" if raster.remarks else ""
        notes.say(f"{raster.section} {raster.path.name}, {raster.name}{stored}: {self.resampler}")

    def _converted(self, window: Window) -> np.ndarray:
        return self.range_check.convert(self._raster.read_strictly(window))

    def read(self, window: Window) -> np.ndarray:
        return self.resampler.read(window)
