"""Opens NetCDF and bare HDF5 files, and finds variables in their groups."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from bedres.errors import BedresError
from bedres.files.netcdf import open_file
from bedres.sources.formats.kinds import reading, truncated
from bedres.sources.notes import listing
from bedres.sources.rasters.raster import unpack

Variable = Any
Attributes = dict[str, Any]


class Container:
    """An open file. `variables` are keyed "group/name"."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path = path
        with reading(path):
            self._file = stack.enter_context(open_file(path))
            self._file.set_auto_maskandscale(False)
            self.attributes = attributes_of(self._file)
            self.variables = _variables(self._file)
            if self._file.disk_format == "NETCDF3" and path.stat().st_size < self._least_size():
                raise truncated(path)

    def _least_size(self) -> int:
        """Add up a classic file's header and data: the library reads zeros past a file's end."""
        form = self._file.file_format
        count, offset = 8 if form.endswith("DATA") else 4, 4 if form.endswith("CLASSIC") else 8

        def named(name: str, size: int) -> int:
            return count + -(-len(name.encode()) // 4) * 4 + -(-size // 4) * 4

        def attributes(owner: Any) -> int:
            total = 4 + count
            for name in owner.ncattrs():
                value = owner.getncattr(name)
                size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
                total += named(name, 4 + count + size)
            return total

        size = 12 + 3 * count + attributes(self._file)
        size += sum(named(name, count) for name in self._file.dimensions)
        for name, variable in self.variables.items():
            size += named(name, 4 + offset + count * (2 + variable.ndim)) + attributes(variable)
            size += int(variable.size) * variable.dtype.itemsize
        return size

    def matching(self, name: str) -> list[str]:
        """Return the variables that `name` may mean: itself, or in another case or group."""
        name = name.strip().strip("/")
        if name in self.variables:
            return [name]
        ends = f"/{name.casefold()}"
        whole = [key for key in self.variables if key.casefold() == name.casefold()]
        return whole or [key for key in self.variables if key.casefold().endswith(ends)]

    def named(self, name: str, section: str, key: str = "variable") -> str:
        """Return the one variable that `name` means."""
        found = self.matching(name)
        if len(found) == 1:
            return found[0]
        cause = "several variables are called" if found else "there is no variable"
        raise BedresError(
            f"{self.path}: {cause} {name!r}. Under {section}, set {key} to one of: "
            f"{listing(found or self.variables)}."
        )

    def around(self, name: str) -> dict[str, Variable]:
        """Return the variables in the group of `name` and in those above it, by their own names."""
        found: dict[str, Variable] = {}
        group = self.variables[name].group()
        while group is not None:
            found = dict(group.variables) | found
            group = group.parent
        return found


def _variables(group: Any, prefix: str = "") -> dict[str, Variable]:
    found = {prefix + name: variable for name, variable in group.variables.items()}
    for name, child in group.groups.items():
        found |= _variables(child, f"{prefix}{name}/")
    return found


def attributes_of(owner: Any) -> Attributes:
    return {name.lower(): owner.getncattr(name) for name in owner.ncattrs()}


def units_of(variable: Variable) -> str:
    return str(attributes_of(variable).get("units", ""))


def names_in(variable: Variable, key: str) -> list[str]:
    """Return the variables that an attribute such as `coordinates` lists, without their groups."""
    listed = str(attributes_of(variable).get(key, "")).replace(",", " ").split()
    return [name.rpartition("/")[2] for name in listed]


def is_numeric(variable: Variable) -> bool:
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "fiu"


def numbers_in(attributes: Attributes, *keys: str) -> list[float]:
    """Return the numbers that these attributes hold, whether as numbers or as text."""
    found = []
    for key in keys:
        for item in np.ravel(attributes.get(key, [])):
            try:
                found.append(float(item))
            except ValueError:
                continue
    return found


def declared_fills(attributes: Attributes) -> list[float]:
    return numbers_in(attributes, "_fillvalue", "missing_value", "nodata", "no_data")


def decode(stored: np.ndarray, attributes: Attributes, fills: list[float]) -> np.ndarray:
    """Apply CF's rules for fills and packing."""
    if str(attributes.get("_unsigned")).lower() == "true" and stored.dtype.kind == "i":
        fills = [fill % 256**stored.itemsize for fill in fills]
        stored = stored.astype(f"u{stored.itemsize}")
    if stored.dtype.kind in "iu" and stored.itemsize > 1 and "_fillvalue" not in attributes:
        fills = [*fills, float(netCDF4.default_fillvals[stored.dtype.str[1:]])]
    scale = (*numbers_in(attributes, "scale_factor"), 1.0)[0]
    offset = (*numbers_in(attributes, "add_offset"), 0.0)[0]
    values = unpack(stored, fills, scale, offset)
    limits = numbers_in(attributes, "valid_range")[:2]
    if "flag_meanings" not in attributes:
        for low in limits[:1] or numbers_in(attributes, "valid_min"):
            values[stored < np.float64(low)] = np.nan
        for high in limits[1:] or numbers_in(attributes, "valid_max"):
            values[stored > np.float64(high)] = np.nan
    return values
