"""What each field measures, what values it can take, and how a file's units convert."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Literal

from bedres.errors import BedresError
from bedres.sources import units
from bedres.sources.notes import Notes
from bedres.sources.rasters.raster import Raster


@dataclass(frozen=True)
class Quantity:
    """Values outside `possible` do not occur on Earth. `names` are what products call it."""

    long_name: str
    kind: Literal["length", "rate", "balance", "class"]
    possible: tuple[float, float]
    names: str
    standard_name: str | None = None

    @property
    def units(self) -> str:
        return {"length": "m", "class": "1"}.get(self.kind, "m yr-1")


QUANTITIES = {
    "surface": Quantity(
        "ice-equivalent surface elevation",
        "length",
        (-500, 8900),
        "surface surface_topography usurf topo surf_elv",
    ),
    "prior": Quantity(
        "prior bed elevation", "length", (-9000, 8900), "bed bed_topography topg bed_bedmachine"
    ),
    "thickness": Quantity("ice thickness", "length", (-90, 5500), "thickness ice_thickness thk"),
    "prior_error": Quantity(
        "error of the prior", "length", (0, 5000), "errbed bed_uncertainty bed_bedmachineerror"
    ),
    "vx": Quantity(
        "surface velocity along x",
        "rate",
        (-3e4, 3e4),
        "vx uvelsurfobs millan_vx surf_vx land_ice_surface_easting_velocity",
        "land_ice_surface_x_velocity",
    ),
    "vy": Quantity(
        "surface velocity along y",
        "rate",
        (-3e4, 3e4),
        "vy vvelsurfobs millan_vy surf_vy land_ice_surface_northing_velocity",
        "land_ice_surface_y_velocity",
    ),
    "smb": Quantity("surface mass balance as ice", "balance", (-50, 50), "smb smb_rec surf_smb"),
    "dhdt": Quantity(
        "rate of change of thickness", "rate", (-200, 200), "dhdt hugonnet_dhdt surf_dhdt"
    ),
    "mask": Quantity(
        "grounded ice with a surface and a prior",
        "class",
        (-9000, 1e9),
        "mask icemask ice_mask glacier_mask surf_mask",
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

_EXAMPLES = {
    "length": 'units = "m"',
    "rate": 'units = "m/yr" or "m/day"',
    "balance": 'units = "m ice/yr", "mm w.e./yr" or "kg m-2 month-1"',
}


def conversion(quantity: Quantity, raster: Raster, stated: str | None, notes: Notes) -> float:
    """Return the factor from a raster's values to the quantity's units, and say what it is."""
    if quantity.kind == "class":
        return 1.0
    section, text = raster.section, stated or raster.units

    def refuse(cause: str) -> BedresError:
        remedy = f"Under {section}, set {_EXAMPLES[quantity.kind]}, whichever is true."
        return BedresError(f"{raster.path}: {raster.name} {cause}. {remedy}")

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
