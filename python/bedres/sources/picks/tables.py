"""Opens a file of picks, whatever its format, as batches of columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grids.grid import Grid
from bedres.sources import crs
from bedres.sources.crs import Vertical
from bedres.sources.datum import as_text
from bedres.sources.formats.archives import scratch_for, unpacked
from bedres.sources.formats.kinds import SUFFIXES, format_of, reading
from bedres.sources.formats.vectors import which_layer
from bedres.sources.manifest.schema import FieldSpec, PicksSpec
from bedres.sources.notes import Notes
from bedres.sources.picks import binary
from bedres.sources.picks.columns import Plan, Unmatched, plan_columns
from bedres.sources.picks.delimited import read_text
from bedres.sources.picks.groups import Group
from bedres.sources.picks.numbers import NumberReader
from bedres.sources.picks.rows import BATCH
from bedres.sources.picks.workbook import sheets_as_text
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.hdf import Container
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.rasters.overlap import footprint

ColumnChunk = dict[str, np.ndarray]

_IN_ARCHIVES = (
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".xyz", ".xlsx", ".mat", ".nc", ".parquet"),
    *(suffix for suffix in SUFFIXES["vector"] if suffix != ".json"),
)
_SMALL_TABLE = 0.1  # share of an archive; a larger table may be another survey


class NotPicks(BedresError):
    """A table lacks the columns of picks."""


@dataclass(frozen=True)
class Table:
    """Batches are keyed by role.

    `crs` is the manifest's, or else the file's. `vertical` is what the file's says of the bed.
    """

    path: Path
    plan: Plan
    batches: Iterator[ColumnChunk]
    crs: CRS | None
    vertical: Vertical = field(default_factory=Vertical)


def read_tables(
    path: Path, group: Group, grid: Grid | None, notes: Notes, use: Callable[[Table], None]
) -> None:
    """Call `use` on a file's table, or on each that an archive holds, while it is open.

    Of a grid of picks, only what `grid` needs is read.
    """
    with unpacked(path, _IN_ARCHIVES) as members:
        if len(members) > 1 and (named := [one for one in members if one.stem == group.spec.layer]):
            spec = group.spec.model_copy(update={"layer": None})
            members, group = named, replace(group, spec=spec)
        others: dict[Path, NotPicks] = {}
        for member in members:
            try:
                with reading(member), RasterOpener(notes) as opener:
                    use(_open(member, group, grid, opener, notes))
            except NotPicks as error:
                others[member] = error
        sizes = {member: member.stat().st_size for member in members}
        if len(others) == len(members):
            raise others[max(others, key=sizes.__getitem__)]
    for member in others:
        line = f"{group.section} {member.name} in {path.name} lacks the columns of picks"
        is_prose = member.stem.lower().startswith(("readme", "licen"))
        if is_prose or sizes[member] < _SMALL_TABLE * sum(sizes.values()):
            notes.say(f"{line}, and was passed over")
        else:
            notes.refuse(f'{line}. Give each table a [[picks]] of its own, with layer = "NAME".')


def _open(path: Path, group: Group, grid: Grid | None, opener: RasterOpener, notes: Notes) -> Table:
    kind, spec, section = format_of(path), group.spec, group.section
    if kind == "archive":
        raise BedresError(f"{path}: is an archive within an archive. Unpack it.")
    if kind == "gdal" or (kind == "netcdf" and _is_gridded(opener.container(path), spec)):
        return _cells(path, group, grid, opener, notes)
    if kind == "workbook":
        return _sheet(path, group, opener.enter_context(scratch_for(path)), notes)
    if group.spec.layer and kind != "vector":
        # A table has no layers but its horizons.
        group = replace(group, spec=spec.model_copy(update={"horizon": spec.horizon or spec.layer}))
    if kind == "text":
        return _text(path, group, notes)
    if kind == "netcdf":
        columns = binary.netcdf(opener.container(path))
    elif kind == "matlab":
        columns = binary.matlab(path, spec, section)
        if isinstance(spec.x, int):
            group = replace(group, spec=spec.model_copy(update={"variable": None}))
    else:
        columns = binary.features(path, spec, section)
    system = _stated_crs(path, group) or columns.crs
    try:
        plan = _planner(group, system, placed=columns.placed)(columns.names)
    except Unmatched as error:
        hint = ', or export it as CSV. For the height of 3D points, write bed = "z"'
        raise NotPicks(f"{path}: {error}{hint if kind == 'vector' else ''}.") from None
    names = {role: columns.names[index] for role, index in plan.columns.items()}
    plan.units |= {role: columns.units[n] for role, n in names.items() if n in columns.units}
    value = names.get("bed") or names["thickness"]
    plan.description += "\n" + columns.descriptions.get(value, "")
    batches = _as_numbers(path, columns, names, NumberReader(path, plan.words), notes)
    return Table(path, plan, batches, system, columns.verticals.get(value, Vertical()))


def _stated_crs(path: Path, group: Group) -> CRS | None:
    return crs.stated(group.spec.crs, f"{path}: {group.section}") if group.spec.crs else None


def _planner(
    group: Group, system: CRS | None, *, placed: bool = False
) -> Callable[[list[str]], Plan]:
    known = system or group.usual_crs
    projected = placed or bool(known and known.is_projected)
    return partial(plan_columns, spec=group.spec, section=group.section, projected=projected)


def _text(path: Path, group: Group, notes: Notes) -> Table:
    system = _stated_crs(path, group)
    try:
        plan, batches = read_text(path, _planner(group, system), _numbered(group.spec), notes)
    except Unmatched as error:
        raise NotPicks(f"{path}: {error}.") from None
    return Table(path, plan, batches, system)


def _sheet(path: Path, group: Group, folder: Path, notes: Notes) -> Table:
    """Open the one sheet that has the columns of picks."""
    tables, errors = [], {}
    for sheet in sheets_as_text(path, group.spec.layer, group.section, folder):
        try:
            tables.append(_text(sheet, group, notes))
        except NotPicks as error:
            errors[sheet.stat().st_size] = error
    if not tables:
        raise errors[max(errors)]
    if len(tables) > 1:
        raise which_layer(path, [table.path.name for table in tables], group.section)
    return tables[0]


def _numbered(spec: PicksSpec) -> list[int]:
    """Return the manifest's columns if it gives them all by number, so that no header is needed."""
    given = [column for column in (spec.x, spec.y, spec.thickness, spec.bed) if column]
    numbers = [column for column in given if isinstance(column, int)]
    return numbers if len(given) == len(numbers) > 2 and spec.x else []


def _as_numbers(
    path: Path, columns: binary.Columns, names: dict[str, str], numbers: NumberReader, notes: Notes
) -> Iterator[ColumnChunk]:
    done = 0
    for arrays in columns.read(list(dict.fromkeys(names.values()))):
        size = len(arrays[names["x"]])
        if {len(array) for array in arrays.values()} != {size}:
            sizes = ", ".join(f"{name} {len(array):,}" for name, array in arrays.items())
            raise BedresError(f"{path}: its columns differ in length ({sizes}). Export it again.")
        for start in range(0, size, BATCH):
            batch = {role: arrays[name][start : start + BATCH] for role, name in names.items()}
            texts = {
                role: ["" if cell is None else str(cell) for cell in array]
                for role, array in batch.items()
                if array.dtype.kind not in "fiub" or role in numbers.words
            }
            count = len(batch["x"])
            yield batch | numbers.read(texts, range(done + 1, done + count + 1))
            done += count
    numbers.report(notes)


def _is_gridded(file: Container, spec: PicksSpec) -> bool:
    name = spec.bed or spec.thickness or spec.variable
    named = [file.variables[key] for key in file.matching(str(name))]
    return any(sum(size > 1 for size in v.shape) > 1 for v in named or file.variables.values())


def _cells(
    path: Path, group: Group, grid: Grid | None, opener: RasterOpener, notes: Notes
) -> Table:
    """Make a pick at the centre of each cell that has a value."""
    spec, section = group.spec, group.section
    role, source = ("bed", spec.bed) if spec.bed else ("thickness", spec.thickness or spec.variable)
    if isinstance(spec.x, int) or isinstance(spec.y, int) or spec.where:
        raise BedresError(
            f"{path}: is a grid, so it has no columns. Remove x and y or where from {section}."
        )
    keys = spec.model_dump(include={"crs", "band", "nodata", "x", "y"})
    keys["band" if isinstance(source, int) else "variable"] = source
    # A variable called "thickness" is as likely a model as a survey, so no usual name is tried.
    quantity = replace(QUANTITIES["thickness"], names="")
    raster = opener.raster(path, FieldSpec(path=path.name, **keys), section, quantity)
    rasters = {role: raster}
    if isinstance(spec.error, str):
        keys |= {"variable": spec.error, "band": None}
        rasters["error"] = opener.raster(path, FieldSpec(path=path.name, **keys), section, quantity)
        if rasters["error"].name == raster.name or rasters["error"].window != raster.window:
            raise BedresError(
                f"{path}: has no grid {spec.error!r} beside {raster.name}. Under {section}, set "
                "error to one, or to a number."
            )
    needed = footprint(raster, grid) if grid else raster.window
    notes.say(f"{section} each cell of {raster.name} that has a value is a pick of the {role}")

    def batches() -> Iterator[ColumnChunk]:
        for window in (raster.window if needed.empty else needed).blocks(1024):
            values = {name: own.read_strictly(window) for name, own in rasters.items()}
            rows, cols = np.nonzero(np.isfinite(values[role]))
            x, y = raster.layout.coordinates(rows + window.top, cols + window.left)
            yield {"x": x, "y": y} | {name: array[rows, cols] for name, array in values.items()}

    plan = Plan(
        {name: index for index, name in enumerate(["x", "y", *rasters])},
        {name: own.units for name, own in rasters.items()},
        description=as_text(raster.attributes) + as_text(raster.file_attributes),
    )
    return Table(path, plan, batches(), raster.layout.crs, raster.vertical)
