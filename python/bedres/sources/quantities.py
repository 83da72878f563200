"""What each field measures, what values it can take, and how a file's units convert."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Literal

from bedres.errors import BedresError
from bedres.region.region import COVARIATE
from bedres.sources import crs, units
from bedres.sources.notes import Notes
from bedres.sources.rasters.raster import Raster


@dataclass(frozen=True)
class Quantity:
    """Values outside `possible` do not occur on Earth.

    `names` are what products call it; `rarer_names` are tried if a file has none of those. A map
    that is `zero_off_ice` may be one glacier's, so the greatest value counts where tiles overlap.
    Two files agree if they differ by less than a `tolerance`: an amount, plus a share of the value.
    """

    long_name: str
    kind: Literal["length", "rate", "balance", "class", "any"]
    possible: tuple[float, float]
    names: str
    standard_name: str | None = None
    rarer_names: str = ""
    is_elevation: bool = False
    zero_off_ice: bool = False
    tolerance: tuple[float, float] = (4.0, 0.0)

    @property
    def units(self) -> str:
        return {"length": "m", "class": "1", "any": ""}.get(self.kind, "m yr-1")


QUANTITIES = {
    "surface": Quantity(
        "ice-equivalent surface elevation",
        "length",
        (-500, 8900),
        "surface surface_topography usurf topo surf_elv",
        is_elevation=True,
    ),
    "prior": Quantity(
        "prior bed elevation",
        "length",
        (-9000, 8900),
        "bed bed_topography topg bed_bedmachine",
        is_elevation=True,
        tolerance=(15.0, 0.0),
    ),
    "thickness": Quantity(
        "ice thickness",
        "length",
        (-90, 5500),
        "thickness ice_thickness thk",
        rarer_names="distributed_thickness consensus_ice_thickness millan_ice_thickness",
        tolerance=(15.0, 0.1),
        zero_off_ice=True,
    ),
    "prior_error": Quantity(
        "error of the prior",
        "length",
        (0, 5000),
        "errbed bed_uncertainty bed_bedmachineerror",
        tolerance=(15.0, 0.3),
    ),
    "vx": Quantity(
        "surface velocity along x",
        "rate",
        (-3e4, 3e4),
        "vx uvelsurfobs millan_vx surf_vx land_ice_surface_easting_velocity",
        "land_ice_surface_x_velocity",
        rarer_names="itslive_vx obs_icevel_x",
        tolerance=(4.0, 0.1),
    ),
    "vy": Quantity(
        "surface velocity along y",
        "rate",
        (-3e4, 3e4),
        "vy vvelsurfobs millan_vy surf_vy land_ice_surface_northing_velocity",
        "land_ice_surface_y_velocity",
        rarer_names="itslive_vy obs_icevel_y",
        tolerance=(4.0, 0.1),
    ),
    "smb": Quantity(
        "surface mass balance as ice",
        "balance",
        (-50, 50),
        "smb smb_rec surf_smb",
        tolerance=(0.1, 0.1),
    ),
    "dhdt": Quantity(
        "rate of change of thickness",
        "rate",
        (-200, 200),
        "dhdt hugonnet_dhdt surf_dhdt",
        tolerance=(0.3, 0.1),
    ),
    "mask": Quantity(
        "grounded ice with a surface and a prior",
        "class",
        (-9000, 1e9),
        "mask icemask ice_mask glacier_mask surf_mask",
        rarer_names="msk",
        zero_off_ice=True,
    ),
    "geoid": Quantity(
        "height of the geoid above the ellipsoid",
        "length",
        (-120, 120),
        "geoid",
        "geoid_height_above_reference_ellipsoid",
    ),
    "firn": Quantity("firn air content", "length", (-5, 90), "firn"),
}
_COVARIATE = Quantity("a layer of the user's own", "any", (-1e15, 1e15), "", tolerance=(0.0, 0.1))

IN_FEET = 'gives no units, and its coordinates are in feet. Set units = "ft" or units = "m".'
_EXAMPLES = {
    "length": units.LENGTHS,
    "rate": "m/yr or m/day",
    "balance": "m ice/yr, mm w.e./yr or kg m-2 month-1",
}


def quantity_of(field: str) -> Quantity:
    return _COVARIATE if field.startswith(COVARIATE) else QUANTITIES[field]


def conversion(quantity: Quantity, raster: Raster, stated: str | None, notes: Notes) -> float:
    """Return the factor from a raster's values to the quantity's units, and say what it is."""
    if quantity.kind == "class":
        return 1.0
    if quantity.kind == "any" and not units.length(stated or raster.units or ""):
        return 1.0
    if quantity.kind == "any":
        quantity = replace(quantity, kind="length")
    factor = _factor(quantity, raster, stated, notes)
    if quantity.is_elevation and str(raster.attributes.get("positive")).lower() == "down":
        notes.say(f"{raster.section} is a depth, positive down: its sign is reversed")
        return -factor
    return factor


def _declared_units(quantity: Quantity, raster: Raster, notes: Notes) -> str:
    """Return the variable's units, else those of its CRS's heights, else the whole file's."""
    is_length, in_crs = quantity.kind == "length", raster.vertical.unit
    if raster.units:
        own, other = units.length(raster.units), units.length(in_crs)
        if quantity.is_elevation and own and other and abs(own / other - 1) > 1e-3:
            notes.refuse(
                f"{raster.section} is labelled {raster.units!r}, but its CRS gives heights in "
                f'{in_crs!r}. Say which is true with units = "...".'
            )
        return raster.units
    if is_length and in_crs:
        return in_crs
    shared = units.label(raster.file_attributes.get("units", ""))
    # A file's units may be those of its coordinates, or of another variable.
    if units.parse(shared) and is_length == bool(units.length(shared)):
        notes.say(f"{raster.section} takes the whole file's units, {shared}")
        return shared
    if is_length and crs.is_in_feet(raster.layout.crs):
        notes.refuse(f"{raster.section} {IN_FEET}")
    return ""


def _factor(quantity: Quantity, raster: Raster, stated: str | None, notes: Notes) -> float:
    section, text = raster.section, stated or _declared_units(quantity, raster, notes)

    def refuse(cause: str) -> BedresError:
        return BedresError(
            f"{raster.path}: {raster.name} {cause}. Check that it is the variable meant. Under "
            f'{section}, set units = "..." to what its values are truly in, written like '
            f"{_EXAMPLES[quantity.kind]}; if that cannot be written so, convert the file."
        )

    if not text:
        if quantity.kind == "balance":
            raise refuse("has no units")
        notes.say(f"{section} no units are given: taken as {quantity.units}")
        return 1.0
    unit = units.parse(text)
    if unit is None:
        raise refuse(f"is in {text!r}, which is not a known unit")
    if quantity.kind == "length" and units.length(text) is None:
        raise refuse(f"is in {text!r}, which is not a length")
    if quantity.kind != "length" and unit.per_year is None:
        if quantity.kind != "balance" or raster.steps_a_year is None:
            raise refuse(f"is in {text!r}, which does not say over what period")
        unit = replace(unit, per_year=raster.steps_a_year)
        text += f" a time step, at {raster.steps_a_year:g} a year,"
    if quantity.kind == "balance" and unit.substance is None:
        if re.search(r"water.eq|\bw\.e\b|\blwe", raster.description) and not stated:
            unit = replace(unit, substance="water")
            text += " of water"
        elif not re.search(r"ice.eq|(of|as) ice\b(?! sheet)", raster.description):
            if unit.metres != 1:
                raise refuse(f"is in {text!r}, which does not say whether of water or of ice")
            (notes.say if stated else notes.warn)(
                f"{section} {text!r} is taken as ice. If it is water equivalent, set "
                'units = "m w.e./yr".'
            )
    if unit.factor != 1:
        notes.say(f"{section} {text} to {quantity.units}: multiplied by {unit.factor:.6g}")
    return unit.factor
