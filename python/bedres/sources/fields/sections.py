"""Finds and opens the grids that a manifest names."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bedres.errors import BedresError
from bedres.region.region import section_of
from bedres.sources import units
from bedres.sources.formats.kinds import format_of
from bedres.sources.manifest.locations import find
from bedres.sources.manifest.schema import FieldSpec, FileSpec, Manifest
from bedres.sources.quantities import QUANTITIES, Quantity, quantity_of
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.rasters.products import BEDMACHINE, BEDMACHINE_HEIGHTS, is_ice_equivalent
from bedres.sources.rasters.raster import Raster
from bedres.sources.rasters.series import Unjoinable


@dataclass(frozen=True)
class GridSection:
    """`tiles` holds a raster for each piece of ground. `raster`, the first, speaks for all."""

    spec: FieldSpec
    tiles: list[Raster]

    @property
    def raster(self) -> Raster:
        return self.tiles[0]

    def key(self, key: str) -> Any:
        """Return a key that only some sections take, or None."""
        return getattr(self.spec, key, None)

    @property
    def is_ice_equivalent(self) -> bool:
        stated = self.key("ice_equivalent")
        return is_ice_equivalent(self.raster) if stated is None else bool(stated)

    @property
    def identity(self) -> tuple[object, ...]:
        return self.raster.path, self.raster.name, self.spec.band, self.spec.period


def find_files(manifest: Manifest, path: Path) -> dict[str, list[Path]]:
    """Return the files of each section but the picks."""
    specs = {"bedmachine": manifest.bedmachine} | manifest.grids()
    return {name: find(spec, path, section_of(name)) for name, spec in specs.items() if spec}


def open_grids(
    manifest: Manifest, path: Path, files: dict[str, list[Path]], opener: RasterOpener
) -> dict[str, GridSection]:
    """Open each section that has `files`, with [bedmachine] standing in for those not given."""
    sections = {}
    for name, spec in manifest.grids().items():
        paths = files.get(name)
        if spec is None and manifest.bedmachine and name in BEDMACHINE:
            paths = files["bedmachine"]
            spec = _from_bedmachine(name, manifest.bedmachine, paths[0], opener)
        if not (spec and paths):
            continue
        thickness = getattr(spec, "quantity", None) == "thickness"
        quantity = quantity_of("thickness" if thickness else name)
        try:
            tiles = opener.rasters(paths, spec, section_of(name), quantity)
        except Unjoinable as error:
            section = name if name in files else "bedmachine"
            raise error.explained(path, section_of(section), len(paths)) from None
        for tile in tiles if name not in files else ():
            tile.attributes.update(BEDMACHINE_HEIGHTS | tile.attributes)
        sections[name] = GridSection(spec, tiles)
    # A product that has lost the air in its firn says how much, and other thicknesses lose as much.
    products = [sections["surface"], *filter(is_thickness, [sections.get("prior")])]
    for product in (one for one in products if one and one.is_ice_equivalent):
        if tiles := beside(product, ["firn"], QUANTITIES["firn"], opener, "[firn]"):
            sections.setdefault("firn", GridSection(FieldSpec(path=tiles[0].path.name), tiles))
    return sections


def is_thickness(prior: GridSection | None) -> bool:
    if prior is None:
        return False
    label = f"{prior.raster.attributes.get('standard_name', '')} {prior.raster.name}".lower()
    stated = prior.key("quantity")
    return bool(stated == "thickness" if stated else re.search("thick|thk", label))


def _from_bedmachine(
    name: str, spec: FileSpec, path: Path, opener: RasterOpener
) -> FieldSpec | None:
    if format_of(path) != "netcdf":
        raise BedresError(f"{path}: [bedmachine] needs the NetCDF file. Download that.")
    variable = BEDMACHINE[name]
    if name in ("surface", "prior", "mask") or opener.container(path).matching(variable):
        return FieldSpec(path=path.name, crs=spec.crs, variable=variable)
    return None


def beside(
    prior: GridSection,
    names: list[str],
    quantity: Quantity,
    opener: RasterOpener,
    name: str = "[prior]",
) -> list[Raster]:
    """Return the one variable of these `names` that the prior's own files hold on its grid."""
    paths = [tile.path for tile in prior.tiles]
    if prior.spec.period or format_of(paths[0]) != "netcdf":
        return []
    file = opener.container(paths[0])
    found = [key for one in names for key in file.matching(one)]
    dimensions = file.variables[prior.raster.name].dimensions
    if len(found) != 1 or file.variables[found[0]].dimensions != dimensions:
        return []
    if not all(found[0] in opener.container(path).variables for path in paths):
        return []
    spec = prior.spec.model_copy(update={"variable": found[0]})
    return opener.rasters(paths, spec, name, quantity)


def thickness_beside(prior: GridSection, opener: RasterOpener) -> list[Raster]:
    """Return the map of ice thickness that a prior bed's own file holds, if it holds one."""
    quantity = QUANTITIES["thickness"]
    tiles = beside(prior, quantity.names.split(), quantity, opener)
    for tile in tiles:
        tile.attributes.setdefault("ice_equivalent", prior.raster.attributes.get("ice_equivalent"))
    return [tile for tile in tiles if not tile.units or units.length(tile.units)]
