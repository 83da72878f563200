"""Opens rasters of any format, and keeps their files open for a run."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.grids.crs_label import crs_label
from bedres.sources.formats.kinds import format_of, reading
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import Notes, listing
from bedres.sources.quantities import Quantity
from bedres.sources.rasters.cf import open_variable
from bedres.sources.rasters.hdf import Container
from bedres.sources.rasters.layouts import Layout, spread
from bedres.sources.rasters.raster import Raster
from bedres.sources.rasters.series import Series, Unjoinable, mean_over_time
from bedres.sources.rasters.timeline import in_name


class RasterOpener(ExitStack):
    """`lender` is the file whose coordinates serve those that have none."""

    def __init__(self, notes: Notes, lender: Path | None = None) -> None:
        super().__init__()
        self._notes, self._lender = notes, lender
        self._containers: dict[Path, Container] = {}

    def container(self, path: Path) -> Container:
        if path not in self._containers:
            self._containers[path] = Container(path, self)
        return self._containers[path]

    def rasters(
        self, paths: Sequence[Path], spec: FieldSpec, section: str, quantity: Quantity
    ) -> list[Raster]:
        """Return a raster for each piece of ground that the files cover, averaged over time."""
        files = [self._series(path, spec, section, quantity, len(paths)) for path in paths]
        variables = {f.raster.name.lower() for f in files if f.raster.path in self._containers}
        if len(variables) > 1:
            raise Unjoinable(f"they hold different variables ({listing(sorted(variables), 3)})")
        grounds: dict[object, list[Series]] = {}
        for file in files:
            grounds.setdefault(_ground(file.raster.layout), []).append(file)
        lone = [series[0].raster.path.name for series in grounds.values() if not series[1:]]
        if spec.period and len(grounds) > 1 and not files[0].timeline and any(map(in_name, lone)):
            raise Unjoinable(
                f"{listing(lone, 3)} are dated by their names, but differ in extent. Put them on "
                "the same cells, or remove period"
            )
        return [
            mean_over_time(series, spec, quantity, self._notes).north_up()
            for series in grounds.values()
        ]

    def raster(self, path: Path, spec: FieldSpec, section: str, quantity: Quantity) -> Raster:
        return self.rasters([path], spec, section, quantity)[0]

    def _series(
        self, path: Path, spec: FieldSpec, section: str, quantity: Quantity, files: int
    ) -> Series:
        kind = format_of(path)
        if kind == "archive":
            raise BedresError(f"{path}: is an archive, and {section} needs a grid. Unpack it.")
        if kind not in ("netcdf", "gdal", "text") and path.suffix.lower() != ".gpkg":
            raise BedresError(f"{path}: {section} needs a grid. Save it as NetCDF or GeoTIFF.")
        with reading(path):
            if kind != "netcdf":
                from bedres.sources.rasters.gdal import open_band

                raster = open_band(path, spec, section, self, files)
                return Series(raster, [raster.read])
            lends = spec.x and self._lender and format_of(self._lender) == "netcdf"
            lender = self.container(self._lender) if lends and self._lender else None
            file = self.container(path)
            return open_variable(file, spec, section, quantity, lender, self._notes, files)


def _ground(layout: Layout) -> object:
    """Return what is equal for two layouts with the same cells."""
    corners = np.ravel(layout.coordinates(*spread(layout.shape, 2)))
    return crs_label(layout.crs), layout.shape, tuple(f"{value:.8g}" for value in corners)
