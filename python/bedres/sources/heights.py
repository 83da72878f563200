"""The surface, the prior bed and the ice mask: on one datum, and ice-equivalent."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from bedres.constants import FLOATING, GROUNDED, LAND, OCEAN
from bedres.errors import BedresError
from bedres.grid import Grid, Window
from bedres.sources import cover
from bedres.sources.datum import datum_of, reconcile
from bedres.sources.fields import Field
from bedres.sources.notes import Notes
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.raster import Raster
from bedres.sources.sections import GridSection

NAMES = ("surface", "prior", "mask", "geoid", "firn")


class Heights:
    def __init__(
        self, sections: dict[str, GridSection], grid: Grid, manifest: Path, notes: Notes
    ) -> None:
        surface, prior = sections["surface"], sections.get("prior")
        self.has_prior = prior is not None
        if prior and surface.identity == prior.identity:
            raise BedresError(f"{manifest}: [surface] and [prior] name the same grid. Correct one.")
        self._from_thickness = bool(
            prior and _is_thickness(prior.raster, prior.key("quantity"), notes)
        )
        quantities = QUANTITIES | (
            {"prior": QUANTITIES["thickness"]} if self._from_thickness else {}
        )
        self.fields = {
            name: Field(section.raster, quantities[name], section.spec.units, grid, notes)
            for name, section in sections.items()
            if name in NAMES
        }
        elevations = ("surface", "prior") if prior and not self._from_thickness else ("surface",)
        given = {
            n: datum_of(sections[n].raster, sections[n].key("datum"), notes) for n in elevations
        }
        self.datums, settled = reconcile(given, "geoid" in sections, manifest, notes)
        self._lowered = [name for name in elevations if self.datums.shift(settled[name])]
        for name in self._lowered:
            notes.say(f"[{name}] from the ellipsoid to the geoid: [geoid] subtracted")
        self._with_air = [
            name
            for name in (("surface", "prior") if self._from_thickness else ("surface",))
            if "firn" in sections
            and sections[name].raster.attributes.get("ice_equivalent") is not True
        ]
        for name in self._with_air:
            notes.say(f"[{name}] to ice equivalent: [firn] subtracted")
        if "firn" in sections and "surface" not in self._with_air:
            notes.say("[surface] is ice equivalent already")
        self.legend = None
        if mask := sections.get("mask"):
            self.legend = cover.Legend(mask.raster, mask.key("ice"), notes)
        else:
            notes.say(
                f"No [mask]: grounded ice is taken to be where the prior is over "
                f"{cover.LEAST_THICKNESS:g} m thick and too thick to float"
            )

    def read(self, window: Window) -> dict[str, np.ndarray]:
        values = {name: field.read(window) for name, field in self.fields.items()}
        for name in self._lowered:
            values[name] = values[name] - values["geoid"]
        for name in self._with_air:
            values[name] = values[name] - np.nan_to_num(values["firn"])
        if self._from_thickness:
            values["prior"] = values["surface"] - np.maximum(values["prior"], 0)
        values.setdefault("prior", np.full(window.shape, np.nan))
        values = {name: array.astype(np.float32) for name, array in values.items()}
        surface, bed = values["surface"], values["prior"]
        if self.legend:
            kinds = self.legend.cover(values["mask"], surface, bed)
        else:
            margin = cover.SHELF_MARGIN if self._from_thickness else 0.0
            kinds = cover.from_heights(surface, bed, margin)
        if self._from_thickness:
            # There, the surface less the thickness is the base of a shelf or the sea's surface.
            bed[(kinds == FLOATING) | (kinds == OCEAN)] = np.nan
        grounded = (kinds == GROUNDED) & np.isfinite(surface)
        if self.has_prior:
            grounded &= np.isfinite(bed)
        else:
            kinds[(kinds == LAND) & (surface <= cover.LEAST_THICKNESS)] = OCEAN
            bed[kinds == LAND] = surface[kinds == LAND]
        return values | {"cover": kinds, "mask": grounded.astype(np.int8)}


def _is_thickness(prior: Raster, stated: str | None, notes: Notes) -> bool:
    label = f"{prior.attributes.get('standard_name', '')} {prior.name}".lower()
    suggested = bool(re.search("thick|thk", label))
    if (
        stated is None
        and not suggested
        and re.search("thick|thk", prior.path.name.lower())
        and prior.name.startswith("band ")
    ):
        raise BedresError(
            f"{prior.path}: its name suggests a thickness, and [prior] is a bed unless it says "
            'otherwise. Add quantity = "thickness" or quantity = "bed".'
        )
    thickness = stated == "thickness" or (stated is None and suggested)
    if thickness:
        notes.say("[prior] is a thickness: the bed is the surface less it")
    return thickness
