"""The polygons of an outline that reach a region's grid, and how region.nc keeps them."""

from __future__ import annotations

from dataclasses import dataclass

import netCDF4
import numpy as np

# The field that holds each cell's place in the inventory, counted from 1. It is NaN in no polygon.
GLACIER = "glacier"
_TEXTS = {
    "ids": "identifier of an outline",
    "names": "name of an outline",
    "notes": "what was found to be amiss with an outline or its surface",
}
_NUMBERS = {
    "area": ("area of an outline on the ellipsoid", "m2"),
    "on_grid": ("share of an outline that lies on the grid", "1"),
}


@dataclass(frozen=True)
class Inventory:
    """Each glacier's id and name, the true `area` of its outline in m2, and the share of that which
    lies `on_grid`. Its `notes` are for the table of glaciers. A region of version 3 has none.
    """

    ids: list[str]
    names: list[str]
    area: np.ndarray
    on_grid: np.ndarray
    notes: list[str]

    def __len__(self) -> int:
        return len(self.ids)

    def write(self, file: netCDF4.Dataset) -> None:
        """Text is stored as UTF-8 bytes, which every kind of NetCDF can hold."""
        file.createDimension("outline", len(self))
        for name, long_name in _TEXTS.items():
            texts = [text.encode(errors="replace") for text in getattr(self, name)]
            width = max(1, *map(len, texts))
            file.createDimension(f"outline_{name}_bytes", width)
            variable = file.createVariable(
                f"outline_{name}", "S1", ("outline", f"outline_{name}_bytes")
            )
            variable.long_name = long_name
            variable[:] = np.array(texts, f"S{width}").view("S1").reshape(len(self), width)
        for name, (long_name, units) in _NUMBERS.items():
            variable = file.createVariable(f"outline_{name}", "f8", ("outline",), fletcher32=True)
            variable.setncatts({"long_name": long_name, "units": units})
            variable[:] = getattr(self, name)

    @classmethod
    def read(cls, file: netCDF4.Dataset) -> Inventory:
        def texts(name: str) -> list[str]:
            variable = file[f"outline_{name}"]
            variable.set_auto_chartostring(False)
            return [row.tobytes().rstrip(b"\0").decode() for row in np.asarray(variable[:])]

        area, on_grid = (np.asarray(file[f"outline_{name}"][:]) for name in _NUMBERS)
        notes = texts("notes") if "outline_notes" in file.variables else [""] * len(area)
        return cls(texts("ids"), texts("names"), area, on_grid, notes)


VARIABLES = tuple(f"outline_{name}" for name in ("ids", "names", *_NUMBERS))
