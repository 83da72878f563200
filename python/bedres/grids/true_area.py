"""Areas on the ground, which a projection stretches."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS, Proj
from scipy.sparse import csr_array

from bedres.grids.grid import Grid, Window, sample

_NODES = 65  # a side of the grid, at which the projection's scale is worked out


def cell_areas(grid: Grid, window: Window) -> np.ndarray:
    """Return the area of each cell on the ellipsoid, in m2: spacing^2 / the areal scale.

    >>> polar = Grid("EPSG:3413", 1000.0, 0.0, -3_900_000.0, 2, 2)
    >>> cell_areas(polar, Window(0, 0, 1, 1)).round(-4)
    array([[880000.]])
    """
    nodes = _nodes(grid)
    rows, cols = (
        _weights(np.arange(start, stop) * (_NODES - 1) / (size - 1))
        for start, stop, size in zip(window[:2], window[2:], grid.shape, strict=True)
    )
    return np.asarray(csr_array(rows) @ (csr_array(cols) @ nodes.T).T)


def ground_share(grid: Grid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the area on the ground of a unit of area on the map, at points on or near the grid."""
    rows, cols = grid.locate(x, y)
    at = rows * (_NODES - 1) / (grid.rows - 1), cols * (_NODES - 1) / (grid.cols - 1)
    return sample(_nodes(grid), *at) / grid.spacing**2


def areal_scale(system: CRS, lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Return the area on a map of a unit of area on the ground, at longitudes from Greenwich.

    PROJ counts those of its scale factors from the CRS's own prime meridian, such as Ferro.
    """
    meridian = system.prime_meridian
    east = (
        np.degrees(meridian.longitude * float(meridian.unit_conversion_factor)) if meridian else 0
    )
    return np.asarray(Proj(system).get_factors(np.subtract(lon, east), lat).areal_scale)


@lru_cache(4)
def _nodes(grid: Grid) -> np.ndarray:
    rows, cols = np.meshgrid(*(np.linspace(0, n - 1, _NODES) for n in grid.shape), indexing="ij")
    lon, lat = Proj(grid.crs)(*grid.coordinates(rows, cols), inverse=True)
    scale = areal_scale(CRS(grid.crs), lon, lat)
    # A corner of the grid may lie off the Earth.
    return grid.spacing**2 / np.where(np.isfinite(scale) & (scale > 0), scale, 1.0)


def _weights(positions: np.ndarray) -> np.ndarray:
    """Return the (position, node) weights of linear interpolation."""
    return np.maximum(1 - np.abs(positions[:, None] - np.arange(_NODES)), 0)
