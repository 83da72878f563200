"""Where the rows of a table lie."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grids.crs_label import crs_label
from bedres.sources import crs
from bedres.sources.notes import Notes
from bedres.sources.picks.groups import Group
from bedres.sources.picks.tables import ColumnChunk, Table, read_tables
from bedres.sources.rasters.layouts import Pair


class Placer:
    """Gives a table's x and y in the `target` CRS, with NaN where they are missing."""

    def __init__(self, table: Table, group: Group, target: CRS) -> None:
        self.system = _system(table, group, target)
        self.scales = {
            axis: crs.axis_scale(table.plan.units.get(axis, ""), self.system) for axis in ("x", "y")
        }
        self._fills = [-9999] if group.spec.nodata is None else [-9999, group.spec.nodata]
        self._to_target = crs.transform(self.system, target)

    def place(self, batch: ColumnChunk) -> Pair:
        return self._to_target(self._axis(batch, "x"), self._axis(batch, "y"))

    def _axis(self, batch: ColumnChunk, axis: str) -> np.ndarray:
        stored = np.asarray(batch[axis], float)
        known = (np.abs(stored) < 1e9) & ~np.isin(stored, self._fills)
        if self.system.is_geographic:
            known &= np.abs(stored) <= (360 if axis == "x" else 90)
        return np.where(known, stored, np.nan) * self.scales[axis]


def find_positions(
    groups: list[Group], target: CRS, wanted: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> Pair:
    """Read the picks before there is a grid, for the positions alone of those that are `wanted`."""
    found = [np.empty((2, 0))]
    for group in groups:

        def use(table: Table, group: Group = group) -> None:
            placer = Placer(table, group, target)
            for batch in table.batches:
                x, y = placer.place(batch)
                tests = [batch[role] for role in batch if role.startswith("where")]
                found.append(np.array([x, y])[:, np.all([wanted(x, y), *tests], axis=0)])

        for path in group.paths:
            read_tables(path, group, None, Notes(silent=True), use)
    x, y = np.concatenate(found, axis=1)
    return x, y


def _system(table: Table, group: Group, target: CRS) -> CRS:
    if not table.plan.degrees:
        if system := table.crs or group.usual_crs:
            return system
        remedy = '"EPSG:..." with their projection'
        if target.is_projected:
            remedy = f'"{crs_label(target)}" if they share the grid\'s, or else their own'
        raise BedresError(
            f"{table.path}: its x and y have no CRS. Under {group.section}, add crs = {remedy}."
        )
    if table.crs and table.crs.is_geographic:
        return table.crs
    if group.spec.crs:
        raise BedresError(
            f"{table.path}: it has longitudes and latitudes. Under {group.section}, set "
            'crs = "EPSG:4326".'
        )
    return crs.LONLAT
