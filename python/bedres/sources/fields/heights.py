"""The surface, the prior bed and the ice mask: on one datum, and ice-equivalent."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bedres.constants import FLOATING, GROUNDED, LAND, OCEAN
from bedres.errors import BedresError
from bedres.files import chunks
from bedres.grids.grid import Grid, Window
from bedres.region.inventory import GLACIER
from bedres.region.region import PRIOR_CODES, PRIOR_RADAR, THICKNESS_OFF_GROUNDED
from bedres.sources.datum import datum_of, reconcile
from bedres.sources.fields import cover
from bedres.sources.fields.field import Field, SharpField
from bedres.sources.fields.ground import Ground
from bedres.sources.fields.outline import Outline
from bedres.sources.fields.outline_mask import OutlineMask
from bedres.sources.fields.prior_radar import PriorRadar
from bedres.sources.fields.sections import GridSection, beside, is_thickness, thickness_beside
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import Notes
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.rasters.products import title_of

_SAY_WHICH = "Say which with ice_equivalent = true or ice_equivalent = false."
# A prior bed that has less than this share of the ice is a map of the water beside it.
_LEAST_PRIOR = 0.05
NAMES = ("surface", "prior", "mask", "geoid", "firn")


class Heights:
    """`fields` holds each section's grid, and `names` the fields of the region that they give."""

    def __init__(
        self,
        sections: dict[str, GridSection],
        outline: Outline | None,
        grid: Grid,
        opener: RasterOpener,
        manifest: Path,
        notes: Notes,
    ) -> None:
        surface, prior = sections["surface"], sections.get("prior")
        if prior and surface.identity == prior.identity:
            raise BedresError(f"{manifest}: [surface] and [prior] name the same grid. Correct one.")
        self.has_prior = prior is not None
        self.prior_is_bed = self.has_prior and not is_thickness(prior)
        if prior and not self.prior_is_bed:
            notes.say("[prior] is a thickness: the bed is the surface less it")
        self.names = ["surface", "prior", "mask", "cover"]
        self.names += [name for name in ("geoid", "firn") if name in sections]
        given = {name: section for name, section in sections.items() if name in NAMES}
        if prior and not self.prior_is_bed:
            given["thickness"] = given.pop("prior")
        self.fields = {
            name: (SharpField if name == "surface" else Field)(
                section.tiles, QUANTITIES[name], section.spec, grid, notes
            )
            for name, section in given.items()
        }
        self._outline = outline and OutlineMask(outline, grid, notes)
        self.inventory = self._outline.inventory if self._outline else None
        if self._outline:
            self.names.append(GLACIER)
        self.legend = _legend(sections.get("mask"), outline, notes)
        self._own_thickness = None
        if prior and self.prior_is_bed and (tiles := thickness_beside(prior, opener)):
            given["thickness"] = GridSection(FieldSpec(path=tiles[0].path.name), tiles)
        if own := given.get("thickness"):
            quiet, thickness = Notes(silent=True), QUANTITIES["thickness"]
            self._own_thickness = SharpField(own.tiles, thickness, own.spec, grid, quiet)
        self.radar = PriorRadar.find(prior, grid, opener, notes) if prior else None
        if self.radar:
            self.names.append(PRIOR_RADAR)
        self.legends, self._codes = {}, {}
        for name, own_name in PRIOR_CODES.items():
            if prior and (tiles := beside(prior, [own_name], QUANTITIES["mask"], opener)):
                words = cover.words_of(tiles[0]).items()
                self.legends[name] = ", ".join(f"{code:g} = {text}" for code, text in words)
                quiet = Notes(silent=True)
                self._codes[name] = Field(tiles, QUANTITIES["mask"], prior.spec, grid, quiet)
        self.names += self._codes
        self._settle_datums(given, manifest, notes)
        self._settle_firn(given, notes)
        self._grid, self._ground, self._bathymetry = grid, None, None
        if self._outline and self.prior_is_bed and not self._prior_reaches_the_ice():
            notes.say("[prior] has next to none of the ice, and is taken as bathymetry alone")
            self._bathymetry, self.has_prior, self.prior_is_bed = self.fields["prior"], False, False
        # A product that has a bed and a mask of its own has sorted out its water and its flaws.
        if self._outline or (self.legend and not self.prior_is_bed):
            termini = self._outline.termini if self._outline else None
            self._ground = Ground(grid, self.datums.region, termini)

    def _prior_reaches_the_ice(self) -> bool:
        assert self._outline and self.inventory
        wanted = (
            _LEAST_PRIOR * (self.inventory.area @ self.inventory.on_grid) / self._grid.spacing**2
        )
        for block in chunks.windows(self._grid):
            if (ice := np.isfinite(self._outline.read(block))).any():
                wanted -= np.isfinite(self.fields["prior"].read(block)[ice]).sum()
            if wanted < 0:
                return True
        return False

    @property
    def cell_size(self) -> float:
        """That of the finer of the surface and the prior."""
        names = self.fields.keys() & {"surface", "prior", "thickness"}
        return min(self.fields[name].cell_size for name in names)

    def _settle_datums(self, given: dict[str, GridSection], manifest: Path, notes: Notes) -> None:
        self.datum_is_in_manifest = given["surface"].key("datum") is not None
        alone = not (self.prior_is_bed or "geoid" in given)
        datums = {
            name: datum_of(section.tiles, section.key("datum"), notes, alone)
            for name, section in given.items()
            if QUANTITIES[name].is_elevation
        }
        self.datums, settled = reconcile(datums, "geoid" in given, manifest, notes)
        self._lowered = [name for name in datums if self.datums.shift(settled[name])]
        for name in self._lowered:
            notes.say(f"[{name}] from the ellipsoid to the geoid: [geoid] subtracted")

    def _settle_firn(self, given: dict[str, GridSection], notes: Notes) -> None:
        """`is_ice_equivalent` tells that the region's surface has lost the air in its firn."""
        names = [name for name in ("surface", "thickness") if name in given]
        self._with_air = [n for n in names if "firn" in given and not given[n].is_ice_equivalent]
        for name in self._with_air:
            section, raster = given[name], given[name].raster
            notes.say(f"{raster.section} {name} to ice equivalent: [firn] subtracted")
            if "bedmachine" in raster.path.name.lower():
                line = f"{raster.section} may be BedMachine's, which has lost its firn already"
                notes.refuse(f"{line}. {_SAY_WHICH}", unless=section.key("ice_equivalent"))
        # Of Greenland, BedMachine has no firn to take off.
        without_air = {
            name: given[name].key("ice_equivalent")
            or (given[name].is_ice_equivalent and "antarc" in title_of(given[name].raster))
            for name in names
        }
        self.is_ice_equivalent = "firn" in given or bool(without_air["surface"])
        if "thickness" in self.fields and without_air["thickness"] and not self.is_ice_equivalent:
            line = "[prior] is an ice-equivalent thickness, and [surface] has the air in its firn"
            notes.refuse(f"{line}. Add [firn], or else ice_equivalent = true under [surface].")

    def read(self, window: Window) -> dict[str, np.ndarray]:
        """Return the fields of `names`, and the product's thickness of any floating ice."""
        wide = window.grow(self._ground.halo if self._ground else 0).clip(self._grid.window)
        own = np.zeros(wide.shape, bool)
        own[window.within(wide)] = True
        return {name: one[window.within(wide)] for name, one in self._read(wide, own).items()}

    def _read(self, window: Window, own: np.ndarray) -> dict[str, np.ndarray]:
        values = {name: field.read(window) for name, field in self.fields.items()}
        if self._outline:
            values[GLACIER] = self._outline.read(window)
            values["mask"] = np.isfinite(values[GLACIER])
        for name in self._lowered:
            values[name] = values[name] - values["geoid"]
        values["surface"] = self._without_air("surface", values["surface"], values)
        if self._ground and self.legend:
            self._ground.mend(values, self.legend.is_ice(values["mask"]), own)
        sounded = values.pop("prior") if self._bathymetry else None
        thickness = values.pop("thickness", None)
        if thickness is not None:
            thickness = np.maximum(self._without_air("thickness", thickness, values), 0)
            values["prior"] = values["surface"] - thickness
        values.setdefault("prior", np.full(window.shape, np.nan))
        values = {name: array.astype(np.float32) for name, array in values.items()}
        surface, bed = values["surface"], values["prior"]
        kinds = self._cover(values.get("mask"), surface, bed)
        if self._outline:
            kinds[self._outline.floating(window) & (kinds != OCEAN)] = FLOATING
        floor = self._ground.flood(values, kinds, own) if self._ground else None
        self._bare_the_land(kinds, values.get("mask"), surface, bed)
        for depths in (sounded, floor):
            if depths is not None:
                blank = np.isnan(bed) & (kinds != GROUNDED)
                bed[blank] = depths[blank]
        grounded = (kinds == GROUNDED) & np.isfinite(surface)
        if self.has_prior:
            grounded &= np.isfinite(bed)
        values |= {"cover": kinds, "mask": grounded.astype(np.int8)}
        if self.radar:
            values[PRIOR_RADAR] = self.radar.read(window)
        values |= {name: field.read(window) for name, field in self._codes.items()}
        afloat = kinds == FLOATING
        if self._own_thickness and afloat.any():
            thickness = self._without_air("thickness", self._own_thickness.read(window), values)
        if thickness is not None and np.isfinite(thickness[afloat]).any():
            values[THICKNESS_OFF_GROUNDED] = np.where(afloat, np.maximum(thickness, 0), np.nan)
        return values

    def report(self, has_ocean: bool, notes: Notes) -> None:
        # Otherwise the ocean was inferred from a low surface, which may be the void itself.
        shown = self.prior_is_bed or bool(self.legend and self.legend.tells_ocean)
        for field in self.fields.values():
            field.report(notes, has_sea=has_ocean and shown)
        if self._ground:
            self.inventory = self._ground.report(self.inventory, notes)

    def _without_air(
        self, name: str, height: np.ndarray, values: dict[str, np.ndarray]
    ) -> np.ndarray:
        return height - np.nan_to_num(values["firn"]) if name in self._with_air else height

    def _cover(self, codes: np.ndarray | None, surface: np.ndarray, bed: np.ndarray) -> np.ndarray:
        if self.legend and codes is not None:
            return self.legend.cover(codes, surface, bed, self.prior_is_bed)
        if self.prior_is_bed:
            return cover.from_heights(surface, bed)
        margin = cover.SHELF_MARGIN + cover.SHELF_SHARE * (surface - bed)
        return cover.from_heights(surface, bed, margin)

    def _bare_the_land(
        self, kinds: np.ndarray, codes: np.ndarray | None, surface: np.ndarray, bed: np.ndarray
    ) -> None:
        """Off the ice, make the surface the bed where the prior gives none, in place."""
        blank = (kinds == LAND) & np.isnan(bed)
        if self.prior_is_bed:
            # A hole in a bed says nothing of the ice, so the mask must.
            blank &= np.isfinite(codes) if codes is not None else False
        elif self._outline:
            blank = kinds == LAND  # A map of thickness may reach beyond the outline.
        sea = blank & np.isnan(bed) & (surface <= cover.LEAST_THICKNESS)
        kinds[sea] = OCEAN
        bed[blank & ~sea] = surface[blank & ~sea]
        if not self.prior_is_bed:
            # There, the surface less a thickness is the base of a shelf or the sea's surface.
            bed[(kinds == FLOATING) | (kinds == OCEAN)] = np.nan


def _legend(mask: GridSection | None, outline: Outline | None, notes: Notes) -> cover.Legend | None:
    if mask:
        return cover.Legend(mask.raster, mask.spec, notes)
    if outline:
        return cover.Legend(None, outline.spec, notes)
    notes.say(
        f"No [mask]: grounded ice is taken to be where the prior is over "
        f"{cover.LEAST_THICKNESS:g} m thick and too thick to float"
    )
    return None
