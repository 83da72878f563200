"""Opens a file of picks, whatever its format, as batches of columns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grid import Grid
from bedres.sources import crs
from bedres.sources.formats import format_of
from bedres.sources.manifest import FieldSpec, PicksSpec
from bedres.sources.notes import Notes
from bedres.sources.picks import binary
from bedres.sources.picks.columns import Plan, Unmatched, plan_columns
from bedres.sources.picks.delimited import read_text
from bedres.sources.picks.groups import Group
from bedres.sources.picks.numbers import NumberReader
from bedres.sources.picks.rows import BATCH
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.hdf import Container
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.rasters.overlap import footprint

ColumnChunk = dict[str, np.ndarray]


@dataclass(frozen=True)
class Table:
    """Batches are keyed by role. `crs` is the manifest's, or else the file's."""

    path: Path
    plan: Plan
    batches: Iterator[ColumnChunk]
    crs: CRS | None


def open_table(path: Path, group: Group, grid: Grid, opener: RasterOpener, notes: Notes) -> Table:
    kind, spec = format_of(path), group.spec
    if kind == "gdal" or (kind == "netcdf" and _is_gridded(opener.container(path), spec)):
        return _cells(path, group, grid, opener, notes)
    system = crs.stated(spec.crs, f"{path}: {group.section}") if spec.crs else None
    columns = None
    if kind == "netcdf":
        columns = binary.netcdf(opener.container(path))
    elif kind == "vector":
        columns = binary.vector(path, spec, group.section)
    elif kind != "text":
        columns = binary.parquet(path, spec) if kind == "parquet" else binary.matlab(path)
    system = system or (columns.crs if columns else None)
    known = system or group.usual_crs
    projected = bool(known and known.is_projected)
    planner = partial(plan_columns, spec=spec, section=group.section, projected=projected)
    try:
        if columns is None:
            return Table(path, *read_text(path, planner, _numbered(spec), notes), system)
        plan = planner(columns.names)
    except Unmatched as error:
        raise BedresError(f"{path}: {error}.") from None
    names = {role: columns.names[index] for role, index in plan.columns.items()}
    plan.units |= {role: columns.units[n] for role, n in names.items() if n in columns.units}
    return Table(path, plan, _as_numbers(path, columns, names, notes), system)


def _numbered(spec: PicksSpec) -> list[int]:
    """Return the manifest's columns if it gives them all by number, so that no header is needed."""
    given = [column for column in (spec.x, spec.y, spec.thickness, spec.bed) if column]
    numbers = [column for column in given if isinstance(column, int)]
    return numbers if len(given) == len(numbers) > 2 else []


def _as_numbers(
    path: Path, columns: binary.Columns, names: dict[str, str], notes: Notes
) -> Iterator[ColumnChunk]:
    numbers, done = NumberReader(path), 0
    for arrays in columns.read(list(dict.fromkeys(names.values()))):
        if len({len(array) for array in arrays.values()}) > 1:
            sizes = ", ".join(f"{name} {len(array):,}" for name, array in arrays.items())
            raise BedresError(f"{path}: its columns differ in length ({sizes}). Export it again.")
        size = len(arrays[names["x"]])
        texts = {
            name: ["" if cell is None else str(cell) for cell in array]
            for name, array in arrays.items()
            if array.dtype.kind not in "fiub"
        }
        arrays |= numbers.read(texts, range(done + 1, done + size + 1))
        done += size
        for start in range(0, size, BATCH):
            yield {role: arrays[name][start : start + BATCH] for role, name in names.items()}
    numbers.report(notes)


def _is_gridded(file: Container, spec: PicksSpec) -> bool:
    name = spec.bed or spec.thickness or spec.variable
    named = [file.variables[key] for key in file.matching(str(name))]
    return any(sum(size > 1 for size in v.shape) > 1 for v in named or file.variables.values())


def _cells(path: Path, group: Group, grid: Grid, opener: RasterOpener, notes: Notes) -> Table:
    """Make a pick at the centre of each cell that has a value."""
    spec, section = group.spec, group.section
    role, source = ("bed", spec.bed) if spec.bed else ("thickness", spec.thickness or spec.variable)
    if isinstance(spec.x, int) or isinstance(spec.y, int):
        raise BedresError(
            f"{path}: is a grid, so it has no columns. Remove x and y from {section}."
        )
    keys = spec.model_dump(include={"crs", "band", "nodata", "x", "y"})
    keys["band" if isinstance(source, int) else "variable"] = source
    # A variable called "thickness" is as likely a model as a survey, so no usual name is tried.
    quantity = replace(QUANTITIES["thickness"], names="")
    raster = opener.raster(path, FieldSpec(path=path.name, **keys), section, quantity)
    needed = footprint(raster, grid)
    notes.say(f"{section} each cell of {raster.name} that has a value is a pick of the {role}")

    def batches() -> Iterator[ColumnChunk]:
        for window in (raster.window if needed.empty else needed).blocks(1024):
            values = raster.read_strictly(window)
            rows, cols = np.nonzero(np.isfinite(values))
            x, y = raster.layout.coordinates(rows + window.top, cols + window.left)
            yield {"x": x, "y": y, role: values[rows, cols]}

    plan = Plan({"x": 0, "y": 1, role: 2}, {role: raster.units})
    return Table(path, plan, batches(), raster.layout.crs)
