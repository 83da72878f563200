"""One two-dimensional variable of an open file, whatever its format."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.sources import units
from bedres.sources.crs import Vertical
from bedres.sources.rasters.layouts import Axes, Layout

# Fill values that files use without declaring them. Anything from 1e9 up counts as well.
SENTINELS = (-9999.0, -9999.9, -99999.0, -999999.0, -32767.0, -32768.0, 32767.0, 65535.0)

Read = Callable[[Window], np.ndarray]


@dataclass(frozen=True)
class Raster:
    """`read` returns a window's values, unpacked and averaged over time, with NaN for fills.

    `attributes` are the variable's and `file_attributes` those around it, with keys in lower case.
    `vertical` is what its CRS says of heights. `steps` counts the time steps that are averaged.
    `zero_is_fill` tells that the file declares 0 as its fill, which `read` leaves in place: in a
    velocity component it can be a true value. `remarks` say how it was stored, and `in_bytes` that
    this was in 8 bits with no scale.
    """

    path: Path
    section: str
    name: str
    layout: Layout
    read: Read
    attributes: dict[str, Any] = field(default_factory=dict)
    zero_is_fill: bool = False
    steps: int = 1
    steps_a_year: float | None = None
    remarks: tuple[str, ...] = ()
    file_attributes: dict[str, Any] = field(default_factory=dict)
    vertical: Vertical = field(default_factory=Vertical)
    in_bytes: bool = False

    @property
    def window(self) -> Window:
        return Window(0, 0, *self.layout.shape)

    @property
    def units(self) -> str:
        return units.label(self.attributes.get("units", self.attributes.get("unit", "")))

    @property
    def description(self) -> str:
        keys = ("standard_name", "long_name", "description")
        return " ".join(str(self.attributes.get(key, "")) for key in keys).lower()

    def read_strictly(self, window: Window) -> np.ndarray:
        """Read, taking the file at its word if it says that 0 is a fill."""
        values = self.read(window)
        return np.where(values == 0, np.nan, values) if self.zero_is_fill else values

    def north_up(self) -> Raster:
        """Return the raster with x ascending and y descending. Values keep their signs."""
        axes = self.layout
        if not isinstance(axes, Axes):
            return self
        rows, cols = axes.shape
        flip_y = axes.y.centres[0] < axes.y.centres[-1]
        flip_x = axes.x.centres[0] > axes.x.centres[-1]

        def read(window: Window) -> np.ndarray:
            if flip_y:
                window = window._replace(top=rows - window.bottom, bottom=rows - window.top)
            if flip_x:
                window = window._replace(left=cols - window.right, right=cols - window.left)
            return self.read(window)[:: -1 if flip_y else 1, :: -1 if flip_x else 1]

        x, y = axes.x.reverse() if flip_x else axes.x, axes.y.reverse() if flip_y else axes.y
        remarks = self.remarks + ("y ascending",) * int(flip_y) + ("x descending",) * int(flip_x)
        return replace(self, layout=Axes(axes.crs, x, y), read=read, remarks=remarks)


def unpack(
    stored: np.ndarray, fills: Iterable[float], scale: float = 1.0, offset: float = 0.0
) -> np.ndarray:
    """Return stored numbers as floats, with NaN for declared fills and for the usual ones."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = stored.astype(np.result_type(stored.dtype, np.float32))
        holes = np.zeros(values.shape, bool)
        for fill in fills:
            holes |= values == values.dtype.type(fill)
        if (scale, offset) != (1, 0):
            values = values.astype(float) * scale + offset
        holes |= ~(np.abs(values) < 1e9)
        suspect = np.abs(values) > 9000
        holes[suspect] |= np.isin(values[suspect].astype("f4"), np.array(SENTINELS, "f4"))
    values[holes] = np.nan
    return values


def fill_values(declared: Sequence[float], stated: float | None) -> tuple[list[float], bool]:
    """Return the fills to remove, and whether the file's claim that 0 is one still stands."""
    fills = [fill for fill in declared if fill != 0]
    return (fills, len(fills) < len(declared)) if stated is None else ([*fills, stated], False)


def no_crs(path: Path, section: str) -> BedresError:
    return BedresError(
        f'{path}: the file gives no CRS. Under {section}, add crs = "EPSG:..." with its projection.'
    )
