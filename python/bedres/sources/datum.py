"""Decides what heights are measured from, and which of them the geoid must convert."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from bedres.errors import BedresError
from bedres.sources.notes import Notes
from bedres.sources.rasters.raster import Raster

UNKNOWN = "unknown"


@dataclass(frozen=True)
class Datums:
    """`region` is the datum of every height that is written; `prior` the one the prior came on."""

    region: str
    prior: str
    has_geoid: bool

    def shift(self, datum: str) -> int | None:
        """Return how many geoid heights to add to heights on `datum`; None if that is unknown."""
        if datum in (self.region, UNKNOWN):
            return 0
        if not self.has_geoid or self.region == UNKNOWN:
            return None
        return -1 if datum == "ellipsoid" else 1


def datum_of(raster: Raster, stated: str | None, notes: Notes) -> str:
    """Return the datum that the manifest or the file gives a height."""
    declared = str(raster.attributes.get("vertical_datum", "")).lower()
    if stated or declared in ("geoid", "ellipsoid"):
        return stated or declared
    if re.search(r"above.(the.)?(reference.|wgs.?84.)?ellipsoid", raster.description):
        return "ellipsoid"
    if re.search(r"arcticdem|(?<![a-z])rema(?![a-z])", raster.path.name.lower()):
        notes.warn(
            f"{raster.section} looks like ArcticDEM or REMA, which are on the ellipsoid. Say which "
            'holds for this file: datum = "ellipsoid" or datum = "geoid".'
        )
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
        (notes.warn if "ellipsoid" in known else notes.say)(
            f"[{name}] gives no datum: taken as above the geoid. If it is not, set "
            'datum = "ellipsoid".'
        )
    if region == UNKNOWN:
        notes.say("No vertical datum is given: all heights are taken to share one")
    settled = given | dict.fromkeys(silent, region)
    return Datums(region, settled.get("prior", settled["surface"]), has_geoid), settled
