"""Coordinate reference systems. Coordinates are always (x, y) or (longitude, latitude)."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from bedres.errors import BedresError
from bedres.grids.crs_label import crs_label
from bedres.grids.grid import Grid
from bedres.sources import units
from bedres.sources.notes import Notes

Transform = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

LONLAT = CRS("EPSG:4326")

_WKT_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string")
# An attribute with such a name may hold a PROJ string, an EPSG code or WKT.
_CRS_KEY = re.compile(
    r"^(\w+_)?(proj4\w*|proj(_params|_string)?|projection|epsg(_code)?|srid|srs|crs|wkt)$"
    r"|spatial.?ref|coordinate.*system"
)


class Vertical(NamedTuple):
    """What a CRS says of heights: "geoid" or "ellipsoid", and their unit. Either may be empty."""

    datum: str = ""
    unit: str = ""


def _parse(value: object) -> CRS | None:
    text = str(value).strip()
    if code := re.fullmatch(r"(?:(?:\+init=)?epsg\s*:?\s*)?(\d{4,6})(?:\.0)?", text, re.I):
        text = f"EPSG:{code[1]}"
    if not re.search(r"[:=\[]", text) and text.upper() not in ("WGS84", "WGS 84"):
        return None  # PROJ would match a bare phrase to whatever name is most like it.
    with suppress(ProjError, ValueError), warnings.catch_warnings(action="ignore"):
        return CRS(text)
    return None


def understand(value: object) -> CRS | None:
    """Return the horizontal CRS that an EPSG code, a PROJ string or WKT names, if any."""
    crs = _parse(value)
    return crs.to_2d() if crs and (crs.is_projected or crs.is_geographic) else None


def vertical(*values: object) -> Vertical:
    """Read the height axis of the first of these CRSs that has one.

    >>> vertical("EPSG:4326", "EPSG:4979"), vertical("EPSG:32632+6360").unit
    (Vertical(datum='ellipsoid', unit='metre'), 'US survey foot')
    """
    for value in values:
        crs = _parse(value)
        if crs is None or not crs.axis_info or crs.axis_info[-1].direction != "up":
            continue
        axis = crs.axis_info[-1]
        name = (crs.sub_crs_list or [crs])[-1].name
        if re.search("unknown|unnamed", name, re.I) and "geoidgrids" not in str(value):
            return Vertical("", axis.unit_name)
        ellipsoidal = "ellipsoid" in f"{axis.name} {name}".lower()
        return Vertical("ellipsoid" if ellipsoidal else "geoid", axis.unit_name)
    return Vertical()


def stated(text: str, where: str) -> CRS:
    """Return the CRS that a manifest gives."""
    if crs := understand(text):
        return crs
    raise BedresError(
        f'{where} crs {text!r:.80} is not a known map projection. Give a code such as "EPSG:3413", '
        "a PROJ string or WKT."
    )


def named_in(*owners: Mapping[str, Any]) -> list[object]:
    """Return the attributes that may name a CRS: WKT first, then PROJ strings, then the rest."""
    pairs = [pair for owner in owners for pair in owner.items()]
    wkt = [value for key, value in pairs if key in _WKT_KEYS]
    others = []
    for owner in owners:
        keys = [key for key in owner if _CRS_KEY.search(key) and key not in _WKT_KEYS]
        keys.sort(key=lambda key: "+proj" not in str(owner[key]))
        # ACDD's geospatial_bounds_crs is that of the stated bounds, not of the grid.
        others += [owner[key] for key in keys if key != "geospatial_bounds_crs"]
    return [value for value in wkt + others if isinstance(value, str) or _is_whole(value)]


def _is_whole(value: object) -> bool:
    return bool(re.fullmatch(r"\d{4,6}(\.0)?", str(value)))


def from_attributes(mapping: Mapping[str, Any], *outer: Mapping[str, Any]) -> CRS | None:
    """Read a NetCDF file's CRS: WKT, then a PROJ or EPSG attribute, and CF parameters last."""
    named = named_in(mapping, *outer)
    for value in named:
        if crs := understand(value):
            return crs
    # A code within prose may be that of the longitudes and latitudes alone.
    prose = " ".join(map(str, [*named, *(own.get("geospatial_bounds_crs") for own in outer)]))
    for code in re.findall(r"epsg\W{0,3}(\d{4,6})", prose, re.I):
        if (crs := understand(code)) and crs.is_projected:
            return crs
    for attributes in (mapping, *outer):
        if "grid_mapping_name" in attributes:
            with suppress(ProjError, KeyError, ValueError, TypeError):
                return CRS.from_cf(dict(attributes))
    return None


def metres_per_unit(crs: CRS) -> float:
    return float(crs.axis_info[0].unit_conversion_factor)


def is_in_feet(crs: CRS) -> bool:
    return bool(crs.is_projected) and 0.3 < metres_per_unit(crs) < 0.31


def axis_scale(unit: str, crs: CRS) -> float:
    """Return the factor from coordinates labelled `unit` to those of the CRS."""
    metres = units.length(unit)
    return metres / metres_per_unit(crs) if metres and crs.is_projected else 1.0


@lru_cache(maxsize=32)
def transform(source: CRS, target: CRS) -> Transform:
    """Return the change of coordinates. Points that have no image become NaN."""
    if source == target:
        return lambda x, y: (x, y)
    try:
        transformer = Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise BedresError(
            f"No transformation leads from {source.name} to {target.name}. Check each crs."
        ) from None

    def apply(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # pyproj takes an array of one element for a scalar, so give it a spare.
        moved = np.array(transformer.transform(np.append(x, 0.0), np.append(y, 0.0)))[:, :-1]
        moved[:, ~np.isfinite(moved).all(axis=0)] = np.nan
        return moved[0].reshape(x.shape), moved[1].reshape(x.shape)

    return apply


def check_datums(source: CRS, target: CRS, section: str, notes: Notes) -> None:
    """A national grid lies up to hundreds of metres from GPS, and only its datum says how far."""
    for one, other in ((source, target), (target, source)):
        if one.is_bound or not (one.datum and one.ellipsoid and other.ellipsoid):
            continue
        radius, flat = one.ellipsoid.semi_major_metre, one.ellipsoid.inverse_flattening
        # Spheres and Hughes's ellipsoid go with GPS positions, in climate models and at NSIDC.
        is_national = flat and min(abs(radius - 6378137), abs(radius - 6378273)) > 1
        is_unknown = re.search("unknown|not.specified|undefined", one.datum.name, re.I)
        if is_national and is_unknown and abs(other.ellipsoid.semi_major_metre - radius) > 1:
            notes.refuse(
                f"{section} cannot be placed on the grid: a CRS gives the ellipsoid "
                f'{one.ellipsoid.name} but no datum. Set crs = "EPSG:..." for each file in it.'
            )


def coincide(first: CRS, second: CRS, x: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether two CRSs, however spelt, give the same numbers to these points of the first."""
    return bool(np.allclose(transform(first, second)(x, y), (x, y), rtol=0, atol=1e-3))


def extent(x: ArrayLike, y: ArrayLike) -> str:
    if not (np.isfinite(x).any() and np.isfinite(y).any()):
        return "nothing"
    return f"x {np.nanmin(x):.9g} to {np.nanmax(x):.9g}, y {np.nanmin(y):.9g} to {np.nanmax(y):.9g}"


def extents(x: np.ndarray, y: np.ndarray, grid: Grid) -> str:
    """Set the extent of a file's points beside that of the grid."""
    own = extent(grid.bounds[::2], grid.bounds[1::2])
    return f"In {crs_label(CRS(grid.crs))} the file covers {extent(x, y)}, and the grid {own}"
