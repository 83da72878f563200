"""Turns one file's columns into rows on the grid. A row's fate depends on that row alone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grids.crs_label import crs_label
from bedres.grids.grid import Grid
from bedres.sources import crs, units
from bedres.sources.datum import UNKNOWN, Datums, datum_in_prose
from bedres.sources.impossible_values import DOUBTFUL, Spikes
from bedres.sources.notes import Notes
from bedres.sources.picks import groups, horizons, products
from bedres.sources.picks.columns import TRAVEL_TIME, is_time
from bedres.sources.picks.groups import NOT_POSITIVE, OFF_GRID, ROW, Group
from bedres.sources.picks.position_checks import PositionChecks
from bedres.sources.picks.positions import Placer
from bedres.sources.picks.tables import ColumnChunk, Table
from bedres.sources.quantities import IN_FEET
from bedres.sources.rasters.layouts import inside
from bedres.sources.rasters.raster import unpack

_ELEVATIONS = ("bed", "top", "surface")
_LENGTHS = (*_ELEVATIONS, "own_surface", "thickness", "depth", "air", "error")
# A row's thickness may differ from its own surface less its bed by a correction for firn.
_SLACK = 20.0  # m
_SLACK_SHARE = 0.03  # of the thickness


class Cleaner:
    def __init__(
        self, table: Table, group: Group, grid: Grid, datums: Datums, notes: Notes
    ) -> None:
        self._table, self._group, self._grid, self._notes = table, group, grid, notes
        plan, section = table.plan, group.section
        if plan.product:
            notes.say(f"{section} recognised as {plan.product.name}")
            group.is_product = True
        self._placer = Placer(table, group, CRS(grid.crs))
        crs.check_datums(self._placer.system, CRS(grid.crs), section, notes)
        if crs_label(self._placer.system) != crs_label(CRS(grid.crs)):
            notes.say(f"{section} projected from {crs_label(self._placer.system)}")
        for axis, scale in self._placer.scales.items():
            if scale != 1:
                notes.say(f"{section} {axis} from {plan.units[axis]}: multiplied by {scale:g}")
        roles = [role for role in _LENGTHS if role in plan.columns]
        # A column called surface may be a travel time, and then checks nothing.
        if "own_surface" in roles and not units.length(self._unit("own_surface")):
            roles.remove("own_surface")
        self._factors = {role: self._factor(role) for role in roles}
        if group.spec.reversed:
            self._factors["bed" if "bed" in roles else "thickness"] *= -1
        self._error = np.nan
        if isinstance(group.spec.error, int | float):
            self._error = group.spec.error * self._factor("error")
        self._shift = _bed_shift(table, group, datums, notes)
        self._spikes, self._bed_spikes = Spikes(section), Spikes(section, (*DOUBTFUL, 0.0))
        self._positions, self._odd_flags = PositionChecks(table, group, self._placer, grid), 0

    def _unit(self, role: str) -> str:
        """An error or a surface with no unit of its own shares that of the values."""
        plan, spec = self._table.plan, self._group.spec
        if role in ("error", "own_surface"):
            values = "thickness" if "thickness" in plan.columns else "bed"
            return plan.units.get(role) or self._unit(values)
        in_crs = crs.vertical(spec.crs).unit or self._table.vertical.unit
        unit = spec.units or plan.units.get(role) or in_crs
        if not unit and crs.is_in_feet(self._placer.system):
            self._notes.refuse(f"{self._group.section} {IN_FEET}")
        return unit or "m"

    def _factor(self, role: str) -> float:
        path, section, text = self._table.path, self._group.section, self._unit(role)
        for unit in (self._table.plan.units.get(role, ""), text):
            if is_time(unit):
                raise BedresError(
                    f"{path}: {unit!r} is not a known unit of length, but a time. {TRAVEL_TIME}."
                )
        factor = units.length(text)
        if factor is None:
            remedy = f'set units = "..." to whichever it is of {units.LENGTHS}'
            if role == "error":
                remedy = "set error to a column of lengths, or to a number"
            raise BedresError(
                f"{path}: {text!r} is not a known unit of length. Check that the {role} is the "
                f"column meant. Under {section}, {remedy}."
            )
        if factor != 1:
            self._notes.say(f"{section} {role} from {text}: multiplied by {factor:g}")
        return factor

    def _length(self, role: str, stored: np.ndarray) -> np.ndarray:
        nodata = self._group.spec.nodata
        values = unpack(np.asarray(stored, float), [] if nodata is None else [nodata])
        if role == "bed":
            self._bed_spikes.watch(values)
        elif role == "thickness":
            self._spikes.watch(values[values > 0])
        return values * self._factors[role]

    def clean(self, batch: ColumnChunk) -> np.ndarray:
        x, y = self._placer.place(batch)
        values = defaultdict(lambda: np.full(len(x), np.nan), batch)
        values |= {role: self._length(role, batch[role]) for role in self._factors}
        rows = np.zeros(len(x), ROW)
        rows["x"], rows["y"], rows["thickness"] = x, y, values["thickness"]
        rows["error"] = np.where(values["error"] > 0, values["error"], self._error)
        rows["bed"] = rows["surface"] = np.nan
        if self._shift is not None:
            rows["shift"] = self._shift
            _fill_beds(rows, values, self._table.plan.columns.keys())
        if "own_surface" in self._factors:
            rows["surface"] = np.where(
                np.isnan(rows["bed"]), values["own_surface"], rows["surface"]
            )
        rows["horizon"] = batch.get("horizon", 0)
        # Two digits are all that a date is sure to have kept, and few soundings predate 1950.
        rows["year"] = np.nan_to_num(1950 + (values["date"] - 50) % 100)
        wheres, anys = (
            [batch[r] for r in batch if r.startswith(kind)] for kind in ("where", "any")
        )
        placed = np.isfinite(x) & np.isfinite(y)
        on_grid = inside(*self._grid.locate(x, y), self._grid.shape)
        self._positions.watch(batch, placed, on_grid)
        if placed.any():
            self._group.corners += [(end(x[placed]), end(y[placed])) for end in (np.min, np.max)]
        kept = self._group.passing(
            {
                "that where does not choose": ~np.all([np.ones(len(x)), *wheres], axis=0),
                horizons.OTHER: ~np.any(anys or [np.ones(len(x))], axis=0),
                "that did not reach the bed": (values["to_bed"] == 1)
                & (not self._group.spec.at_least),
                "with a missing or impossible position": ~placed,
                "with a missing value": np.isnan(rows["bed"]) & np.isnan(rows["thickness"]),
                OFF_GRID: ~on_grid,
                "flagged as bad": values["flag"] == products.BAD,
                # A 0 is counted later, once it is known whether it lies on the ice.
                NOT_POSITIVE: rows["thickness"] < 0,
            }
        )
        self._odd_flags += int(np.count_nonzero(values["flag"][kept] == products.NOT_UNDERSTOOD))
        return rows[kept]

    def of_the_bed(self, rows: np.ndarray) -> np.ndarray:
        """Return those of all the file's rows that are of the bed, and not of another horizon."""
        plan, where = self._table.plan, f"{self._group.section} {self._table.path.name}"
        if plan.horizons and "horizon" in plan.columns:
            codes = plan.horizons.of_the_bed(plan.horizon, where, self._notes)
            if codes is not None:
                rows = rows[self._group.passing({horizons.OTHER: ~np.isin(rows["horizon"], codes)})]
        if not self._group.spec.at_least:
            sounded = rows[rows["thickness"] != 0]
            horizons.check_one_depth(sounded, self._group.spec, where, self._notes)
        return rows

    def report(self) -> None:
        self._positions.report(self._notes)
        for spikes in (self._spikes, self._bed_spikes):
            spikes.report(self._notes, self._group.spec.nodata)
        if self._odd_flags:
            self._notes.refuse(
                f"{self._table.path.name}: {self._odd_flags:,} rows have a flag that is not "
                'understood. List the flags of good rows, as in where = { flag = ["", "partial"] }.'
            )


def _fill_beds(rows: np.ndarray, values: Mapping[str, np.ndarray], roles: Collection[str]) -> None:
    """Take each row's own bed, or else derive one from elevations that bear checking."""
    bed, thickness, top = values["bed"], values["thickness"], values["top"]
    if "top" in roles:
        derived = top - (values["depth"] if "depth" in roles else thickness)
        misfit = np.abs(top - values["air"] - derived - thickness)
        dated = np.isfinite(values["top_date"])
        doubt = np.select(
            [
                np.isnan(derived) | (top == 0),
                dated & (values["top_date"] != values["date"]),
                misfit > _SLACK + _SLACK_SHARE * thickness,
            ],
            [groups.NO_ELEVATION, groups.OTHER_YEAR, groups.DISAGREEING],
        )
        rows["doubt"] = np.where(np.isnan(bed), doubt, 0)
        rows["derived"] = np.isnan(bed) & (doubt == 0)
        bed = np.where(rows["derived"], derived, bed)
    rows["bed"] = bed
    surface = np.where(np.isnan(values["surface"]), top - values["air"], values["surface"])
    rows["surface"] = np.where(np.isnan(thickness), surface, bed + thickness)


def _bed_shift(table: Table, group: Group, datums: Datums, notes: Notes) -> int | None:
    """Return the geoid heights to add to the file's beds, or None if it has no usable ones."""
    plan, section = table.plan, group.section
    if not plan.columns.keys() & {"bed", "top"}:
        return None
    worded = datum_in_prose(plan.description)
    declared = crs.vertical(group.spec.crs).datum or table.vertical.datum or worded
    stated = group.spec.datum or (None if declared == UNKNOWN else declared)
    datum = stated or (plan.product.datum if plan.product else None)
    if datum is None or (stated == "geoid" and datums.region == UNKNOWN):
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
    notes.refuse(
        f"{section} {cause}. To use its bed, {remedy}. To use its thickness, which is off by any "
        'thinning since the survey, name only that, with thickness = "...".'
    )
    return None
