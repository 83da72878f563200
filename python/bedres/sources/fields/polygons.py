"""Makes polygons as people draw them fit to be measured, and moves them between projections."""

from __future__ import annotations

import numpy as np
import shapely
from pyproj import CRS

from bedres.sources import crs

_LONGEST_EDGE = 0.01  # degrees; a longer edge would not stay straight on a map


def sound_polygons(shapes: np.ndarray, system: CRS) -> tuple[np.ndarray, np.ndarray]:
    """Return the valid polygons that make up some shapes, and the shape that each is part of.

    One that crosses itself keeps all its lobes, and an edge takes the short way round the Earth.
    """
    polygons, shape = _polygons_in(shapes)
    if system.is_geographic:
        west, _, east, _ = shapely.bounds(polygons).T
        for wide in np.flatnonzero(east - west > 180):
            polygons[wide] = _unwrapped(polygons[wide])
    polygons, whole = _polygons_in(_valid(polygons))
    return polygons, shape[whole]


def moved(polygons: np.ndarray, source: CRS, target: CRS) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the polygons that `target` can hold, and which they are."""
    polygons = shapely.segmentize(polygons, _LONGEST_EDGE) if source.is_geographic else polygons
    points, owners = shapely.get_coordinates(polygons, return_index=True)
    found = np.column_stack(crs.transform(source, target)(*points.T))
    lost = np.isin(np.arange(len(polygons)), owners[~np.isfinite(found).all(axis=1)])
    return _valid(shapely.set_coordinates(polygons[~lost], found[~lost[owners]])), ~lost


def _polygons_in(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A collection may hold multipolygons.
    members, shape = shapely.get_parts(shapes, return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    kept = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return parts[kept], shape[member[kept]]


def _valid(polygons: np.ndarray) -> np.ndarray:
    polygons, broken = polygons.copy(), ~shapely.is_valid(polygons)
    polygons[broken] = shapely.make_valid(
        polygons[broken], method="structure", keep_collapsed=False
    )
    return polygons


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    """Let longitudes run on past 180 degrees. A ring that goes round a pole is closed over it."""
    rings: list[np.ndarray] = []
    for ring in shapely.get_rings(polygon):
        lon, lat = shapely.get_coordinates(ring).T
        lon = np.unwrap(lon, period=360)
        if abs(lon[-1] - lon[0]) > 180:
            pole = np.copysign(90, lat.mean())
            lon, lat = np.append(lon, lon[[-1, 0]]), np.append(lat, [pole, pole])
        if rings:
            lon -= 360 * np.round((lon.mean() - rings[0][:, 0].mean()) / 360)
        rings.append(np.column_stack([lon, lat]))
    # A box from -180 to 180 is meant to go the long way.
    return shapely.Polygon(rings[0], rings[1:]) if np.ptp(rings[0][:, 0]) else polygon
