"""Curvilinear grids, whose every cell has coordinates of its own."""

from __future__ import annotations

import numpy as np
from pyproj import CRS

from bedres.kernels.kdtree import KDTree
from bedres.sources.crs import transform
from bedres.sources.rasters.layouts import Pair

_NEWTON_STEPS = 5


class Mesh:
    """Longitudes and latitudes are first projected about the mesh's middle, so that neither a pole
    nor the antimeridian breaks it. `given` is the CRS that they came in.
    """

    def __init__(self, given: CRS, x: np.ndarray, y: np.ndarray) -> None:
        self.crs = self.given = given
        self.shape = rows, cols = x.shape
        if given.is_geographic:
            lon, lat = x[rows // 2, cols // 2], y[rows // 2, cols // 2]
            self.crs = CRS(proj="stere", lon_0=float(lon), lat_0=float(lat), datum="WGS84")
            x, y = transform(given, self.crs)(x, y)
        self._nodes = x + 1j * y
        self._known = np.flatnonzero(np.isfinite(self._nodes))
        self._tree = KDTree(np.column_stack([x.flat[self._known], y.flat[self._known]]))

    def _patch(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the bilinear position, as x + iy, and its derivatives by row and by column."""
        top = np.clip(np.nan_to_num(rows), 0, self.shape[0] - 2).astype(np.intp)
        left = np.clip(np.nan_to_num(cols), 0, self.shape[1] - 2).astype(np.intp)
        down, across = rows - top, cols - left
        corner = self._nodes[top, left]
        by_row, by_col = self._nodes[top + 1, left] - corner, self._nodes[top, left + 1] - corner
        twist = self._nodes[top + 1, left + 1] - corner - by_row - by_col
        position = corner + down * by_row + across * by_col + down * across * twist
        return position, by_row + across * twist, by_col + down * twist

    def coordinates(self, rows: np.ndarray, cols: np.ndarray) -> Pair:
        position = self._patch(rows, cols)[0]
        return position.real, position.imag

    def locate(self, x: np.ndarray, y: np.ndarray) -> Pair:
        """Start from the nearest node, and invert the bilinear map by Newton's method."""
        points = np.nan_to_num(np.column_stack([x.ravel(), y.ravel()]))
        nearest = self._known[self._tree.query(points, 1)[1].reshape(x.shape)]
        rows, cols = (index.astype(float) for index in np.divmod(nearest, self.shape[1]))
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                position, by_row, by_col = self._patch(rows, cols)
                miss, area = x + 1j * y - position, _cross(by_row, by_col)
                down, across = _cross(miss, by_col) / area, _cross(by_row, miss) / area
                rows, cols = rows + down, cols + across
            settled = np.hypot(down, across) < 0.01
        return np.where(settled, rows, np.nan), np.where(settled, cols, np.nan)


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.real * second.imag - first.imag * second.real
