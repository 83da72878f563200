"""Writes region.nc by blocks, and digests what it writes."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np

from bedres.constants import FLOATING, GROUNDED, LAND, OCEAN
from bedres.files import chunks, netcdf
from bedres.files.chunk_reader import ChunkReader
from bedres.grids.grid import Grid, Window
from bedres.region import fingerprint
from bedres.region.file import FORMAT_VERSION, RegionFile
from bedres.region.inventory import GLACIER, Inventory
from bedres.region.region import (
    PRIOR_CODES,
    PRIOR_RADAR,
    SURFACE_ERROR,
    THICKNESS_OFF_GROUNDED,
    Picks,
    columns_of,
)
from bedres.runtime.threads import granted
from bedres.sources.quantities import QUANTITIES, quantity_of

_OTHERS: dict[str, dict[str, object]] = {
    "mask": {
        "long_name": QUANTITIES["mask"].long_name,
        "flag_values": np.array([0, 1], "i1"),
        "flag_meanings": "not_mapped grounded_ice",
    },
    "cover": {
        "long_name": "surface type",
        "flag_values": np.array([OCEAN, LAND, GROUNDED, FLOATING], "i1"),
        "flag_meanings": "ocean ice_free_land grounded_ice floating_ice",
    },
    THICKNESS_OFF_GROUNDED: {
        "long_name": "the prior's own thickness of floating ice",
        "units": "m",
    },
    SURFACE_ERROR: {"long_name": "error of the surface where it was filled in", "units": "m"},
    PRIOR_RADAR: {"long_name": "1 where the prior had a sounding", "units": "1"},
    GLACIER: {"long_name": "place of the cell's outline among the outlines, from 1", "units": "1"},
    "radar_thickness": {"long_name": "picked thickness, spread to nearby cells", "units": "m"},
    "radar_distance": {"long_name": "distance to the nearest cell with a pick", "units": "m"},
    "radar_confidence": {"long_name": "exp(-distance to a pick / 12 cells)", "units": "1"},
}
_POINTS = {
    "pick_x": "x of a pick",
    "pick_y": "y of a pick",
    "pick_thickness": "surface less the bed at a pick",
    "pick_error": "stated error of a pick, as one sigma",
    "pick_second_hand": "1 if a pick is only the prior's value where that had radar",
    "at_least_x": "x of a least thickness",
    "at_least_y": "y of a least thickness",
    "at_least_thickness": "depth below the surface that the ice is known to reach",
    "at_least_error": "stated error of a least thickness, as one sigma",
}
_MOST_PENDING = 16

# Compressed chunks, and their digests.
_Packed = tuple[chunks.Chunks, chunks.Chunks]


class RegionWriter:
    """Other threads compress and digest the blocks, while the caller reads the next."""

    def __init__(self, path: Path, grid: Grid) -> None:
        self.path, self.grid = path, grid
        netcdf.create(path, grid, "bedres region").close()
        self._file = chunks.ChunkFile(path)
        self._settled: ChunkReader | None = None
        self._digests: dict[chunks.Key, bytes] = {}
        self._pool = ThreadPoolExecutor(granted())
        self._pending: deque[tuple[str, Future[_Packed]]] = deque()

    def declare(self, name: str, legend: str | None = None) -> None:
        if name in self._file.fields:
            return
        attributes = _OTHERS.get(name)
        if legend is not None:
            attributes = {"long_name": f"the prior's {PRIOR_CODES[name]}", "comment": legend}
        elif attributes is None:
            quantity = quantity_of(name)
            attributes = {"long_name": quantity.long_name}
            if quantity.units:
                attributes["units"] = quantity.units
            if quantity.standard_name:
                attributes["standard_name"] = quantity.standard_name
        self._file.close()
        with netcdf.open_file(self.path, "a") as file:
            if "flag_values" in attributes:
                netcdf.add_field(file, name, attributes, "i1", fill=None)
            else:
                netcdf.add_field(file, name, attributes)
        self._file = chunks.ChunkFile(self.path)

    def write(self, window: Window, fields: Mapping[str, np.ndarray]) -> None:
        """Store fields over one of `chunks.windows`."""
        for name, values in fields.items():
            self.declare(name)
            own = values.astype(self._file.fields[name].dtype)
            self._pending.append((name, self._pool.submit(_pack, name, window, own, self.grid)))
            self._store(but=_MOST_PENDING)

    def _store(self, but: int = 0) -> None:
        """Store all that is pending, `but` so many of the latest."""
        while len(self._pending) > but:
            packed, digests = self._pending.popleft()[1].result()
            self._file.store(packed)
            self._digests |= digests

    def settle(self) -> None:
        """Say that the fields so far are whole. They are then quicker to read, on any thread."""
        self._store()
        self._file.close()
        self._settled = ChunkReader(self.path, self._file.fields.__contains__)
        self._file = chunks.ChunkFile(self.path)

    def read(self, name: str, window: Window) -> np.ndarray:
        if self._settled and name in self._settled.fields:
            return self._settled.read(name, window)
        if any(name == waiting for waiting, _ in self._pending):
            self._store()
        return np.asarray(self._file.fields[name][window.slices], np.float32)

    def finish(
        self,
        picks: Picks,
        at_least: Picks,
        inventory: Inventory | None,
        attributes: dict[str, Any],
    ) -> None:
        """The `attributes` hold `vertical_datum` and `prior_error_is_calibrated`, among others."""
        self._store()
        self._file.close()
        with netcdf.open_file(self.path, "a") as file:
            columns = columns_of(picks, at_least)
            _add_points(file, columns)
            if inventory:
                inventory.write(file)
            self._digests |= fingerprint.of_lists(columns, inventory)
            datum, calibrated = (
                attributes["vertical_datum"],
                attributes["prior_error_is_calibrated"],
            )
            digest = fingerprint.whole(self.grid, datum, self._digests, bool(calibrated))
            own = {"bedres_region_version": FORMAT_VERSION, "fingerprint": digest}
            netcdf.set_attributes(file, own | attributes)
        with RegionFile(self.path) as region:
            seal = region.seal()
        with netcdf.open_file(self.path, "a") as file:
            file.seal = seal

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        if self._settled:
            self._settled.close()
        self._file.close()


def _add_points(file: netCDF4.Dataset, columns: Mapping[str, np.ndarray]) -> None:
    for name, values in columns.items():
        dimension, is_flag = "pick" if name.startswith("pick") else "at_least", values.dtype == bool
        if dimension not in file.dimensions:
            file.createDimension(dimension, len(values))
        variable = file.createVariable(name, "i1" if is_flag else "f8", dimension, fletcher32=True)
        variable.setncatts({"long_name": _POINTS[name], "units": "1" if is_flag else "m"})
        variable[:] = values


def _pack(name: str, window: Window, values: np.ndarray, grid: Grid) -> _Packed:
    """Chunks that are all holes take no room."""
    packed, digests = {}, {}
    for chunk, part in fingerprint.chunks_with_data(window, values):
        key = name, chunk.top, chunk.left
        packed[key] = chunks.pack(part, grid)
        if not name.startswith("radar_"):
            digests[key] = fingerprint.digest(part)
    return packed, digests
