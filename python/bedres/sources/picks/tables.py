"""Opens a file of picks, whatever its format, as batches of columns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grid import Grid
from bedres.sources import crs
from bedres.sources.files import format_of
from bedres.sources.manifest import FieldSpec, PicksSpec
from bedres.sources.notes import Notes
from bedres.sources.picks import binary
from bedres.sources.picks.columns import Plan, Unmatched, plan_columns
from bedres.sources.picks.delimited import BATCH, read_text
from bedres.sources.picks.numbers import NumberReader
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.hdf import Container
from bedres.sources.rasters.library import Library
from bedres.sources.rasters.resample import footprint

Batch = dict[str, np.ndarray]


@dataclass(frozen=True)
class Table:
    """Batches are keyed by role. `crs` is the manifest's, or else the file's."""

    plan: Plan
    batches: Iterator[Batch]
    crs: CRS | None = None


def open_table(
    path: Path,
    spec: PicksSpec,
    section: str,
    grid: Grid,
    library: Library,
    notes: Notes,
    *,
    projected: bool,
) -> Table:
    """`projected` tells that x and y have a CRS even if the manifest gives none."""
    kind = format_of(path)
    if kind == "gdal" or (kind == "netcdf" and _is_gridded(library.container(path), spec)):
        return _cells(path, spec, section, grid, library, notes)
    stated = crs.stated(spec.crs, f"{path}: {section}") if spec.crs else None
    projected = stated.is_projected if stated else projected
    try:
        if kind == "text":
            given = [c for c in (spec.x, spec.y, spec.thickness, spec.bed) if c is not None]
            numbered = [column for column in given if isinstance(column, int)]
            numbered = numbered if len(given) == len(numbered) > 2 else []
            return Table(
                *read_text(
                    path, lambda h: plan_columns(h, spec, section, projected), numbered, notes
                ),
                stated,
            )
        if kind == "netcdf":
            columns = binary.netcdf(library.container(path))
        elif kind == "vector":
            columns = binary.vector(path, spec, section)
        else:
            columns = binary.parquet(path, spec) if kind == "parquet" else binary.matlab(path)
        plan = plan_columns(columns.names, spec, section, projected or columns.crs is not None)
    except Unmatched as error:
        raise BedresError(f"{path}: {error}.") from None
    names = {role: columns.names[index] for role, index in plan.columns.items()}
    plan.units |= {
        role: columns.units[name] for role, name in names.items() if name in columns.units
    }
    return Table(plan, _as_numbers(path, columns, names), stated or columns.crs)


def _as_numbers(path: Path, columns: binary.Columns, names: dict[str, str]) -> Iterator[Batch]:
    numbers, done = NumberReader(path), 0
    for arrays in columns.read(list(dict.fromkeys(names.values()))):
        if len({len(array) for array in arrays.values()}) > 1:
            sizes = ", ".join(f"{name} {len(array):,}" for name, array in arrays.items())
            raise BedresError(f"{path}: its columns differ in length ({sizes}). Export it again.")
        size = len(arrays[names["x"]])
        for name, array in arrays.items():
            if array.dtype.kind not in "fiub":
                cells = ["" if cell is None else str(cell) for cell in array]
                arrays[name] = numbers.read([cells], range(done + 1, done + size + 1))[0]
        done += size
        for start in range(0, size, BATCH):
            yield {role: arrays[name][start : start + BATCH] for role, name in names.items()}


def _is_gridded(file: Container, spec: PicksSpec) -> bool:
    name = spec.bed or spec.thickness or spec.variable
    named = [file.variables[key] for key in file.matching(str(name))]
    return any(sum(size > 1 for size in v.shape) > 1 for v in named or file.variables.values())


def _cells(
    path: Path, spec: PicksSpec, section: str, grid: Grid, library: Library, notes: Notes
) -> Table:
    """Make a pick at the centre of each cell that has a value."""
    role, source = ("bed", spec.bed) if spec.bed else ("thickness", spec.thickness or spec.variable)
    if isinstance(spec.x, int) or isinstance(spec.y, int):
        raise BedresError(
            f"{path}: is a grid, so x and y under {section} must be names. Remove them."
        )
    keys: dict[str, Any] = spec.model_dump(include={"crs", "band", "nodata", "x", "y"})
    keys["band" if isinstance(source, int) else "variable"] = source
    # A variable called "thickness" is as likely a model as a survey, so no usual name is tried.
    quantity = replace(QUANTITIES["thickness"], names="")
    raster = library.raster(path, FieldSpec(path=path.name, **keys), section, quantity)
    needed = footprint(raster, grid)
    notes.say(f"{section} each cell of {raster.name} that has a value is a pick of the {role}")

    def batches() -> Iterator[Batch]:
        for window in (raster.window if needed.empty else needed).blocks(1024):
            values = raster.read(window)
            rows, cols = np.nonzero(np.isfinite(values) & ~(raster.zero_is_fill & (values == 0)))
            x, y = raster.layout.coordinates(rows + window.top, cols + window.left)
            yield {"x": x, "y": y, role: values[rows, cols]}

    plan = Plan({"x": 0, "y": 1, role: 2}, {role: raster.units})
    return Table(plan, batches(), raster.layout.crs)
