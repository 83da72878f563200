"""Writes region.nc by blocks, and digests what it writes."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np
from pyproj import CRS

from bedres import netcdf
from bedres.constants import FLOATING, GROUNDED, LAND, OCEAN
from bedres.grid import Grid, Window
from bedres.region import FORMAT_VERSION, THICKNESS_OFF_GROUNDED, Picks
from bedres.sources import crs
from bedres.sources.quantities import QUANTITIES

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
    "radar_thickness": {"long_name": "picked thickness, spread to nearby cells", "units": "m"},
    "radar_distance": {"long_name": "distance to the nearest cell with a pick", "units": "m"},
    "radar_confidence": {"long_name": "exp(-distance to a pick / 12 cells)", "units": "1"},
}
_PICKS = {
    "x": "x of a pick",
    "y": "y of a pick",
    "thickness": "surface less the bed at a pick",
    "error": "stated error of a pick, as one sigma",
}


class RegionWriter:
    def __init__(self, path: Path, grid: Grid) -> None:
        self.grid = grid
        self._file = netcdf.create(path, grid, "bedres region")
        self._digests: dict[tuple[str, int, int], bytes] = {}

    def declare(self, name: str) -> None:
        if name in self._file.variables:
            return
        attributes = _OTHERS.get(name)
        if attributes is None:
            quantity = QUANTITIES[name]
            attributes = {"long_name": quantity.long_name, "units": quantity.units}
            if quantity.standard_name:
                attributes["standard_name"] = quantity.standard_name
        if "flag_values" in attributes:
            variable = netcdf.add_field(self._file, name, attributes, "i1", fill=None)
        else:
            variable = netcdf.add_field(self._file, name, attributes)
        variable.set_auto_maskandscale(False)

    def write(self, window: Window, fields: Mapping[str, np.ndarray]) -> None:
        """Store whole chunks. Those that are all holes take no room."""
        for name, values in fields.items():
            self.declare(name)
            variable = self._file[name]
            values = values.astype(variable.dtype)
            holes = np.isnan(values)
            if holes.all():
                continue
            if holes.any():
                values[holes] = np.nan  # NaN has many bit patterns.
            for chunk in window.blocks(netcdf.CHUNK):
                part = chunk.within(window)
                if not holes[part].all():
                    variable[chunk.slices] = values[part]
                    if not name.startswith("radar_"):
                        self._digests[name, chunk.top, chunk.left] = _digest(values[part])

    def read(self, name: str, window: Window) -> np.ndarray:
        return np.asarray(self._file[name][window.slices], np.float32)

    def finish(self, picks: Picks, datum: str, has_prior: bool, provenance: str) -> None:
        self._file.createDimension("pick", len(picks))
        for name, long_name in _PICKS.items():
            values = getattr(picks, name)
            variable = self._file.createVariable(f"pick_{name}", "f8", ("pick",), fletcher32=True)
            variable.setncatts({"long_name": long_name, "units": "m"})
            variable[:] = values
            if not np.isnan(values).all():
                self._digests[f"pick_{name}", 0, 0] = _digest(values)
        grid = self.grid
        header = crs.label(CRS(grid.crs)), grid.spacing, grid.bounds, datum
        whole = hashlib.sha256(repr((header, sorted(self._digests.items()))).encode())
        self._file.setncatts(
            {
                "bedres_region_version": np.int32(FORMAT_VERSION),
                "has_prior": np.int32(has_prior),
                "vertical_datum": datum,
                "fingerprint": whole.hexdigest(),
                "provenance": provenance.encode(errors="replace").decode(),
            }
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()


def _digest(values: np.ndarray) -> bytes:
    return hashlib.sha256(
        np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data
    ).digest()
