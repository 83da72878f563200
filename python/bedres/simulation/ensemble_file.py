"""Writes an ensemble: as one NetCDF cube, or as a folder with a bed for each member."""

from __future__ import annotations

import csv
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bedres.errors import BedresError, first_line
from bedres.files import chunks, netcdf
from bedres.files.text import open_text
from bedres.grids.grid import Grid
from bedres.output import bed_file
from bedres.output.bed_file import Attributes, Blocks
from bedres.runtime.outputs import Kind
from bedres.simulation import volumes

FORMAT_VERSION = 1
RECORD = "ensemble.json"
VOLUMES = "volumes.csv"
GLACIERS = "glaciers.csv"
PICTURE = "ensemble.png"
FOLDER = Kind(marker=RECORD, parts=("bed_[0-9][0-9][0-9]*[0-9].nc", GLACIERS))
_CUBE_VARIABLES = ("bed", "thickness")
_COLUMNS = [f"{name}_km3" for name in volumes.TITLES]

# Gives a member's blocks. Once they have been read, its row of the volumes is filled in.
MemberBlocks = Callable[[int], Blocks]


def check_name(path: Path, layout: str) -> None:
    bed_file.check_layout(layout)
    if bed_file.is_geotiff(path):
        raise BedresError(f"{path}: an ensemble is NetCDF. Name the output .nc, or name a folder.")
    if bed_file.is_netcdf(path) and layout != "bedmachine":
        raise BedresError(
            f"{path}: PISM and IGM read one bed a file. Name a folder for the {layout} layout."
        )


def variables(path: Path, layout: str) -> int:
    """Return how many variables each member has."""
    return len(_CUBE_VARIABLES if bed_file.is_netcdf(path) else bed_file.variables(layout))


def member_name(number: int) -> str:
    return f"bed_{number:04d}.nc"


def write_cube(
    path: Path,
    grid: Grid,
    blocks: MemberBlocks,
    totals: np.ndarray,
    tags: Attributes,
) -> None:
    with netcdf.create(path, grid, "An ensemble of beds") as file:
        file.createDimension("realization", len(totals))
        netcdf.add_realization(file, ("realization",))[:] = np.arange(len(totals))
        for name in _CUBE_VARIABLES:
            attributes = bed_file.METRES[name] | {"units": "m"}
            netcdf.add_field(file, name, attributes, stacked=("realization",))
    with chunks.ChunkFile(path) as cube:
        for member in range(len(totals)):
            for window, layers in blocks(member):
                fields = {name: layers[name] for name in _CUBE_VARIABLES}
                cube.store(chunks.pack_block(grid, window, fields), (member,))
    with netcdf.open_file(path, "a") as file:
        for (name, title), values in zip(volumes.TITLES.items(), totals.T, strict=True):
            variable = file.createVariable(name, "f8", ("realization",))
            variable.setncatts(
                {"long_name": f"{title.lower()} of the grounded ice", "units": "km3"}
            )
            variable[:] = values
        netcdf.set_attributes(file, _record(tags, totals))


def write_folder(
    folder: Path,
    grid: Grid,
    blocks: MemberBlocks,
    totals: np.ndarray,
    tags: Attributes,
    layout: str,
) -> None:
    folder.mkdir()
    for member, row in enumerate(totals):

        def own(row: np.ndarray = row) -> Attributes:
            sums = dict(zip(_COLUMNS, row.tolist(), strict=True))
            return {"bedres_bed_version": bed_file.FORMAT_VERSION, **tags, **sums}

        path = folder / member_name(member)
        packed = (bed_file.pack(grid, layout, *block) for block in blocks(member))
        bed_file.write_netcdf(path, grid, packed, layout, own, realization=member)
    with (folder / VOLUMES).open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["realization", *_COLUMNS])
        table.writerows([member, *row] for member, row in enumerate(totals.tolist()))
    (folder / RECORD).write_text(json.dumps(_record(tags, totals), indent=1))


def _record(tags: Attributes, totals: np.ndarray) -> Attributes:
    version: Attributes = {"bedres_ensemble_version": FORMAT_VERSION, "count": len(totals)}
    return version | tags | volumes.summary(totals)


def made_by(path: Path) -> str | None:
    """Return the digest of the run that wrote an ensemble, if it is one."""
    if not path.is_dir():
        return bed_file.made_by(path)
    try:
        return str(json.loads((path / RECORD).read_bytes())["run"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def read_volumes(path: Path) -> np.ndarray:
    """Return the (member, kind) volumes that an ensemble stores."""
    try:
        if path.is_dir():
            with open_text(path / VOLUMES) as table:
                return np.array(
                    [[float(row[n]) for n in _COLUMNS] for row in csv.DictReader(table)]
                )
        with netcdf.open_file(path) as file:
            return np.column_stack([np.asarray(file[name][:]) for name in volumes.TITLES])
    except (OSError, LookupError, TypeError, ValueError) as error:
        raise BedresError(
            f"{path}: its volumes cannot be read ({first_line(error)}). It was changed after it "
            "was written. Draw it again with --overwrite."
        ) from None
