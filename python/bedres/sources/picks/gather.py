"""Reads every file of picks, and keeps the usable rows that lie on the grid."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pyproj import CRS

from bedres.console import progress
from bedres.errors import BedresError
from bedres.grid import Grid
from bedres.sources import crs, units
from bedres.sources.datum import UNKNOWN, Datums
from bedres.sources.files import find, reading
from bedres.sources.manifest import PicksSpec
from bedres.sources.notes import Notes, listing
from bedres.sources.picks.columns import Plan
from bedres.sources.picks.tables import Table, open_table
from bedres.sources.rasters.layouts import inside, spread
from bedres.sources.rasters.library import Library
from bedres.sources.rasters.raster import unpack

MOST_PICKS = 500_000_000
OFF_GRID = "outside the grid"
NOT_POSITIVE = "with zero or negative thickness"

# `height` is a thickness, or where `is_bed` an elevation to which `shift` geoid heights are added.
ROW = np.dtype([("x", "f8"), ("y", "f8"), ("height", "f8"), ("is_bed", "?"), ("shift", "i1")])


@dataclass(frozen=True)
class Group:
    """A [[picks]] section and its files. `usual_crs` serves x and y that have no other."""

    section: str
    spec: PicksSpec
    paths: list[Path]
    usual_crs: str | None = None

    def __str__(self) -> str:
        more = len(self.paths) - 1
        return self.paths[0].name + (f" and {more:,} more" if more else "")


@dataclass
class Gathered:
    """A group's rows on the grid, why the others were dropped, and the extent of them all."""

    group: Group
    datums: Datums
    rows: list[np.ndarray] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    corners: list[tuple[float, float]] = field(default_factory=list)
    datum_given: bool = True


def find_picks(specs: list[PicksSpec], manifest: Path) -> list[Group]:
    groups = []
    for number, spec in enumerate(specs, 1):
        section = "[[picks]]" + (f" number {number}" if len(specs) > 1 else "")
        groups.append(Group(section, spec, find(spec, manifest, section)))
    return groups


def gather(groups: list[Group], grid: Grid, datums: Datums, notes: Notes) -> list[Gathered]:
    results, total = [Gathered(group, datums) for group in groups], 0
    with progress("Picks", sum(len(group.paths) for group in groups)) as advance:
        for result in results:
            group = result.group
            for path in group.paths:
                with reading(path), Library(notes) as library:
                    table = open_table(
                        path,
                        group.spec,
                        group.section,
                        grid,
                        library,
                        notes,
                        projected=bool(group.usual_crs),
                    )
                    cleaner = _Cleaner(path, table, result, grid, notes)
                    for batch in table.batches:
                        result.rows.append(cleaner.clean(batch))
                        total += len(result.rows[-1])
                        if total > MOST_PICKS:
                            raise BedresError(
                                f"{path}: the grid has more than the limit of {MOST_PICKS:,} picks. "
                                "Thin them, or narrow bounds under [grid]."
                            )
                advance()
    if not total:
        raise no_picks(results, grid)
    return results


def causes(dropped: Counter[str]) -> str:
    return listing(f"{count:,} {cause}" for cause, count in dropped.most_common() if count)


def no_picks(results: list[Gathered], grid: Grid) -> BedresError:
    dropped: Counter[str] = sum((result.dropped for result in results), Counter())
    files = listing((result.group.paths[0] for result in results), 3, width=500)
    corners = np.array([corner for result in results for corner in result.corners])
    if not dropped:
        return BedresError(f"{files}: there are no usable picks, as there are no rows. Add some.")
    if dropped[OFF_GRID] and not any(len(rows) for result in results for rows in result.rows):
        return BedresError(
            f"{files}: no usable picks overlap the grid. In {crs.label(CRS(grid.crs))} they cover "
            f"{crs.extent(*corners.T)}, and the grid "
            f"{crs.extent(*grid.coordinates(*spread(grid.shape)))}. Check crs, x and y under [[picks]]."
        )
    return BedresError(
        f"{files}: there are no usable picks. Dropped: {causes(dropped)}. Check the columns, units "
        "and datum under [[picks]], and ice under [mask]."
    )


class _Cleaner:
    """Cleans the batches of one file. What becomes of a row depends on that row alone."""

    def __init__(
        self, path: Path, table: Table, result: Gathered, grid: Grid, notes: Notes
    ) -> None:
        self._path, self._plan, self._result, self._grid, self._notes = (
            path,
            table.plan,
            result,
            grid,
            notes,
        )
        self._spec, self._section = result.group.spec, result.group.section
        if product := table.plan.product:
            notes.say(f"{self._section} recognised as {product.name}")
        system = self._system(table)
        self._to_grid = crs.transform(system, CRS(grid.crs))
        if not system.equals(grid.crs):
            notes.say(f"{self._section} projected from {crs.label(system)}")
        self._factors = {role: self._factor(role, system) for role in table.plan.columns}
        self._shift = self._bed_shift(table.plan)

    def _system(self, table: Table) -> CRS:
        where, group = f"{self._path}: {self._section}", self._result.group
        if table.plan.degrees:
            if table.crs and table.crs.is_geographic:
                return table.crs
            if self._spec.crs:
                raise BedresError(f'{where} has longitudes and latitudes. Set crs = "EPSG:4326".')
            return crs.LONLAT
        if system := table.crs or (group.usual_crs and CRS(group.usual_crs)):
            return system
        raise BedresError(
            f"{self._path}: its x and y have no CRS. Under {self._section}, add crs = "
            f'"{crs.label(CRS(self._grid.crs))}" if they share the grid\'s, or else their own.'
        )

    def _factor(self, role: str, system: CRS) -> float:
        text = self._plan.units.get(role, "")
        if role in ("x", "y"):
            metres = units.length(text) if system.is_projected else None
            factor = metres / crs.metres_per_unit(system) if metres else 1.0
        elif role == "flag":
            return 1.0
        else:
            text = self._spec.units or text or "m"
            if (factor := units.length(text) or 0.0) == 0:
                raise BedresError(
                    f"{self._path}: {text!r} is not a known unit of length. Under {self._section}, "
                    'set units = "m", or whichever is true.'
                )
        if factor != 1:
            self._notes.say(f"{self._section} {role} from {text}: multiplied by {factor:g}")
        return factor

    def _bed_shift(self, plan: Plan) -> int | None:
        """Return the geoid heights to add to the file's beds, or None if they cannot be used."""
        if not plan.columns.keys() & {"bed", "top"}:
            return None
        datums, section = self._result.datums, self._section
        datum = self._spec.datum or (plan.product.datum if plan.product else None)
        if datum is None:
            datum, self._result.datum_given = datums.prior, False
            self._notes.say(f"{section} gives no datum: its bed is taken to share the prior's")
        shift = datums.shift(datum)
        if datums.region == UNKNOWN and self._spec.datum == "geoid":
            shift, self._result.datum_given = 0, False
        if shift:
            self._notes.say(f"{section} bed moved from the {datum} to the {datums.region}")
        if shift is not None:
            return shift
        if datums.region == UNKNOWN:
            remedy = (
                f'set datum = "{datum}" under [surface] and [prior] if that is true, or add [geoid]'
            )
        else:
            remedy = 'add [geoid] with path = "..."'
        cause = f"its bed is above the {datum}, and the grids' datum is {datums.region}"
        if "thickness" not in plan.columns:
            raise BedresError(f"{self._path}: {cause}. To compare them, {remedy}.")
        self._notes.warn(
            f"{section} {cause}, so its thickness is used, which is off by any thinning since the "
            f"survey. To use its bed, {remedy}."
        )
        return None

    def clean(self, batch: dict[str, np.ndarray]) -> np.ndarray:
        fills = [] if self._spec.nodata is None else [self._spec.nodata]
        values = {}
        for role, stored in batch.items():
            stored = np.asarray(stored, float)
            if role in ("x", "y"):
                stored = np.where(
                    (np.abs(stored) < 1e9) & ~np.isin(stored, [-9999, *fills]), stored, np.nan
                )
            else:
                stored = unpack(stored, fills)
            values[role] = stored * self._factors[role]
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
            x_known, y_known = x[placed], y[placed]
            self._result.corners += [(x_known.min(), y_known.min()), (x_known.max(), y_known.max())]
        product = self._plan.product
        tests = {
            "with a missing or impossible position": ~placed,
            "with a missing value": np.isnan(rows["height"]),
            OFF_GRID: ~inside(*self._grid.locate(x, y), self._grid.shape),
            "flagged as bad": values.get("flag", nothing) == (product.bad if product else 0),
            NOT_POSITIVE: thickness <= 0,
        }
        return rows[passing(tests, self._result.dropped)]


def passing(tests: dict[str, np.ndarray], dropped: Counter[str]) -> np.ndarray:
    """Return the rows that fail no test, and count each of the others under its first failure."""
    kept = np.ones(len(next(iter(tests.values()))), bool)
    for cause, failed in tests.items():
        dropped[cause] += np.count_nonzero(kept & failed)
        kept &= ~failed
    return kept
