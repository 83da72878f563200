"""The digest of a region's grid, fields and picks, whatever files they came from or lie in."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping

import numpy as np
from pyproj import CRS

from bedres.files import chunks
from bedres.grids.crs_label import crs_label
from bedres.grids.grid import Grid, Window
from bedres.region.inventory import Inventory


def digest(values: np.ndarray) -> bytes:
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    return hashlib.sha256(little.data).digest()


def chunks_with_data(window: Window, values: np.ndarray) -> Iterator[tuple[Window, np.ndarray]]:
    """Yield the chunks of a block that are not all holes, with one bit pattern for every NaN."""
    for chunk, part in chunks.cut(window, values):
        if not (holes := np.isnan(part)).all():
            if holes.any():
                part[holes] = np.nan
            yield chunk, part


def of_lists(
    picks: Mapping[str, np.ndarray], inventory: Inventory | None
) -> dict[chunks.Key, bytes]:
    columns = dict(picks)
    if inventory:
        columns["outline_area"] = inventory.area.round()
    return {
        (name, 0, 0): digest(values.astype(float))
        for name, values in columns.items()
        if not np.isnan(values).all()
    }


def marks(calibrated: bool) -> tuple[str, ...]:
    """A region without one has the digest that it had in format version 3, and its models'."""
    return ("calibrated",) if calibrated else ()


def whole(grid: Grid, datum: str, digests: chunks.Chunks, calibrated: bool) -> str:
    """`calibrated` is the region's `prior_error_is_calibrated`."""
    header = crs_label(CRS(grid.crs)), grid.spacing, grid.bounds, datum, *marks(calibrated)
    return hashlib.sha256(repr((header, sorted(digests.items()))).encode()).hexdigest()
