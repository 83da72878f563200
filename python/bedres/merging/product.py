"""Reads BedMachine or Bedmap3 where a patch lies, and writes to a copy in the product's types."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import isclose
from pathlib import Path
from typing import NamedTuple

import netCDF4
import numpy as np

from bedres.constants import FLOATING, GROUNDED, LAND, OCEAN
from bedres.errors import BedresError
from bedres.files import netcdf
from bedres.grids.grid import Grid, Window
from bedres.sources.fields.cover import meaning_of, words_of
from bedres.sources.formats.kinds import format_of
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters import hdf
from bedres.sources.rasters.layouts import Axes
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.rasters.raster import Raster

# A cell whose mask would be untrue after any change: a shelf that grounds at low tide, or a hole.
FIXED = -1
OUR_SOURCE = 100  # BedMachine's own codes end at 53
_OUR_MEANING = "bedres"


class Names(NamedTuple):
    """What a product calls its variables. Each of its `errors` is a sigma of the bed."""

    surface: str
    bed: str
    thickness: str
    errors: tuple[str, ...]


_PRODUCTS = (
    Names("surface", "bed", "thickness", ("errbed",)),
    Names(
        "surface_topography",
        "bed_topography",
        "ice_thickness",
        ("bed_uncertainty", "thickness_uncertainty"),
    ),
)


@dataclass(frozen=True)
class Product:
    """Its `rasters`, by variable, are north up on the `grid`, however the file has them."""

    path: Path
    names: Names
    rasters: dict[str, Raster]
    grid: Grid

    @classmethod
    def open(cls, path: Path, opener: RasterOpener) -> Product:
        variables = opener.container(path).variables if format_of(path) == "netcdf" else {}
        names = next((one for one in _PRODUCTS if {*one[:3], "mask"} <= variables.keys()), None)
        if names is None:
            raise BedresError(
                f"{path}: is neither BedMachine nor Bedmap3. Name the product's NetCDF file, or a "
                "cut-out of it that has its surface, bed, thickness and mask."
            )
        names = names._replace(errors=tuple(one for one in names.errors if one in variables))
        wanted = [*names[:3], *names.errors, "mask", *({"geoid"} & variables.keys())]
        rasters = {
            name: opener.raster(
                path, FieldSpec(path=path.name, variable=name), "the product", QUANTITIES["prior"]
            )
            for name in wanted
        }
        dimensions = {variables[name].dimensions for name in wanted}
        if len(dimensions) > 1 or variables["mask"].ndim > 2:
            raise BedresError(f"{path}: its variables are not all on x and y. Use it as published.")
        if GROUNDED not in map(meaning_of, words_of(rasters["mask"]).values()):
            raise BedresError(
                f"{path}: its mask does not say what its codes mean. Use it as published."
            )
        return cls(path, names, rasters, _grid_of(rasters[names.bed]))

    def read(self, name: str, window: Window) -> np.ndarray:
        return self.rasters[name].read(window).astype(float)

    def cover(self, window: Window) -> np.ndarray:
        """Return the surface types. Bedmap3 has no code for the ocean."""
        codes = self.read("mask", window)
        cover = np.where(np.isnan(codes), OCEAN, FIXED)
        for code, words in words_of(self.rasters["mask"]).items():
            if (kind := meaning_of(words)) is not None and "transient" not in words:
                cover[codes == code] = kind
        surface, bed, thickness = (self.read(name, window) for name in self.names[:3])
        is_ice = np.isin(cover, (GROUNDED, FLOATING))
        cover[(np.isnan(bed) & (cover != LAND)) | (is_ice & np.isnan(surface + thickness))] = FIXED
        return cover

    def step(self, file: netCDF4.Dataset) -> float:
        """Return the least change of the bed that can be stored, in metres, or 0 for any."""
        variable = file[self.names.bed]
        return float(getattr(variable, "scale_factor", 1)) if variable.dtype.kind in "iu" else 0.0

    def write(
        self,
        file: netCDF4.Dataset,
        window: Window,
        changed: np.ndarray,
        layers: Mapping[str, np.ndarray],
    ) -> None:
        """Store `layers` at the `changed` cells of a window. The others keep their bits."""
        remarks, (rows, cols) = self.rasters[self.names.bed].remarks, self.grid.shape
        top, left, bottom, right = window
        flips = [
            axis for axis, flip in enumerate(("y ascending", "x descending")) if flip in remarks
        ]
        where = [
            slice(rows - bottom, rows - top) if 0 in flips else slice(top, bottom),
            slice(cols - right, cols - left) if 1 in flips else slice(left, right),
        ]
        key = tuple(where[::-1] if "x first" in remarks else where)
        for name, values in layers.items():
            variable = file[name]
            stored = np.asarray(variable[key])
            north_up = np.flip(stored.T if "x first" in remarks else stored, tuple(flips))
            known = changed & np.isfinite(values)
            north_up[known] = _encoded(values[known], variable)
            variable[key] = stored

    def declare_source(self, file: netCDF4.Dataset) -> None:
        """Add our code to `source`, or netCDF4 would mask it. Bedmap3 gets that variable."""
        if "source" not in file.variables:
            bed = file[self.names.bed]
            added = file.createVariable("source", "i1", bed.dimensions, zlib=True, fill_value=False)
            legend = {"flag_values": np.zeros(1, "i1"), "flag_meanings": "product"}
            netcdf.set_attributes(added, {"long_name": "origin of the bed", **legend})
            for start in range(0, bed.shape[0], netcdf.CHUNK):
                added[start : start + netcdf.CHUNK] = 0
        source = file["source"]
        own = hdf.attributes_of(source)
        if "valid_range" in own:
            source.valid_range = np.array([own["valid_range"][0], OUR_SOURCE], source.dtype)
        if "valid_max" in own:
            source.valid_max = source.dtype.type(OUR_SOURCE)
        if "flag_values" in own and OUR_SOURCE not in np.ravel(own["flag_values"]):
            source.flag_values = np.append(own["flag_values"], OUR_SOURCE).astype(source.dtype)
            meanings = f"{own.get('flag_meanings', '')} {_OUR_MEANING}"
            netcdf.set_attributes(source, {"flag_meanings": meanings})


def _grid_of(raster: Raster) -> Grid:
    if isinstance(axes := raster.layout, Axes) and axes.crs.is_projected:
        x, y = axes.x.centres, axes.y.centres
        spacing = float(x[-1] - x[0]) / (len(x) - 1)
        if isclose(float(y[0] - y[-1]) / (len(y) - 1), spacing, rel_tol=1e-4):
            corner = float(x[0]) - spacing / 2, float(y[0]) + spacing / 2
            return Grid(axes.crs.to_wkt(), spacing, *corner, len(y), len(x))
    raise BedresError(f"{raster.path}: its cells are not square. Use the product as published.")


def _encoded(values: np.ndarray, variable: netCDF4.Variable) -> np.ndarray:
    """netCDF4 would truncate, and wrap around."""
    values = (values - getattr(variable, "add_offset", 0)) / getattr(variable, "scale_factor", 1)
    if variable.dtype.kind not in "iu":
        return values
    limits = np.iinfo(variable.dtype)
    return np.clip(values.round(), limits.min + 2, limits.max - 1)
