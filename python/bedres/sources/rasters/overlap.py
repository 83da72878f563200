"""Which part of a raster a grid needs."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grids.grid import Grid, Window
from bedres.sources import crs
from bedres.sources.rasters.layouts import Pair, inside, spread
from bedres.sources.rasters.raster import Raster


def footprint(raster: Raster, grid: Grid) -> Window:
    """Return the raster's cells that the grid may need, which are none if the two do not meet."""
    layout = raster.layout
    to_source = crs.transform(CRS(grid.crs), layout.crs)
    rows, cols = layout.locate(*to_source(*grid.coordinates(*spread(grid.shape))))
    covered = inside(*grid.locate(*_on_grid(raster, grid)), grid.shape)
    if not (covered.any() or inside(rows, cols, layout.shape).any()):
        return Window(0, 0, 0, 0)
    own_rows, own_cols = spread(layout.shape)
    around = enclosing(np.append(rows, own_rows[covered]), np.append(cols, own_cols[covered]))
    return around.grow(2 + max(around.shape) // 32).clip(raster.window)


def enclosing(rows: np.ndarray, cols: np.ndarray) -> Window:
    """Return the cells that interpolation at these points touches."""
    top, left = (math.floor(np.nanmin(index)) for index in (rows, cols))
    return Window(top, left, *(math.floor(np.nanmax(index)) + 2 for index in (rows, cols)))


def meeting(rasters: Sequence[Raster], grid: Grid) -> list[int]:
    """Return which of the rasters overlap the grid. There must be one."""
    if found := [
        number for number, raster in enumerate(rasters) if not footprint(raster, grid).empty
    ]:
        return found
    first = rasters[0]
    x, y = np.concatenate([_on_grid(raster, grid) for raster in rasters], axis=1)
    raise BedresError(
        f"{first.path}: {first.name} does not overlap the grid. {crs.extents(x, y, grid)}. Check "
        f"crs under {first.section} and bounds under [grid]."
    )


def _on_grid(raster: Raster, grid: Grid) -> Pair:
    """Return points spread over the raster, in the grid's CRS."""
    layout = raster.layout
    return crs.transform(layout.crs, CRS(grid.crs))(*layout.coordinates(*spread(layout.shape)))
