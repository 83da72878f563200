"""Polygons as the ice mask. A cell is ice if its centre lies in one, and holes are nunataks."""

from __future__ import annotations

import numpy as np
import shapely
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grids.grid import Grid, Window
from bedres.grids.true_area import ground_share
from bedres.region.inventory import Inventory
from bedres.sources import crs
from bedres.sources.fields.outline import Outline
from bedres.sources.fields.outline_surveys import newest
from bedres.sources.notes import Notes, listing

_WHOLE = 0.995  # of a glacier's area


class OutlineMask:
    """An outline on a grid. Its `inventory` lists the glaciers that reach the grid."""

    def __init__(self, outline: Outline, grid: Grid, notes: Notes) -> None:
        self._grid, system, box = grid, CRS(grid.crs), shapely.box(*grid.bounds)
        every, self._shelves = outline.polygons(system), shapely.STRtree(outline.shelves(system))
        outline.check_datums(system, notes)
        near = every.glacier[shapely.STRtree(every.shapes).query(box)]
        polygons, glacier, _ = newest(every.select(np.isin(every.glacier, near)), outline, notes)
        inside = shapely.area(shapely.intersection(polygons, box))
        chosen = np.unique(glacier[inside > 0])
        if not len(chosen):
            x, y = shapely.bounds(every.shapes).reshape(-1, 2).T
            raise BedresError(
                f"{outline.path}: its polygons do not overlap the grid. {crs.extents(x, y, grid)}. "
                "Check crs under [mask] and bounds under [grid]."
            )
        notes.say(
            f"[mask] {outline.path.name}: ice is what lies in its polygons. {len(chosen):,} of its "
            f"{len(outline.ids):,} glaciers reach the grid"
        )
        kept = np.isin(glacier, chosen)
        polygons, inside, place = (
            polygons[kept],
            inside[kept],
            np.searchsorted(chosen, glacier[kept]),
        )
        area = shapely.area(polygons)
        west, south, east, north = shapely.bounds(polygons).T
        on_ground = area * ground_share(grid, (west + east) / 2, (south + north) / 2)
        self.inventory = Inventory(
            ids=[outline.ids[number] for number in chosen],
            names=[outline.names[number] for number in chosen],
            area=np.bincount(place, on_ground),
            on_grid=np.bincount(place, inside) / np.bincount(place, area),
        )
        # Where polygons overlap, the smaller is drawn later and keeps the cells.
        order = np.argsort(-area, kind="stable")
        self._polygons, self._values = shapely.STRtree(polygons[order]), place[order] + 1
        _warn_if_cut(self.inventory, notes)

    def read(self, window: Window) -> np.ndarray:
        """Return each cell's place in the inventory, counted from 1, or NaN off the ice."""
        return self._burnt(self._polygons, self._values, window)

    def floating(self, window: Window) -> np.ndarray:
        ones = np.ones(len(self._shelves.geometries))
        return np.isfinite(self._burnt(self._shelves, ones, window))

    def _burnt(self, polygons: shapely.STRtree, values: np.ndarray, window: Window) -> np.ndarray:
        x, y = self._grid.x[window.slices[1]], self._grid.y[window.slices[0]]
        found = np.full(window.shape, np.nan, np.float32)
        block = shapely.box(*self._grid.subgrid(window).bounds)
        for number in np.sort(polygons.query(block)):
            polygon = polygons.geometries[number]
            west, south, east, north = polygon.bounds
            rows, cols = (y >= south) & (y <= north), (x >= west) & (x <= east)
            shapely.prepare(polygon)
            within = shapely.intersects_xy(polygon, x[cols], y[rows, None])
            part = np.ix_(rows, cols)
            found[part] = np.where(within, values[number], found[part])
        return found


def _warn_if_cut(inventory: Inventory, notes: Notes) -> None:
    if len(cut := np.flatnonzero(inventory.on_grid < _WHOLE)):
        cut = cut[np.argsort(-(inventory.area * inventory.on_grid)[cut])]
        named = (f"{inventory.ids[n]} ({1 - inventory.on_grid[n]:.0%} outside)" for n in cut)
        notes.warn(
            f"[mask] the edge of the grid cuts {len(cut):,} of the outlines: {listing(named, 3)}. "
            "Only their part on the grid is mapped, and counts in areas and volumes. For the rest, "
            'give a [surface] and any [prior] that cover them, and around = "all" or wider bounds '
            "under [grid]."
        )
