"""Finds and opens the grids that a manifest names."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bedres.errors import BedresError
from bedres.sources.formats import format_of
from bedres.sources.locations import find
from bedres.sources.manifest import FIELDS, FieldSpec, FileSpec, Manifest
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.rasters.products import BEDMACHINE, BEDMACHINE_HEIGHTS
from bedres.sources.rasters.raster import Raster


@dataclass(frozen=True)
class GridSection:
    spec: FieldSpec
    raster: Raster

    def key(self, key: str) -> Any:
        """Return a key that only some sections take, or None."""
        return getattr(self.spec, key, None)

    @property
    def identity(self) -> tuple[object, ...]:
        return self.raster.path, self.raster.name, self.spec.band, self.spec.period


def find_grids(manifest: Manifest, path: Path) -> dict[str, Path]:
    """Return the file of each section that has a grid."""
    specs = {name: getattr(manifest, name) for name in ("bedmachine", *FIELDS)}
    return {name: _one_file(spec, path, f"[{name}]") for name, spec in specs.items() if spec}


def _one_file(spec: FileSpec, manifest: Path, section: str) -> Path:
    first, *others = find(spec, manifest, section)
    if others:
        raise BedresError(
            f"{manifest}: {section} path matches {1 + len(others)} files. Name one, or join tiles "
            "with gdalbuildvrt and years with ncrcat."
        )
    return first


def open_grids(
    manifest: Manifest, files: dict[str, Path], opener: RasterOpener
) -> dict[str, GridSection]:
    """Open each section, with [bedmachine] standing in for those that it covers."""
    sections = {}
    for name in FIELDS:
        spec, path = getattr(manifest, name), files.get(name)
        if spec is None and manifest.bedmachine and name in BEDMACHINE:
            path = files["bedmachine"]
            if format_of(path) != "netcdf":
                raise BedresError(f"{path}: [bedmachine] needs the NetCDF file. Download that.")
            if name in ("surface", "prior", "mask") or opener.container(path).matching(
                BEDMACHINE[name]
            ):
                spec = FieldSpec(
                    path=path.name, crs=manifest.bedmachine.crs, variable=BEDMACHINE[name]
                )
        if spec and path:
            thickness = getattr(spec, "quantity", None) == "thickness"
            quantity = QUANTITIES["thickness" if thickness else name]
            raster = opener.raster(path, spec, f"[{name}]", quantity)
            if name not in files:
                raster.attributes.update(BEDMACHINE_HEIGHTS | raster.attributes)
            sections[name] = GridSection(spec, raster)
    return sections
