"""Polygons as the ice mask. A cell is ice if its centre lies in one, and holes are nunataks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grids.grid import Grid, Window
from bedres.sources import crs
from bedres.sources.formats.archives import unpacked
from bedres.sources.formats.kinds import format_of, reading
from bedres.sources.formats.vectors import layer_names, open_layer
from bedres.sources.manifest.schema import MaskSpec
from bedres.sources.notes import Notes
from bedres.sources.rasters.raster import no_crs

_SECTION = "[mask]"
_SUFFIXES = (".shp", ".gpkg", ".geojson", ".kml", ".fgb", ".parquet")
_LONGEST_EDGE = 0.01  # degrees; a longer edge would not stay straight on a map
# GLIMS keeps nunataks, lakes and debris as polygons of their own, told apart by this field.
_GLIMS_FIELD = "line_type"
_GLIMS_ICE = "glac_bound"
_GLIMS_ROCK = "intrnl_rock"


@dataclass(frozen=True)
class _Polygons:
    system: CRS
    ice: np.ndarray
    rock: np.ndarray


def is_outline(path: Path) -> bool:
    if path.suffix.lower() == ".gpkg":  # It may hold a grid instead.
        try:
            return bool(layer_names(path))
        except RuntimeError:
            return False
    return format_of(path) in ("vector", "parquet", "archive")


class Outline:
    """The polygons of one file or several."""

    def __init__(self, paths: Sequence[Path], spec: MaskSpec) -> None:
        self.path = paths[0]
        given = spec.model_dump(
            exclude_none=True, exclude={"path", "url", "sha256", "crs", "layer"}
        )
        if given and given != {"ice": [1]}:
            raise BedresError(
                f"{self.path}: every polygon of an outline counts as ice. Remove "
                f"{' and '.join(given)} from {_SECTION}."
            )
        self._files = []
        for path in paths:
            with unpacked(path, _SUFFIXES) as members:
                self._files += [_read(member, spec) for member in members]
        if not any(len(file.ice) for file in self._files):
            raise BedresError(
                f"{self.path}: holds no polygons, and {_SECTION} needs them. If the outline is "
                "drawn as lines, convert them to polygons."
            )

    def ice(self, system: CRS) -> np.ndarray:
        """Return the polygons of ice that `system` can hold, in its coordinates."""
        return np.concatenate([_moved(file.ice, file.system, system) for file in self._files])

    def rock(self, system: CRS) -> np.ndarray:
        return np.concatenate([_moved(file.rock, file.system, system) for file in self._files])


def _read(path: Path, spec: MaskSpec) -> _Polygons:
    if format_of(path) not in ("vector", "parquet"):
        raise BedresError(f"{path}: is not a file of polygons. If it is a grid, unpack it.")
    with reading(path):
        layer = open_layer(path, spec.layer, _SECTION)
        fields = [name for name in layer.fields if name.lower() == _GLIMS_FIELD]
        ice, rock = [np.empty(0, object)], [np.empty(0, object)]
        for arrays, stored in layer.read(fields, True) if layer.has_shapes else ():
            shapes = shapely.from_wkb(stored, on_invalid="fix")
            if fields and _GLIMS_ICE in (kinds := arrays[fields[0]]):
                rock.append(shapes[kinds == _GLIMS_ROCK])
                shapes = shapes[kinds == _GLIMS_ICE]
            ice.append(shapes)
    system = crs.stated(spec.crs, f"{path}: {_SECTION}") if spec.crs else crs.understand(layer.crs)
    if system is None:
        raise no_crs(path, _SECTION)
    polygons = _Polygons(system, _polygons_in(ice), _polygons_in(rock))
    if system.is_geographic and (np.abs(shapely.bounds(polygons.ice)) > 360).any():
        raise BedresError(
            f"{path}: its coordinates are too large for longitudes and latitudes. Under "
            f'{_SECTION}, set crs = "EPSG:..." to their projection.'
        )
    return polygons


def _polygons_in(shapes: list[np.ndarray]) -> np.ndarray:
    # A collection may hold multipolygons.
    parts = shapely.get_parts(shapely.get_parts(np.concatenate(shapes)))
    is_polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    return parts[is_polygon & ~shapely.is_empty(parts)]


def _moved(polygons: np.ndarray, source: CRS, target: CRS) -> np.ndarray:
    if source.is_geographic:
        polygons = shapely.segmentize(polygons, _LONGEST_EDGE)
    points, owners = shapely.get_coordinates(polygons, return_index=True)
    moved = np.column_stack(crs.transform(source, target)(*points.T))
    lost = np.isin(np.arange(len(polygons)), owners[~np.isfinite(moved).all(axis=1)])
    return shapely.set_coordinates(polygons[~lost], moved[~lost[owners]])


class OutlineMask:
    """An outline on a grid: 1 on ice, else 0."""

    def __init__(self, outline: Outline, grid: Grid, notes: Notes) -> None:
        self._grid, system = grid, CRS(grid.crs)
        self._ice = shapely.STRtree(outline.ice(system))
        self._rock = shapely.STRtree(outline.rock(system))
        polygons, count = self._ice.geometries, len(self._ice.query(shapely.box(*grid.bounds)))
        if not count:
            x, y = shapely.bounds(polygons).reshape(-1, 2).T
            raise BedresError(
                f"{outline.path}: its polygons do not overlap the grid. {crs.extents(x, y, grid)}. "
                f"Check crs under {_SECTION} and bounds under [grid]."
            )
        notes.say(
            f"{_SECTION} {outline.path.name}: ice is what lies in its polygons, {count:,} of "
            f"{len(polygons):,} of which reach the grid"
        )

    def read(self, window: Window) -> np.ndarray:
        grid = self._grid.subgrid(window)
        x, y = self._grid.x[window.slices[1]], self._grid.y[window.slices[0]]
        ice, block = np.zeros(window.shape, np.float32), shapely.box(*grid.bounds)
        for tree, value in ((self._ice, 1), (self._rock, 0)):
            for polygon in tree.geometries[tree.query(block)]:
                west, south, east, north = polygon.bounds
                rows, cols = (y >= south) & (y <= north), (x >= west) & (x <= east)
                shapely.prepare(polygon)
                within = shapely.intersects_xy(polygon, x[cols], y[rows, None])
                part = np.ix_(rows, cols)
                ice[part] = np.where(within, value, ice[part])
        return ice
