"""Polygons as the ice mask. A cell is ice if its centre lies in one, and holes are nunataks."""

from __future__ import annotations

from math import ceil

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
_NOMINAL = "its outline is nominal: a circle of its area, and not its real shape"
# A gap in the ice that is narrower than this share of a cell, within these limits in metres, is a
# sliver that was left in drawing it.
_SLIVER = 0.6, 12.0, 30.0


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
            notes=[_NOMINAL if outline.nominal[number] else "" for number in chosen],
        )
        self.termini = outline.termini[chosen]
        # Where polygons overlap, the smaller is drawn later and keeps the cells.
        order = np.argsort(-area, kind="stable")
        self._polygons, self._values = shapely.STRtree(polygons[order]), place[order] + 1
        _warn_if_cut(self.inventory, notes)

    def read(self, window: Window) -> np.ndarray:
        """Return each cell's place in the inventory, counted from 1, or NaN off the ice."""
        share, narrowest, widest = _SLIVER
        gap = float(np.clip(share * self._grid.spacing, narrowest, widest))
        reach = ceil(gap / self._grid.spacing)
        wide = window.grow(reach).clip(self._grid.window)
        found = self._burnt(self._polygons, self._values, wide)
        rows, cols = np.nonzero(_between(np.isfinite(found), reach))
        points = np.column_stack(self._grid.coordinates(rows + wide.top, cols + wide.left))
        found[rows, cols] = self._in_slivers(points, gap)
        return found[window.within(wide)]

    def _in_slivers(self, points: np.ndarray, gap: float) -> np.ndarray:
        """Return the nearest glacier to each point, if there is ice on its other side too, within
        this `gap` of the first. Otherwise return NaN.
        """
        tree, values = self._polygons, np.full(len(points), np.nan)
        near, owner = tree.query_nearest(shapely.points(points), gap, all_matches=False)
        lines = shapely.shortest_line(tree.geometries[owner], shapely.points(points[near]))
        edge = shapely.get_coordinates(lines)[::2]
        away = points[near] - edge
        away /= np.maximum(np.linalg.norm(away, axis=1, keepdims=True), 1e-9)
        beyond = shapely.points(edge + gap * away)
        which, other = tree.query(beyond)
        shapely.prepare(tree.geometries[other])
        closed = which[shapely.contains(tree.geometries[other], beyond[which])]
        values[near[closed]] = self._values[owner[closed]]
        return values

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


def _between(ice: np.ndarray, reach: int) -> np.ndarray:
    """Return the cells off the ice that have some on two opposite sides, within `reach` cells."""
    padded, found = np.pad(ice, reach), np.zeros_like(ice)

    def towards(down: int, across: int) -> np.ndarray:
        shifts = ((step * down, step * across) for step in range(1, reach + 1))
        seen = np.any([np.roll(padded, shift, (0, 1)) for shift in shifts], axis=0)
        return seen[reach:-reach, reach:-reach]

    for down, across in ((0, 1), (1, 0), (1, 1), (1, -1)):
        found |= towards(down, across) & towards(-down, -across)
    return found & ~ice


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
