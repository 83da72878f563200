"""What another program may have done to a region.nc, when it saved the file again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path

import netCDF4
import numpy as np

from bedres.errors import BedresError

CODES = ("mask", "cover", "pick_second_hand")


def check_storage(path: Path, file: netCDF4.Dataset, fields: Iterable[str]) -> None:
    """Refuse a file from which the region's values can no longer be had."""
    for owner, name in ((file, "spacing"), (file["mapping"], "crs_wkt")):
        if name not in owner.ncattrs():
            raise _changed(path, f"it has lost the attribute {name}")
    dimensions = {name: ["x", "y"] for name in fields} | {"x": ["x"], "y": ["y"]}
    for points in ("pick", "at_least"):
        dimensions |= {name: [points] for name in file.variables if name.startswith(f"{points}_")}
    for name, wanted in dimensions.items():
        variable = file[name]
        if sorted(variable.dimensions) != wanted:
            raise _changed(path, f"{name} has the dimensions ({', '.join(variable.dimensions)})")
        packing = getattr(variable, "scale_factor", 1), getattr(variable, "add_offset", 0)
        if packing != (1, 0) or (name not in CODES and variable.dtype.kind != "f"):
            raise _changed(path, f"{name} is packed into whole numbers, which loses its values")
        is_length = name in ("surface", "prior") or (len(wanted) == 1 and name not in CODES)
        if is_length and getattr(variable, "units", "m") != "m":
            raise _changed(path, f"{name} is in {variable.units}, not m")


def fills(variable: netCDF4.Variable) -> list[float]:
    """Return the values other than NaN that a variable declares to be holes."""
    keys = {"_FillValue", "missing_value"} & set(variable.ncattrs())
    declared = [value for key in keys for value in np.ravel(variable.getncattr(key))]
    return [value for value in declared if not np.isnan(value)]


def is_as_written(variable: netCDF4.Variable) -> bool:
    """Tell whether the stored numbers are the values, row by row."""
    return variable.dimensions == ("y", "x") and not fills(variable)


def check_values(path: Path, fields: Mapping[str, np.ndarray], has_prior: bool) -> None:
    """Refuse an edit after which the mask no longer fits the heights."""
    if not (np.isin(fields["mask"], (0, 1)).all() and np.isin(fields["cover"], range(4)).all()):
        raise _changed(path, "mask or cover holds something other than its codes")
    for name in ("surface", "prior") if has_prior else ("surface",):
        if not np.isfinite(fields[name][fields["mask"] == 1]).all():
            raise _changed(path, f"{name} has holes where mask is 1")


def _changed(path: Path, cause: str) -> BedresError:
    return BedresError(
        f"{path}: was changed by another program: {cause}. Use the file that `bedres prepare` "
        "wrote, or prepare it again."
    )
