"""Opens rasters of any format, and keeps their files open for a run."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path

from bedres.errors import BedresError
from bedres.sources.formats import format_of, reading
from bedres.sources.manifest import FieldSpec
from bedres.sources.notes import Notes
from bedres.sources.quantities import Quantity
from bedres.sources.rasters.cf import open_variable
from bedres.sources.rasters.hdf import Container
from bedres.sources.rasters.raster import Raster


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

    def raster(self, path: Path, spec: FieldSpec, section: str, quantity: Quantity) -> Raster:
        kind = format_of(path)
        if kind in ("matlab", "parquet"):
            raise BedresError(f"{path}: {section} needs a grid. Save it as NetCDF or GeoTIFF.")
        with reading(path):
            if kind != "netcdf":
                from bedres.sources.rasters.gdal import open_band

                return open_band(path, spec, section, self).north_up()
            lends = spec.x and self._lender and format_of(self._lender) == "netcdf"
            lender = self.container(self._lender) if lends and self._lender else None
            file = self.container(path)
            return open_variable(file, spec, section, quantity, lender, self._notes).north_up()
