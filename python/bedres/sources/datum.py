"""Decides what heights are measured from, and which of them the geoid must convert."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bedres.errors import BedresError
from bedres.sources.notes import Notes
from bedres.sources.rasters.raster import Raster

UNKNOWN = "unknown"

_ABOVE = r"(above|over|relative to|referenced to|respect to|w\.?r\.?t\.?|vertical \w+:?)"
_WORDS = {
    "ellipsoid": rf"ellips(oid|\b)|\bhae\b|{_ABOVE} (the )?wgs.?84(?!.{{0,3}}(geoid|egm))",
    "geoid": (
        r"geoid|orthometric|\b(egm|navd).?\d\d"
        r"|above (mean )?sea.level|\bm?a\.?s\.?l\b|\ba?msl\b|vertical datum (mean )?sea.level"
    ),
}
_CLAUSE_END = re.compile(r"[;\n]|(?<=\w\w)\.\s")
_HEIGHT = re.compile(r"height|elevation|altitude|vertical|above|ellipsoidal|\bdem\b")
_VERTICAL = re.compile(rf"{_ABOVE}|ellipsoidal|ellipsoid (height|elevation)")
_HORIZONTAL = re.compile(r"projec|stereographic|\butm\b|horizontal|latitude")
_NOT_ABOUT_THE_VALUES = re.compile(r"history|source|citation|references|provenance|wkt|spatial_ref")


@dataclass(frozen=True)
class Datums:
    """`region` is the datum of every height that is written; `prior` the one the prior came on.

    They `are_stated` if no grid's had to be assumed.
    """

    region: str
    prior: str
    has_geoid: bool
    are_stated: bool = True

    def shift(self, datum: str) -> int | None:
        """Return how many geoid heights to add to heights on `datum`; None if that is unknown."""
        if datum in (self.region, UNKNOWN):
            return 0
        if not self.has_geoid or self.region == UNKNOWN:
            return None
        return -1 if datum == "ellipsoid" else 1


def datum_in(text: str) -> str | None:
    """Return the datum that a text about heights names: None for neither, UNKNOWN for both.

    >>> datum_in("Ellipsoidal height"), datum_in("above the geoid, not the ellipsoid")
    ('ellipsoid', 'geoid')
    >>> datum_in("UTM on the WGS84 ellipsoid"), datum_in("from ellipsoid to geoid")
    (None, 'unknown')
    """
    clauses = _CLAUSE_END.split(text.lower().replace("_", " "))
    text = "; ".join(c for c in clauses if _VERTICAL.search(c) or not _HORIZONTAL.search(c))
    named = [datum for datum, words in _WORDS.items() if re.search(words, text)]
    if len(named) > 1:
        above = [d for d in named if re.search(rf"{_ABOVE} (the )?(\S+ )?({_WORDS[d]})", text)]
        return above[0] if len(above) == 1 else UNKNOWN
    return next(iter(named), None)


def as_text(attributes: Mapping[str, Any]) -> str:
    """Return those attributes that may describe the values, each on a line."""
    return "".join(
        f"{key} {value}\n"
        for key, value in attributes.items()
        if isinstance(value, str) and not _NOT_ABOUT_THE_VALUES.search(key)
    )


def datum_in_prose(text: str) -> str | None:
    """Like `datum_in`, for a text of which only some clauses are about heights."""
    return datum_in("; ".join(filter(_HEIGHT.search, _CLAUSE_END.split(text.lower()))))


def _declared(raster: Raster) -> str | None:
    """Return the datum that the file gives, in the variable's words, its CRS or its own words."""
    own = f"{raster.name} {raster.description} {raster.units} {raster.attributes.get('datum', '')}"
    clues = (
        datum_in(f"vertical datum {raster.attributes.get('vertical_datum', '')}"),
        datum_in(own),
        datum_in_prose(as_text(raster.attributes)),
        raster.vertical.datum,
        datum_in(f"vertical datum {raster.file_attributes.get('vertical_datum', '')}"),
        datum_in_prose(as_text(raster.file_attributes)),
    )
    given = [clue for clue in clues if clue]
    return next((clue for clue in given if clue != UNKNOWN), UNKNOWN) if given else None


def datum_of(tiles: Sequence[Raster], stated: str | None, notes: Notes, alone: bool = False) -> str:
    """Return the datum that the manifest or the files give a height.

    One that is `alone` is held against no other grid, so a doubt about it moves nothing.
    """
    first, found = tiles[0], {_declared(tile) for tile in tiles}
    section, declared = first.section, sorted(filter(None, found - {UNKNOWN}))
    choice = 'Say which holds with datum = "ellipsoid" or datum = "geoid".'
    if stated:
        if declared and declared != [stated]:
            other = "geoid" if stated == "ellipsoid" else "ellipsoid"
            notes.warn(
                f"{section} is taken as above the {stated}, as the manifest says, but its file "
                f"says the {other}. Check datum."
            )
        return stated
    if len(declared) > 1:
        raise BedresError(
            f"{first.path}: some files of {section} are above the geoid and others above the "
            "ellipsoid. Convert them to one datum, or narrow path."
        )
    if declared:
        notes.say(f"{section} is above the {declared[0]}, by its file")
        return declared[0]
    doubt = notes.warn if alone else notes.refuse
    if UNKNOWN in found:
        doubt(f"{section} its file speaks of both the geoid and the ellipsoid. {choice}")
    elif re.search(r"arcticdem|(?<![a-z])rema(?![a-z])", first.path.name.lower()):
        doubt(f"{section} looks like ArcticDEM or REMA, which are on the ellipsoid. {choice}")
    return UNKNOWN


def reconcile(
    given: dict[str, str], has_geoid: bool, manifest: Path, notes: Notes
) -> tuple[Datums, dict[str, str]]:
    """Return the region's datums, and `given` with the unknown ones filled in."""
    known = set(given.values()) - {UNKNOWN}
    silent = [name for name, datum in given.items() if datum == UNKNOWN]
    if has_geoid:
        region = "geoid"
    elif len(known) > 1:
        raise BedresError(
            f"{manifest}: the surface is above the {given['surface']} and the prior above the "
            f'{given["prior"]}. Add [geoid] with path = "..." so that they can be put on one datum.'
        )
    elif silent and "ellipsoid" in known:
        raise BedresError(
            f"{manifest}: one height is above the ellipsoid, and [{silent[0]}] gives no datum. Add "
            f'datum = "ellipsoid" to it, or else datum = "geoid" and a [geoid] section.'
        )
    else:
        region = next(iter(known), UNKNOWN)
    for name in silent if region != UNKNOWN else ():
        if "ellipsoid" in known:
            notes.refuse(f'[{name}] gives no datum. Set datum = "ellipsoid" or datum = "geoid".')
        notes.say(f"[{name}] gives no datum: taken as above the geoid")
    if region == UNKNOWN:
        notes.say("No vertical datum is given: all heights are taken to share one")
    settled = given | dict.fromkeys(silent, region)
    return Datums(region, settled.get("prior", settled["surface"]), has_geoid, not silent), settled
