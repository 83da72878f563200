"""The CF skeleton that regions and beds share: coordinates, projection and chunked fields."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

import netCDF4
import numpy as np
import pyproj

from bedres import __version__
from bedres.errors import BedresError
from bedres.grids.grid import Grid

CHUNK = 256  # cells a side


def open_file(path: Path, mode: Literal["r", "w", "a"] = "r") -> netCDF4.Dataset:
    """Open a file of any name. The library itself takes a backslash for a slash."""
    path = path.absolute()
    if "\\" not in str(path):
        return netCDF4.Dataset(path, mode)
    with TemporaryDirectory() as folder:
        link = Path(folder) / "link.nc"
        link.symlink_to(path)
        return netCDF4.Dataset(link, mode)


def check_spelling(path: Path) -> None:
    """NetCDF and GDAL take only names in UTF-8."""
    if any("\udc80" <= letter <= "\udcff" for letter in str(path)):
        raise BedresError(
            f"{str(path)!a}: a name in this path is not in UTF-8, so its files cannot be opened. "
            "Rename it."
        )


def create(path: Path, grid: Grid, title: str, *, ascending: bool = False) -> netCDF4.Dataset:
    """Start a file with `x`, `y` and `mapping`. y descends unless `ascending`."""
    file = open_file(path, "w")
    file.setncatts(
        {
            "Conventions": "CF-1.8",
            "title": title,
            "source": f"bedres {__version__}",
            "history": f"written by bedres {__version__}",
            "spacing": grid.spacing,
        }
    )
    for name, values in (("y", grid.y[::-1] if ascending else grid.y), ("x", grid.x)):
        file.createDimension(name, len(values))
        axis = file.createVariable(name, "f8", (name,))
        axis.setncatts(
            {"standard_name": f"projection_{name}_coordinate", "units": "m", "axis": name.upper()}
        )
        axis[:] = values
    mapping = file.createVariable("mapping", "i4")
    set_attributes(mapping, _projection(grid))
    mapping.assignValue(0)
    return file


def set_attributes(
    owner: netCDF4.Dataset | netCDF4.Variable, attributes: Mapping[str, object]
) -> None:
    """Store them in the types of classic NetCDF, which has no strings and no 64-bit integers."""
    for name, value in attributes.items():
        if isinstance(value, str):
            owner.setncattr(name, value.encode(errors="replace"))
        elif isinstance(value, int | np.int64):
            owner.setncattr(name, np.int32(value) if abs(int(value)) < 2**31 else np.float64(value))
        else:
            owner.setncattr(name, value)


def _projection(grid: Grid) -> dict[str, object]:
    # CF has no words for some projections, such as the Swiss one. crs_wkt says all.
    with warnings.catch_warnings(action="ignore"):
        attributes: dict[str, object] = dict(pyproj.CRS(grid.crs).to_cf())
    parallel = attributes.get("standard_parallel")
    if attributes.get("grid_mapping_name") == "polar_stereographic" and isinstance(parallel, float):
        # CF requires the pole, which pyproj leaves out.
        attributes.setdefault("latitude_of_projection_origin", float(np.copysign(90.0, parallel)))
    return attributes


def chunk_shape(shape: Sequence[int]) -> list[int]:
    return [min(CHUNK, size) for size in shape]


def add_field(
    file: netCDF4.Dataset,
    name: str,
    attributes: Mapping[str, object],
    dtype: str = "f4",
    fill: float | None = np.nan,
    stacked: tuple[str, ...] = (),
) -> netCDF4.Variable:
    """Add a compressed (y, x) variable, or a stack of them along the dimensions `stacked`.

    With `fill` None, it declares no fill value.
    """
    chunks = [1] * len(stacked) + chunk_shape([len(file.dimensions[axis]) for axis in "yx"])
    variable = file.createVariable(
        name,
        dtype,
        (*stacked, "y", "x"),
        zlib=True,
        complevel=1,
        shuffle=True,
        chunksizes=chunks,
        fill_value=fill,
    )
    variable.set_var_chunk_cache(size=2**24)
    variable.setncatts({**attributes, "grid_mapping": "mapping"})
    return variable


def add_realization(file: netCDF4.Dataset, dimensions: tuple[str, ...]) -> netCDF4.Variable:
    variable = file.createVariable("realization", "i4", dimensions)
    variable.setncatts(
        {"standard_name": "realization", "long_name": "number of the member", "units": "1"}
    )
    return variable
