"""What is known about gridded products that their files leave out or get wrong."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from pyproj import CRS

from bedres.sources import units
from bedres.sources.notes import Notes
from bedres.sources.rasters.hdf import Attributes, Container, Variable, attributes_of, units_of
from bedres.sources.rasters.raster import Raster

# The sections that [bedmachine] stands for, and their variables.
BEDMACHINE = {
    "surface": "surface",
    "prior": "bed",
    "prior_error": "errbed",
    "mask": "mask",
    "geoid": "geoid",
    "firn": "firn",
}
BEDMACHINE_HEIGHTS = {"vertical_datum": "geoid", "ice_equivalent": True}


@dataclass(frozen=True)
class Correction:
    """Attributes for `variables`, in files whose title has `title` or that hold all of `marks`."""

    title: str
    marks: str
    variables: str
    attributes: Attributes


_CORRECTIONS = (
    Correction(
        "bedmachine",
        "bed errbed surface thickness mask geoid",
        "surface bed thickness",
        BEDMACHINE_HEIGHTS,
    ),
    Correction(
        "bedmachine",
        "bed errbed surface thickness mask",
        "mask",
        {"legend": "0 = ocean, 1 = land, 2 = grounded, 3 = floating"},
    ),
    Correction(
        "bedmap3",
        "surface_topography bed_topography",
        "surface_topography bed_topography",
        {"vertical_datum": "geoid"},
    ),
    Correction(
        "bedmap3",
        "surface_topography bed_topography",
        "mask",
        {"legend": "1 = grounded, 2 = transiently grounded, 3 = floating, 4 = rock"},
    ),
)
# OGGM labels some of these rates "m".
_YEARLY = re.compile(r"hugonnet_dhdt\w*|(millan|itslive)_v[xy]|obs_icevel_[xy]")


def corrected(file: Container, name: str, section: str, notes: Notes) -> Attributes:
    """Return a variable's attributes, completed from what is known of its product."""
    found = attributes_of(file.variables[name])
    if "bedres_region_version" in file.attributes and "firn" in file.variables:
        found["ice_equivalent"] = True
    title = str(file.attributes.get("title", "")).lower()
    for product in _CORRECTIONS:
        recognised = product.title in title or file.variables.keys() >= set(product.marks.split())
        if recognised and name in product.variables.split():
            found = product.attributes | found
    if _YEARLY.fullmatch(name) and units.length(str(found.get("units"))) == 1:
        notes.say(f"{section} OGGM labels {name} 'm': taken as m/yr")
        found["units"] = "m/yr"
    return found


def is_ice_equivalent(raster: Raster) -> bool:
    """Tell whether a file says that the air in the firn is already out of a height or a thickness.

    GDAL keeps a product's title when it saves one of its variables as a GeoTIFF.
    """
    tags = raster.file_attributes | raster.attributes
    says = str(tags.get("ice_equivalent")).lower() == "true"
    is_ours = any(key.startswith("bedres_") for key in tags)
    worded = not is_ours and re.search(r"ice.equivalent", raster.description)
    return says or bool(worded) or "bedmachine" in title_of(raster)


def title_of(raster: Raster) -> str:
    tags = raster.file_attributes | raster.attributes
    return str(tags.get("title") or tags.get("nc_global#title") or "").lower()


def implied_crs(name: str, y: Variable, section: str, notes: Notes) -> CRS | None:
    """Recognise RACMO's 1 km grid of Greenland, whose files name no CRS."""
    if name.lower() != "smb_rec":
        return None
    northings = np.asarray(y[...]) * (units.length(units_of(y)) or 1.0)
    if not ((northings > -3.5e6) & (northings < -5e5)).all():
        return None
    notes.say(f"{section} recognised as RACMO's 1 km grid of Greenland: EPSG:3413")
    return CRS("EPSG:3413")
