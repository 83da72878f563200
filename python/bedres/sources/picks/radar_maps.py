"""The picks as maps, for viewing. A block gets exactly the values of the whole grid."""

from __future__ import annotations

import math

import numpy as np

from bedres.geometry import distance_to, splat
from bedres.grids.grid import Grid, Window
from bedres.grids.tiling import distinct
from bedres.kernels.kdtree import KDTree
from bedres.region.region import Picks
from bedres.sources.rasters.layouts import nearest_cell

NAMES = ("radar_thickness", "radar_distance", "radar_confidence")

_NEIGHBOURS = 9  # cells that a pick goes to
_RADIUS = 2.5  # cells
_DECAY_CELLS = 12.0
_PROBE_STEP = 32  # cells
_WIDEST_HALO = 2048  # cells


class RadarMaps:
    def __init__(self, picks: Picks, grid: Grid) -> None:
        self._grid = grid
        rows, cols = grid.locate(picks.x, picks.y)
        order = np.argsort(rows, kind="stable")
        self._picks = rows[order], cols[order], picks.thickness[order]
        cells = distinct(np.ravel_multi_index(nearest_cell(rows, cols, grid.shape), grid.shape))
        self._cells = np.divmod(cells, grid.cols)
        self._tree = KDTree(np.column_stack(self._cells))

    def read(self, window: Window) -> dict[str, np.ndarray]:
        distance = self._distance(window)
        maps = (
            self._thickness(window),
            distance * self._grid.spacing,
            np.exp(-distance / _DECAY_CELLS),
        )
        return dict(zip(NAMES, maps, strict=True))

    def _thickness(self, window: Window) -> np.ndarray:
        outer = window.grow(2 * _NEIGHBOURS).clip(self._grid.window)
        rows, cols, values = _select(outer.grow(1), *self._picks)
        mean, _ = splat(
            rows - outer.top, cols - outer.left, values, outer.shape, _NEIGHBOURS, _RADIUS
        )
        return mean[window.within(outer)]

    def _distance(self, window: Window) -> np.ndarray:
        """Transform a halo sure to hold each cell's nearest pick, unless that is too wide."""
        halo = math.ceil(self._nearest(window, _PROBE_STEP).max()) + 2 * _PROBE_STEP
        if halo > _WIDEST_HALO:
            return self._nearest(window, 1).astype(np.float32)
        outer = window.grow(halo).clip(self._grid.window)
        rows, cols = _select(outer, *self._cells)
        picked = np.zeros(outer.shape, bool)
        picked[rows - outer.top, cols - outer.left] = True
        return distance_to(picked)[window.within(outer)]

    def _nearest(self, window: Window, step: int) -> np.ndarray:
        cells = np.mgrid[window.top : window.bottom : step, window.left : window.right : step]
        return self._tree.query(cells.reshape(2, -1).T, 1)[0].reshape(cells.shape[1:])


def _select(
    window: Window, rows: np.ndarray, cols: np.ndarray, *more: np.ndarray
) -> list[np.ndarray]:
    """Return the points in a window, of points sorted by row."""
    band = slice(*np.searchsorted(rows, [window.top, window.bottom]))
    chosen = (cols[band] >= window.left) & (cols[band] < window.right)
    return [array[band][chosen] for array in (rows, cols, *more)]
