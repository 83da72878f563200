"""Where the prior had radar, if its own file says so."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from pyproj import CRS

from bedres.grids.grid import Grid, Window
from bedres.sources import crs
from bedres.sources.fields.sections import GridSection, beside
from bedres.sources.notes import Notes
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters import mosaic, overlap
from bedres.sources.rasters.joining import Overlaps
from bedres.sources.rasters.layouts import inside
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.rasters.raster import Raster
from bedres.sources.rasters.resample import Resampler

# The variable, and which of its values mark a sounding. BedMachine has 2 for radar and 7 for
# seismic data, and Bedmap3 counts the soundings in a cell.
_MARKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "dataid": lambda codes: np.isin(codes, (2, 7)),
    "thickness_survey_count": lambda count: count > 0,
}
_BLOCK = 2048  # cells a side of the prior's grid


class PriorRadar:
    def __init__(self, tiles: list[Raster], grid: Grid) -> None:
        overlaps = Overlaps(tiles[0].section, QUANTITIES["mask"])
        joined = [mosaic.join(own, overlaps, 1.0) for own in mosaic.lattices(tiles)]
        rasters = [joined[number] for number in overlap.meeting(joined, grid)]
        self._rasters, self._grid = rasters, grid
        self._resamplers = [Resampler(raster, grid) for raster in rasters]
        self.cell_size = min(resampler.cell_size for resampler in self._resamplers)

    @classmethod
    def find(
        cls, prior: GridSection, grid: Grid, opener: RasterOpener, notes: Notes
    ) -> PriorRadar | None:
        for name, marks in _MARKS.items():
            if tiles := beside(prior, [name], QUANTITIES["mask"], opener):
                notes.say(f"[prior] {tiles[0].name} tells where it had radar")
                return cls([replace(one, read=partial(_read, one, marks)) for one in tiles], grid)
        return None

    def read(self, window: Window) -> np.ndarray:
        """Return 1 in each cell that a marked one touches, so that a coarser grid loses no line."""
        marked = [resampler.read(window) > 0 for resampler in self._resamplers]
        return np.any(marked, axis=0).astype(np.float32)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y of the centres of the prior's marked cells on the grid."""
        grid, found = self._grid, []
        for raster in self._rasters:
            to_grid = crs.transform(raster.layout.crs, CRS(grid.crs))
            for block in overlap.footprint(raster, grid).blocks(_BLOCK):
                rows, cols = np.nonzero(raster.read(block) > 0)
                found.append(
                    to_grid(*raster.layout.coordinates(rows + block.top, cols + block.left))
                )
        x, y = np.concatenate(found, axis=1)
        on_grid = inside(*grid.locate(x, y), grid.shape)
        return x[on_grid], y[on_grid]


def _read(raster: Raster, marks: Callable[[np.ndarray], np.ndarray], window: Window) -> np.ndarray:
    return marks(raster.read(window)).astype(np.float32)
