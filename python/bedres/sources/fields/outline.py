"""Reads the polygons of an outline, each with its identity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS

from bedres.errors import BedresError
from bedres.sources import crs
from bedres.sources.formats.archives import unpacked
from bedres.sources.formats.kinds import format_of, reading
from bedres.sources.formats.vectors import layer_names, open_layer
from bedres.sources.manifest.schema import MaskSpec
from bedres.sources.notes import listing
from bedres.sources.rasters.raster import no_crs

_SECTION = "[mask]"
_SUFFIXES = (".shp", ".gpkg", ".geojson", ".kml", ".fgb", ".parquet")
_LONGEST_EDGE = 0.01  # degrees; a longer edge would not stay straight on a map
# GLIMS keeps nunataks, lakes and debris as polygons of their own, told apart by this field.
_GLIMS_FIELD = "line_type"
_GLIMS_ICE = "glac_bound"
_GLIMS_ROCK = "intrnl_rock"
# The first of these fields that a file has gives its ids, or its names: RGI 7, RGI 6, GLIMS.
_ID_FIELDS = ("rgi_id", "rgiid", "glac_id", "glimsid", "glims_id", "id")
_NAME_FIELDS = ("glac_name", "name")


@dataclass(frozen=True)
class _Polygons:
    system: CRS
    ice: np.ndarray
    rock: np.ndarray
    # For each polygon of ice, the feature that it is part of; and each feature's id and name.
    feature: np.ndarray
    ids: list[str]
    names: list[str]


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
            exclude_none=True, exclude={"path", "url", "sha256", "crs", "layer", "id"}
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
        # Features that share an id are one glacier. One that has none goes by its number.
        ids = [text for file in self._files for text in file.ids]
        taken = set(ids)
        place: dict[str, int] = {}
        for number, text in enumerate(ids, 1):
            if not text:
                ids[number - 1] = f"no id {number}" if str(number) in taken else str(number)
            place.setdefault(ids[number - 1], len(place))
        self.ids, self.names = list(place), [""] * len(place)
        for text, name in zip(ids, (n for file in self._files for n in file.names), strict=True):
            self.names[place[text]] = self.names[place[text]] or name
        self._glacier = np.array([place[text] for text in ids])

    def ice(self, system: CRS) -> np.ndarray:
        """Return the polygons of ice that `system` can hold, in its coordinates."""
        return self.glaciers(system)[0]

    def glaciers(self, system: CRS) -> tuple[np.ndarray, np.ndarray]:
        """Return those polygons, and for each the place of its glacier in `ids`."""
        polygons, features, first = [], [], 0
        for file in self._files:
            moved, kept = _moved(file.ice, file.system, system)
            polygons.append(moved)
            features.append(first + file.feature[kept])
            first += len(file.ids)
        return np.concatenate(polygons), self._glacier[np.concatenate(features)]

    def rock(self, system: CRS) -> np.ndarray:
        return np.concatenate([_moved(file.rock, file.system, system)[0] for file in self._files])


def _read(path: Path, spec: MaskSpec) -> _Polygons:
    if format_of(path) not in ("vector", "parquet"):
        raise BedresError(f"{path}: is not a file of polygons. If it is a grid, unpack it.")
    with reading(path):
        layer = open_layer(path, spec.layer, _SECTION)
        kind, key, name = (
            _field(layer.fields, wanted)
            for wanted in ([_GLIMS_FIELD], [spec.id] if spec.id else _ID_FIELDS, _NAME_FIELDS)
        )
        if spec.id and not key:
            raise BedresError(
                f"{path}: has no field {spec.id!r}, which id under {_SECTION} names. Its fields "
                f"are: {listing(layer.fields, 30) if layer.fields else 'none'}."
            )
        fields = list(dict.fromkeys(field for field in (kind, key, name) if field))
        pieces = list(layer.read(fields, True)) if layer.has_shapes else []
        stored = np.concatenate([np.empty(0, object), *(shapes for _, shapes in pieces)])
        shapes = shapely.from_wkb(stored, on_invalid="fix")

    def texts(field: str | None) -> np.ndarray:
        values = (
            [_text(value) for arrays, _ in pieces for value in arrays[field]] if field else None
        )
        return np.array(values or [""] * len(shapes), object)

    kinds = texts(kind)
    is_ice = kinds == _GLIMS_ICE if _GLIMS_ICE in kinds else np.ones(len(shapes), bool)
    ice, feature = _polygons_in(shapes[is_ice])
    rock, _ = _polygons_in(shapes[~is_ice & (kinds == _GLIMS_ROCK)])
    system = crs.stated(spec.crs, f"{path}: {_SECTION}") if spec.crs else crs.understand(layer.crs)
    if system is None:
        raise no_crs(path, _SECTION)
    if system.is_geographic and (np.abs(shapely.bounds(ice)) > 360).any():
        raise BedresError(
            f"{path}: its coordinates are too large for longitudes and latitudes. Under "
            f'{_SECTION}, set crs = "EPSG:..." to their projection.'
        )
    ids = texts(key)[is_ice].tolist()
    # A GIS gives a new shapefile a field "id", which is often left at one value.
    if not spec.id and key and key.lower() == "id" and len(set(ids)) < len(ids):
        ids = [""] * len(ids)
    return _Polygons(system, ice, rock, feature, ids, texts(name)[is_ice].tolist())


def _field(fields: list[str], wanted: Sequence[str]) -> str | None:
    folded = {name.casefold(): name for name in fields}
    return next((folded[name.casefold()] for name in wanted if name.casefold() in folded), None)


def _text(value: object) -> str:
    """Return a field's value as text.

    >>> [_text(value) for value in (" Aletsch ", 7.0, 7.5, float("nan"), None)]
    ['Aletsch', '7', '7.5', '', '']
    """
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else np.format_float_positional(value, trim="-")
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else str(value).replace("\0", "").strip()


def _polygons_in(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the polygons among some shapes, and the shape that each is part of."""
    # A collection may hold multipolygons.
    members, shape = shapely.get_parts(shapes, return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    kept = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return parts[kept], shape[member[kept]]


def _moved(polygons: np.ndarray, source: CRS, target: CRS) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the polygons that `target` can hold, and which they are."""
    if source.is_geographic:
        polygons = shapely.segmentize(polygons, _LONGEST_EDGE)
    points, owners = shapely.get_coordinates(polygons, return_index=True)
    moved = np.column_stack(crs.transform(source, target)(*points.T))
    lost = np.isin(np.arange(len(polygons)), owners[~np.isfinite(moved).all(axis=1)])
    return shapely.set_coordinates(polygons[~lost], moved[~lost[owners]]), ~lost
