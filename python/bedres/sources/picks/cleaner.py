"""Turns one file's columns into rows on the grid. A row's fate depends on that row alone."""

from __future__ import annotations

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grid import Grid
from bedres.sources import crs, units
from bedres.sources.datum import UNKNOWN, Datums
from bedres.sources.impossible_values import Spikes
from bedres.sources.notes import Notes
from bedres.sources.picks.groups import NOT_POSITIVE, OFF_GRID, ROW, Group
from bedres.sources.picks.tables import ColumnChunk, Table
from bedres.sources.rasters.layouts import inside
from bedres.sources.rasters.raster import unpack


class Cleaner:
    def __init__(
        self, table: Table, group: Group, grid: Grid, datums: Datums, notes: Notes
    ) -> None:
        self._table, self._group, self._grid, self._notes = table, group, grid, notes
        if product := table.plan.product:
            notes.say(f"{group.section} recognised as {product.name}")
        self._system, target = _system(table, group, grid), CRS(grid.crs)
        self._to_grid = crs.transform(self._system, target)
        if crs.label(self._system) != crs.label(target):
            notes.say(f"{group.section} projected from {crs.label(self._system)}")
        self._factors = {role: self._factor(role) for role in table.plan.columns}
        self._shift = _bed_shift(table, group, datums, notes)
        self._spikes = Spikes(group.section)
        self._like_degrees: list[bool] = []

    def _factor(self, role: str) -> float:
        text, section = self._table.plan.units.get(role, ""), self._group.section
        if role == "flag":
            return 1.0
        if role in ("x", "y"):
            factor = crs.axis_scale(text, self._system)
        elif metres := units.length(text := self._group.spec.units or text or "m"):
            factor = metres
        else:
            raise BedresError(
                f"{self._table.path}: {text!r} is not a known unit of length. Under {section}, "
                'set units = "m", or whichever is true.'
            )
        if factor != 1:
            self._notes.say(f"{section} {role} from {text}: multiplied by {factor:g}")
        return factor

    def _values(self, role: str, stored: np.ndarray) -> np.ndarray:
        nodata, stored = self._group.spec.nodata, np.asarray(stored, float)
        fills = [] if nodata is None else [nodata]
        if role in ("x", "y"):
            known = (np.abs(stored) < 1e9) & ~np.isin(stored, [-9999, *fills])
            return np.where(known, stored, np.nan) * self._factors[role]
        values = unpack(stored, fills)
        self._spikes.watch(values if role in ("bed", "top") else values[values > 0])
        return values * self._factors[role]

    def clean(self, batch: ColumnChunk) -> np.ndarray:
        values = {role: self._values(role, stored) for role, stored in batch.items()}
        x, y = self._to_grid(values["x"], values["y"])
        nothing = np.full(len(x), np.nan)
        thickness, bed = values.get("thickness", nothing), nothing
        if self._shift is not None:
            bed = values.get("bed", nothing)
            if "top" in values:
                bed = np.where(np.isnan(bed), values["top"] - values["depth"], bed)
        rows = np.zeros(len(x), ROW)
        rows["x"], rows["y"], rows["is_bed"] = x, y, np.isfinite(bed)
        rows["height"] = np.where(rows["is_bed"], bed, thickness)
        rows["shift"] = rows["is_bed"] * (self._shift or 0)
        placed = np.isfinite(x) & np.isfinite(y)
        if placed.any():
            self._group.corners += [(end(x[placed]), end(y[placed])) for end in (np.min, np.max)]
            self._like_degrees.append(
                not (np.abs([batch["x"], batch["y"]])[:, placed].T > (360, 90)).any()
            )
        product = self._table.plan.product
        failures = {
            "with a missing or impossible position": ~placed,
            "with a missing value": np.isnan(rows["height"]),
            OFF_GRID: ~inside(*self._grid.locate(x, y), self._grid.shape),
            "flagged as bad": values.get("flag", nothing) == (product.bad if product else 0),
            NOT_POSITIVE: thickness <= 0,
        }
        return rows[self._group.passing(failures)]

    def report(self) -> None:
        self._spikes.report(self._notes)
        # Degrees taken for metres land on the pole, which an Antarctic grid may well hold.
        in_metres = self._system.is_projected and self._factors["x"] == 1
        if in_metres and self._like_degrees and all(self._like_degrees):
            self._notes.warn(
                f"{self._table.path.name}: its x and y look like degrees. If they are, set "
                f'crs = "EPSG:4326" under {self._group.section}.'
            )


def _system(table: Table, group: Group, grid: Grid) -> CRS:
    if not table.plan.degrees:
        if system := table.crs or group.usual_crs:
            return system
        raise BedresError(
            f"{table.path}: its x and y have no CRS. Under {group.section}, add crs = "
            f'"{crs.label(CRS(grid.crs))}" if they share the grid\'s, or else their own.'
        )
    if table.crs and table.crs.is_geographic:
        return table.crs
    if group.spec.crs:
        raise BedresError(
            f"{table.path}: it has longitudes and latitudes. Under {group.section}, set "
            'crs = "EPSG:4326".'
        )
    return crs.LONLAT


def _bed_shift(table: Table, group: Group, datums: Datums, notes: Notes) -> int | None:
    """Return the geoid heights to add to the file's beds, or None if it has no usable ones."""
    plan, section = table.plan, group.section
    if not plan.columns.keys() & {"bed", "top"}:
        return None
    datum = group.spec.datum or (plan.product.datum if plan.product else None)
    if datum is None or (group.spec.datum == "geoid" and datums.region == UNKNOWN):
        datum, group.datum_assumed = datums.prior, True
        notes.say(f"{section} its bed is taken to share the prior's datum")
    if shift := datums.shift(datum):
        notes.say(f"{section} bed moved from the {datum} to the {datums.region}")
    if shift is not None:
        return shift
    cause = f"its bed is above the {datum}, and the grids' datum is {datums.region}"
    remedy = 'add [geoid] with path = "..."'
    if datums.region == UNKNOWN:
        remedy += f', or datum = "{datum}" under [surface] and [prior] if that is true'
    if "thickness" not in plan.columns:
        raise BedresError(f"{table.path}: {cause}. To compare them, {remedy}.")
    notes.warn(
        f"{section} {cause}, so its thickness is used, which is off by any thinning since the "
        f"survey. To use its bed, {remedy}."
    )
    return None
