"""Decides which columns hold what: by the manifest, a product's header, or usual names."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from bedres.sources import units
from bedres.sources.manifest.schema import PicksSpec
from bedres.sources.notes import listing
from bedres.sources.picks import horizons, products
from bedres.sources.picks.coordinates import point_x, point_y
from bedres.sources.picks.horizons import Horizons
from bedres.sources.picks.numbers import is_number, loose_number
from bedres.sources.picks.products import PRODUCTS, Converter, Product
from bedres.sources.where import one_of

ESSENTIAL = ("x", "y", "thickness", "bed")
TRAVEL_TIME = (
    "Travel times are not read. Multiply a two-way time by half the wave speed in your ice, about "
    "0.084 m/ns, and save that as a column of thickness"
)

_PROJECTED = (("x", "y"), ("easting", "northing"), ("surf_x", "surf_y"))
_DEGREES = (("lon", "lat"), ("long", "lat"), ("longitude", "latitude"), ("point_lon", "point_lat"))
_VALUES = {
    "thickness": ("thickness", "ice_thickness", "land_ice_thickness", "thick", "thk"),
    "bed": ("bed", "bed_elevation", "bedrock_altitude", "track_bed_target"),
}
_SURFACES = (
    "surface",
    "surface_elevation",
    "surface_altitude",
    "surface_height",
    "ice_surface",
    "surf_elev",
    "z_surf",
    "z_surface",
)
_SHAPES = ("wkt", "geometry", "geom", "wkt_geom", "the_geom")
_KNOWN = {
    *(name for names in (*_PROJECTED, *_DEGREES, *_VALUES.values(), _SURFACES) for name in names),
    *(name for p in PRODUCTS for name in (*p.marks, *p.columns.values(), *p.extras.values())),
}
_TIME = re.compile(r"(^|_)(twt+|owt+|tt|travel_?times?|two_way|[nu\u03bc]s(ec)?$)(_|$)")
_DOWNWARD = re.compile(r"depth|below|bsl")
_DATE = re.compile(r"(survey_)?(date|year)")
_TO_BED = re.compile(r"(to|at|hit|reache[ds]|reach)_?(bed(rock)?|base|bottom)|(\w+_)?reached")
_FALLS_SHORT = one_of([False, "no", "n", "f"])
_SHAPEFILE_LETTERS = 10


class Unmatched(Exception):
    """The columns are not those wanted. The message gives the cause and the remedy."""


@dataclass
class Plan:
    """The column of each role, and the unit that its header gives.

    `description` holds what the file says of its bed. `horizon` is the one that is asked for.
    A row is chosen if it passes all `tests` whose role starts with "where", and one with "any".
    """

    columns: dict[str, int] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    degrees: bool = False
    product: Product | None = None
    description: str = ""
    horizon: str | None = None
    horizons: Horizons | None = None
    tests: dict[str, Converter] = field(default_factory=dict)

    @property
    def words(self) -> dict[str, Converter]:
        """What turns the cells of each role that holds words or dates into numbers."""
        flag = self.product.flag if self.product else products.worded_flag
        year = products.year_in_century
        converters: dict[str, Converter] = {"flag": flag, "date": year, "top_date": year}
        converters |= {"point_x": point_x, "point_y": point_y, "own_surface": loose_number}
        converters |= self.tests | {"to_bed": _FALLS_SHORT}
        if self.columns["x"] == self.columns["y"]:
            converters |= {"x": point_x, "y": point_y}
        if self.horizons:
            converters["horizon"] = self.horizons
        return {role: convert for role, convert in converters.items() if role in self.columns}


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


def is_time(name_or_unit: str) -> bool:
    text = name_or_unit.casefold()
    return bool(_TIME.search(text) or re.fullmatch(r"(m|milli|micro|nano)?s(ec|econds?)?", text))


class _Header:
    """A table's columns, with those names made whole that a shapefile cut short."""

    def __init__(self, headers: Sequence[str], spec: PicksSpec, section: str) -> None:
        self.section = section
        self.present = f"Its columns are: {listing(header.strip() for header in headers)}"
        keys = (spec.x, spec.y, spec.thickness, spec.bed, spec.variable, spec.error, spec.surface)
        self._stated = [key for key in keys if isinstance(key, str)]
        plain = [split_header(header)[0] for header in headers]
        self.texts = [self._whole(header.strip(), plain) for header in headers]
        self.parts = [split_header(text) for text in self.texts]
        self.names = [name for name, _ in self.parts]

    def _whole(self, header: str, plain: list[str]) -> str:
        if len(header) != _SHAPEFILE_LETTERS or header in self._stated:
            return header
        name = split_header(header)[0]
        if name in _KNOWN and plain.count(name) == 1:
            # "thickness_" is the thickness, unless the manifest says what was cut off.
            choices: list[Collection[str]] = [self._stated]
        else:
            choices = [self._stated, _KNOWN]
        for names in choices:
            longer = [n for n in names if n.casefold().startswith(header.casefold())]
            if len(longer) == 1 and longer[0].casefold() not in plain:
                return longer[0]
        return header

    def column(self, wanted: str | int, key: str) -> int:
        if isinstance(wanted, str) and wanted.isdecimal() and wanted not in self.names:
            wanted = int(wanted)
        if isinstance(wanted, int):
            found = [wanted - 1] if 0 < wanted <= len(self.names) else []
        else:
            name = split_header(wanted)
            alike = [i for i, own in enumerate(self.names) if own == name[0]]
            strict = name[1] or wanted in self._stated
            exact = [i for i in alike if strict and self.parts[i] == name]
            found = [i for i in exact if self.texts[i] == wanted] or exact
            found = found or ([] if name[1] else alike)
        if len(found) != 1:
            cause = "several columns are called" if found else "there is no column"
            raise Unmatched(
                f"{cause} {wanted!r}. {self.present}. Under {self.section}, set {key} to one"
            )
        return found[0]


def plan_columns(headers: Sequence[str], spec: PicksSpec, section: str, projected: bool) -> Plan:
    """Match the columns. `projected` tells that x and y, if both kinds are there, have a CRS."""
    header = _Header(headers, spec, section)
    product = products.recognise(header.names)
    wanted = _coordinates(header, spec, product, projected) | _values(header, spec, product)
    plan = Plan({role: header.column(name, role) for role, name in wanted.items()}, product=product)
    plan.horizon = spec.horizon
    _add_checks(plan, header)
    _add_tests(plan, header, spec)
    plan.units = {role: header.parts[index][1] for role, index in plan.columns.items()}
    for role in plan.columns.keys() & _VALUES.keys():
        name, unit = header.parts[plan.columns[role]]
        if role == "bed" and _DOWNWARD.search(name) and spec.reversed is None:
            raise Unmatched(
                f"{name} may be positive downward, and a bed is a height. Under {section}, set "
                "reversed = true to change its sign, or reversed = false"
            )
        if _TIME.search(name) and not (units.length(unit) and "travel" not in name):
            timed = f"{unit!r} is not a known unit of length, and " if is_time(unit) else ""
            raise Unmatched(f"{timed}{name} is a travel time. {TRAVEL_TIME}")
    if height := "bed" if "bed" in plan.columns else spec.surface and "top":
        plan.description = f"height {header.texts[plan.columns[height]]}"
    checks = ("own_surface", "horizon", *plan.tests)
    unused = set(range(len(headers))) - {
        n for role, n in plan.columns.items() if role not in checks
    }
    if isinstance(spec.error, int) and isinstance(spec.x, int) and spec.error - 1 in unused:
        raise Unmatched(
            f"error = {spec.error} may be a column or a length. Under {section}, write "
            f'error = "{spec.error}" for the column, or error = {spec.error}.0 for every pick'
        )
    pair = header.names[plan.columns["x"]], header.names[plan.columns["y"]]
    if pair[::-1] in _DEGREES:
        raise Unmatched(f"x is the latitude and y the longitude. Under {section}, swap them")
    plan.degrees = pair in _DEGREES
    return plan


def _add_checks(plan: Plan, header: _Header) -> None:
    """Add the columns that can show a pick to be misread: the table's own surface beside its
    thickness, the horizon and date of each row, whether a borehole reached the bed, and a point
    beside its x and y.
    """
    spare = {name: n for n, name in enumerate(header.names) if n not in plan.columns.values()}
    surfaces = [n for name, n in spare.items() if name in _SURFACES]
    if surfaces and not plan.product and plan.columns.keys().isdisjoint({"surface", "top"}):
        plan.columns["own_surface"] = surfaces[0]
    if named := sorted(filter(horizons.COLUMNS.fullmatch, spare), key=lambda n: "layer" in n):
        plan.columns["horizon"], plan.horizons = spare[named[0]], Horizons(named[0])
    for role, pattern in (("to_bed", _TO_BED), ("date", _DATE)):
        if found := [n for name, n in spare.items() if pattern.fullmatch(name)]:
            plan.columns.setdefault(role, found[0])
    if shapes := [n for name, n in spare.items() if name in _SHAPES]:
        plan.columns |= {"point_x": shapes[0], "point_y": shapes[0]}


def _add_tests(plan: Plan, header: _Header, spec: PicksSpec) -> None:
    """Add the columns of `where`. They, and no guess, then decide what they tell of a row."""
    for name, wanted in (spec.where or {}).items():
        column = header.column(name, "where")
        plan.columns[f"where {name}"], plan.tests[f"where {name}"] = column, one_of(wanted)
        for role in ("horizon", "to_bed", "flag"):
            if plan.columns.get(role) == column:
                del plan.columns[role]
    if spec.horizon and "horizon" not in plan.columns:
        if is_number(spec.horizon):
            raise Unmatched(
                f"no column is called layer or horizon. {header.present}. Under {header.section}, "
                f"write where = {{ COLUMN = {spec.horizon} }} in place of horizon"
            )
        for column in set(range(len(header.names))) - set(plan.columns.values()):
            plan.columns[f"any {column}"], plan.tests[f"any {column}"] = (
                column,
                one_of([spec.horizon]),
            )


def _coordinates(
    header: _Header, spec: PicksSpec, product: Product | None, projected: bool
) -> dict[str, str | int]:
    if spec.x and spec.y:
        return {"x": spec.x, "y": spec.y}
    degrees = ((product.columns["x"], product.columns["y"]),) if product else _DEGREES
    for x, y in _PROJECTED + degrees if projected else degrees + _PROJECTED:
        if x in header.names and y in header.names:
            return {"x": x, "y": y}
    for name in _SHAPES:
        if name in header.names:
            return {"x": name, "y": name}
    raise Unmatched(
        f"no coordinates were recognised. {header.present}. Under {header.section}, add "
        'x = "..." and y = "...", or column numbers such as x = 1 if there is no header'
    )


def _values(header: _Header, spec: PicksSpec, product: Product | None) -> dict[str, str | int]:
    names, section = header.names, header.section
    own = product.columns | product.extras if product else {"flag": "flag"}
    own = {role: name for role, name in own.items() if name in names and role not in ("x", "y")}
    named = {"thickness": spec.thickness or spec.variable, "bed": spec.bed}
    wanted: dict[str, str | int] = {role: name for role, name in named.items() if name}
    if wanted:
        wanted |= {role: own[role] for role in ("flag", "error") if role in own}
    else:
        wanted |= own
        for role, usual in _VALUES.items():
            found = [name for name in usual if name in names and role not in own]
            if len(found) > 1:
                raise Unmatched(f"it has {listing(found)}. Under {section}, set {role} to one")
            if found:
                wanted[role] = found[0]
    if not wanted.keys() & _VALUES.keys():
        timed = any(_TIME.search(name) or _TIME.search(unit) for name, unit in header.parts)
        remedy = f'Under {section}, add thickness = "..." or bed = "..."'
        raise Unmatched(
            f"no thickness or bed was recognised. {header.present}. "
            + (f"{TRAVEL_TIME}. {remedy} if it has one" if timed else remedy)
        )
    surfaces = [name for name in names if name in _SURFACES]
    if not product and "thickness" not in wanted and len(surfaces) == 1:
        wanted["surface"] = surfaces[0]
    if spec.surface:
        wanted["top" if "thickness" in wanted else "surface"] = spec.surface
    if names.count("flag") > 1:
        wanted.pop("flag", None)
    if spec.error is not None:
        wanted.pop("error", None)
    if isinstance(spec.error, str):
        wanted["error"] = spec.error
    return wanted
