"""Reads one file of polygons: its ice, less its rock, with each feature's id, name and date."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS

from bedres.errors import BedresError
from bedres.sources import crs
from bedres.sources.fields.polygons import sound_polygons
from bedres.sources.fields.water import Terminus
from bedres.sources.formats.kinds import format_of, reading
from bedres.sources.formats.vectors import open_layer
from bedres.sources.manifest.schema import MaskSpec
from bedres.sources.notes import Notes, listing
from bedres.sources.rasters.raster import no_crs
from bedres.sources.where import one_of

SECTION = "[mask]"
# GLIMS keeps nunataks, lakes and debris as polygons of their own, told apart by this field.
_GLIMS_FIELD = "line_type"
_GLIMS_ICE = "glac_bound"
_GLIMS_ROCK = "intrnl_rock"
# The first of these fields that a file has gives its ids, names or dates: RGI 7, RGI 6, GLIMS.
_INVENTORY_IDS = ("rgi_id", "rgiid", "glac_id", "glimsid", "glims_id")
_NAME_FIELDS = ("glac_name", "name")
_DATE_FIELDS = ("src_date", "bgndate", "date", "year")
_FLOATING = re.compile(
    r"(floating|ice).?(shelf|tongue)|shelf|floating(.ice(.shelf)?)?|afloat", re.I
)
# The codes of RGI 6's TermType, and of the second letter of RGI 5's GlacType. RGI 7 has 3 for a
# shelf.
_TERMINI = {"0": Terminus.LAND, "1": Terminus.SEA, "2": Terminus.LAKE, "5": Terminus.SEA}
_NOMINAL = "2"  # RGI 6's Status, and the first letter of RGI 5's RGIFlag
_LONGEST_NAME = 200  # characters
_USUAL_LOST = 0.05  # share of an inventory's features whose shape may be unreadable
_LIKE_A_DATE = re.compile(r"(?<!up)date|year|^yr|jahr|ann[eé]e|anno|epoch", re.I)
_DATE = re.compile(r"(?<!\d)(1[6-9]\d\d|20\d\d)(?:[-/]?(\d\d)[-/]?(\d\d))?(?!\d)")


@dataclass(frozen=True)
class OutlineFile:
    """Each polygon of `ice` is part of a `feature`, which has an id, a name, a date in years and a
    `Terminus`. A feature is `nominal` if its outline is only a circle of the glacier's area.

    `shelves` are the polygons that a field calls floating. The file `is_inventory` if one of its
    fields is the id of a known inventory. Its ids are `serial` if they come from a field "id".
    """

    path: Path
    system: CRS
    is_inventory: bool
    shelves: np.ndarray
    ice: np.ndarray
    feature: np.ndarray
    ids: list[str]
    names: list[str]
    dates: np.ndarray
    termini: np.ndarray
    nominal: np.ndarray
    serial: bool


def read_outline(path: Path, spec: MaskSpec, notes: Notes) -> OutlineFile | None:
    """Return None if the file has no polygons."""
    if format_of(path) not in ("vector", "parquet"):
        raise BedresError(f"{path}: is not a file of polygons. If it is a grid, unpack it.")
    with reading(path):
        layer = open_layer(path, spec.layer, SECTION)
        dated = [*_DATE_FIELDS, *filter(_LIKE_A_DATE.search, layer.fields)]
        keys = [spec.id] if spec.id else [*_INVENTORY_IDS, "id"]
        chosen = [
            _field(layer.fields, names) for names in ([_GLIMS_FIELD], keys, _NAME_FIELDS, dated)
        ]
        pieces = list(layer.read(layer.fields, True)) if layer.has_shapes else []
        stored = np.concatenate([np.empty(0, object), *(shapes for _, shapes in pieces)])
        shapes = shapely.from_wkb(stored, on_invalid="fix")
    if not (shapely.get_dimensions(shapes) == 2).any():
        return None
    key = chosen[1]
    for name in [*filter(None, [spec.id]), *(spec.where or ())]:
        if not _field(layer.fields, [name]):
            raise BedresError(
                f"{path}: has no field {name!r}, which {SECTION} names. Its fields are: "
                f"{listing(layer.fields, 30)}."
            )

    def texts(field: str | None) -> np.ndarray:
        values = [_text(value) for arrays, _ in pieces for value in arrays[field]] if field else []
        return np.array(values or [""] * len(shapes), object)

    kinds, ids, names, days = map(texts, chosen)
    dates = np.array([_date(day or path.stem) for day in days])
    system = _system(path, spec, layer.crs, shapes)
    is_ice = kinds == _GLIMS_ICE if _GLIMS_ICE in kinds else np.ones(len(shapes), bool)
    for name, wanted in (spec.where or {}).items():
        is_ice &= np.array([*map(one_of(wanted), texts(_field(layer.fields, [name])))], bool)
    worded = [name for name in layer.fields if pieces[0][0][name].dtype == object]
    floats = np.zeros(len(shapes), bool)
    for values in (texts(name) for name in worded if name not in chosen):
        floats |= np.isin(values, _words_for_floating(set(values)))
    # What `where` chooses is taken as grounded.
    floats &= ~is_ice if spec.where is not None else True
    is_ice &= ~floats
    lost = is_ice & (shapely.is_missing(shapes) | shapely.is_empty(shapes)) & (ids + names != "")
    if lost.any():
        is_much = lost.mean() > _USUAL_LOST and spec.where is None
        (notes.refuse if is_much else notes.warn)(
            f"{SECTION} the features {listing(np.where(ids != '', ids, names)[lost], 5)} have no "
            "usable shape, and cannot be mapped. Mend them, or go on without them by where = {}."
        )
    rgi_5, rgi_6, rgi_7, flags, status = (
        texts(_field(layer.fields, [name]))
        for name in ("glactype", "termtype", "term_type", "rgiflag", "status")
    )
    codes = [
        five[1:2] or six or seven.replace("3", "5")
        for five, six, seven in zip(rgi_5, rgi_6, rgi_7, strict=True)
    ]
    nominal = (status == _NOMINAL) | np.char.startswith(flags.astype(str), _NOMINAL)
    nominal &= _field(layer.fields, ["rgiid"]) is not None
    ice, feature = sound_polygons(shapes[is_ice], system)
    is_rock = ~is_ice & (kinds == _GLIMS_ROCK)
    if is_rock.any():
        rock, owner = sound_polygons(shapes[is_rock], system)
        surveys = np.array([f"{text} {day}" for text, day in zip(ids, days, strict=True)])
        bare = _without_rock(ice, surveys[is_ice][feature], rock, surveys[is_rock][owner])
        ice, whole = sound_polygons(bare, system)
        feature = feature[whole]
    return OutlineFile(
        path,
        system,
        _field(layer.fields, _INVENTORY_IDS) is not None,
        sound_polygons(shapes[floats], system)[0],
        ice,
        feature,
        ids[is_ice].tolist(),
        [name[:_LONGEST_NAME] for name in names[is_ice]],
        dates[is_ice],
        np.array([_TERMINI.get(code, Terminus.UNKNOWN) for code in codes])[is_ice],
        nominal[is_ice],
        not spec.id and (key or "").lower() == "id",
    )


def _words_for_floating(values: set[str]) -> list[str]:
    """The MEaSUREs boundaries of Antarctica have the codes GR and FL."""
    coded = ["FL"] if values <= {"GR", "FL", "IS"} else []
    return [*coded, *filter(_FLOATING.fullmatch, values)]


def _system(path: Path, spec: MaskSpec, declared: str | None, shapes: np.ndarray) -> CRS:
    system = crs.stated(spec.crs, f"{path}: {SECTION}") if spec.crs else crs.understand(declared)
    if system is None:
        raise no_crs(path, SECTION)
    if system.is_geographic and (np.abs(shapely.bounds(shapes)) > 360).any():
        raise BedresError(
            f"{path}: its coordinates are too large for longitudes and latitudes. Under "
            f'{SECTION}, set crs = "EPSG:..." to their projection.'
        )
    return system


def _without_rock(
    ice: np.ndarray, ice_survey: np.ndarray, rock: np.ndarray, rock_survey: np.ndarray
) -> np.ndarray:
    """Cut each rock out of the ice of its own survey: one glacier, on one day.

    Rock of no known survey is cut from any ice. Ice that lies within a rock is never cut.
    """
    rocks, cut = shapely.STRtree(ice).query(rock, "intersects")
    own = (rock_survey[rocks] == ice_survey[cut]) | ~np.isin(rock_survey[rocks], ice_survey)
    own &= shapely.area(rock[rocks]) < shapely.area(ice[cut])
    bare = ice.copy()
    for number in np.unique(cut[own]):
        bare[number] = ice[number] - shapely.union_all(rock[rocks[own & (cut == number)]])
    return bare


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


def _date(text: str) -> float:
    """Return a number that sorts as the date in a text does, and whose whole part is the year.

    >>> [_date(text) for text in ("2016-08-20T00:00:00", "20169999", "20.8.2016", "-9999999")]
    [2016.082, 2016.9999, 2016.0, nan]
    """
    found = _DATE.search(text)
    return float(f"{found[1]}.{found[2] or 0}{found[3] or 0}") if found else np.nan
