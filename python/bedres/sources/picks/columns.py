"""Decides which columns hold what: by the manifest, a product's header, or usual names."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from bedres.sources import units
from bedres.sources.manifest import PicksSpec
from bedres.sources.notes import listing


@dataclass(frozen=True)
class Product:
    """A table that has all of `columns` is this product.

    Where a row has no `bed`, the bed is `top` less `depth`. A `flag` equal to `bad` drops the row.
    """

    name: str
    datum: str
    columns: dict[str, str]
    flag: str = ""
    bad: float = 0


PRODUCTS = (
    Product(
        "CReSIS/OPR L2 or IRMCR2",
        "ellipsoid",
        {"x": "lon", "y": "lat", "thickness": "thick", "top": "elevation", "depth": "bottom"},
        "quality",
        3,
    ),
    Product(
        "Bedmap3 points",
        "ellipsoid",
        {"x": "longitude", "y": "latitude", "bed": "bedrock_altitude", "top": "surface_altitude"}
        | dict.fromkeys(("thickness", "depth"), "land_ice_thickness"),
    ),
    *(
        Product(
            "GlaThiDa",
            "geoid",
            {
                "x": lon,
                "y": lat,
                "top": "elevation",
                "thickness": "thickness",
                "depth": "thickness",
            },
            "data_flag",
            1,
        )
        for lon, lat in (("point_lon", "point_lat"), ("longitude", "latitude"))
    ),
)

_PROJECTED = (("x", "y"), ("easting", "northing"), ("surf_x", "surf_y"))
_DEGREES = (("lon", "lat"), ("long", "lat"), ("longitude", "latitude"), ("point_lon", "point_lat"))
_VALUES = {
    "thickness": ("thickness", "ice_thickness", "land_ice_thickness", "thick", "thk"),
    "bed": ("bed", "bed_elevation", "bedrock_altitude", "track_bed_target"),
}


class Unmatched(Exception):
    """The columns are not those wanted. The message gives the cause and the remedy."""


@dataclass
class Plan:
    """The column of each role, and the unit that its header gives."""

    columns: dict[str, int] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    degrees: bool = False
    product: Product | None = None


def split_header(header: str) -> tuple[str, str]:
    """Return a column's name in plain form, and its unit.

    >>> split_header(" Ice Thickness [ft] "), split_header("x_km")
    (('ice_thickness', 'ft'), ('x', 'km'))
    """
    text, unit = header.strip("\ufeff\u200b#%'\" \t\xa0").casefold(), ""
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", text):
        text, unit = bracketed[1], bracketed[2].strip()
    elif (suffixed := re.fullmatch(r"(.+)[_ /](\w+)", text)) and units.length(suffixed[2]):
        text, unit = suffixed[1], suffixed[2]
    return re.sub(r"[\s_-]+", "_", text).strip("_"), unit


def plan_columns(headers: Sequence[str], spec: PicksSpec, section: str, projected: bool) -> Plan:
    """Match the columns. `projected` tells that x and y, if both kinds are there, have a CRS."""
    parts = [split_header(header) for header in headers]
    names = [name for name, _ in parts]
    stated = (spec.x, spec.y, spec.thickness, spec.bed, spec.variable)
    present = f"Its columns are: {listing(header.strip() for header in headers)}"

    def column(wanted: str | int, key: str) -> int:
        if isinstance(wanted, int):
            found = [wanted - 1] if wanted <= len(headers) else []
        else:
            name = split_header(wanted)
            alike = [i for i, own in enumerate(names) if own == name[0]]
            exact = [i for i in alike if parts[i] == name and (name[1] or wanted in stated)]
            found = [i for i in exact if headers[i].strip() == wanted] or exact
            found = found or ([] if name[1] else alike)
        if len(found) != 1:
            cause = "several columns are called" if found else "there is no column"
            raise Unmatched(f"{cause} {wanted!r}. {present}. Under {section}, set {key} to one")
        return found[0]

    plan = Plan(product=next((p for p in PRODUCTS if set(p.columns.values()) <= set(names)), None))
    wanted: dict[str, str | int] = dict(plan.product.columns) if plan.product else {}
    thickness = spec.thickness or spec.variable
    if thickness or spec.bed:
        wanted = {role: name for role, name in wanted.items() if role in ("x", "y")}
        wanted |= {r: name for r, name in (("thickness", thickness), ("bed", spec.bed)) if name}
    elif not plan.product:
        for role, usual in _VALUES.items():
            found = [name for name in usual if name in names]
            if len(found) > 1:
                raise Unmatched(f"it has {listing(found)}. Under {section}, set {role} to one")
            wanted |= dict(zip([role], found, strict=False))
    if spec.x and spec.y:
        wanted |= {"x": spec.x, "y": spec.y}
    elif not plan.product or projected:
        order = _PROJECTED + _DEGREES if projected else _DEGREES + _PROJECTED
        pair = next((pair for pair in order if set(pair) <= set(names)), ())
        wanted |= dict(zip("xy", pair, strict=False))
    if "x" not in wanted:
        raise Unmatched(
            f'no coordinates were recognised. {present}. Under {section}, add x = "..." and '
            'y = "...", or column numbers such as x = 1 if there is no header'
        )
    if not wanted.keys() & {"thickness", "bed"}:
        raise Unmatched(
            f"no thickness or bed was recognised. {present}. Under {section}, add "
            'thickness = "..." or bed = "..."'
        )
    if plan.product and plan.product.flag in names:
        wanted["flag"] = plan.product.flag
    plan.columns = {role: column(name, role) for role, name in wanted.items()}
    plan.units = {role: parts[index][1] for role, index in plan.columns.items()}
    pair = names[plan.columns["x"]], names[plan.columns["y"]]
    if pair[::-1] in _DEGREES:
        raise Unmatched(f"x is the latitude and y the longitude. Under {section}, swap them")
    plan.degrees = pair in _DEGREES
    return plan
