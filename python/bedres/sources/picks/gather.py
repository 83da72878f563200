"""Reads every file of picks, and keeps the usable rows that lie on the grid."""

from __future__ import annotations

from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grids.grid import Grid
from bedres.kernels.kdtree import KDTree
from bedres.region.region import Picks, Region
from bedres.runtime.console import progress
from bedres.sources.datum import Datums
from bedres.sources.manifest.schema import PicksManifest, PicksSpec, load
from bedres.sources.notes import Notes
from bedres.sources.picks.cleaner import Cleaner
from bedres.sources.picks.groups import ROW, Group, find_picks, no_picks
from bedres.sources.picks.on_ice import keep_on_ice
from bedres.sources.picks.report import check_size
from bedres.sources.picks.tables import Table, read_tables

MOST_PICKS = 500_000_000


def gather(groups: list[Group], grid: Grid, datums: Datums, notes: Notes) -> None:
    """Fill in each group's rows."""
    total, numbers = 0, count()

    def keep(group: Group, table: Table) -> None:
        nonlocal total
        cleaner, number = Cleaner(table, group, grid, datums, notes), next(numbers)
        parts = [np.empty(0, ROW)]
        for rows in map(cleaner.clean, table.batches):
            rows["file"] = number
            parts.append(rows)
            total += len(rows)
            if total > MOST_PICKS:
                raise BedresError(
                    f"{table.path}: the grid has more than the limit of {MOST_PICKS:,} picks. "
                    "Thin them, or narrow bounds under [grid]."
                )
        cleaner.report()
        group.rows.append(cleaner.of_the_bed(np.concatenate(parts)))
        group.files[number] = table.path.name

    files = [(group, path) for group in groups for path in group.paths]
    with progress("Picks", len(files)) as advance:
        for group, path in files:
            read_tables(path, group, grid, notes, partial(keep, group))
            advance()
    if groups and not total:
        raise no_picks(groups, grid)


def read_picks(path: Path | str, region: Region) -> Picks:
    """Read a known product, a table with usual column names, or a TOML file of [[picks]].

    A table's x and y are taken in the region's CRS, and its bed on the region's datum.
    """
    path, notes = Path(path), Notes()
    if not path.is_file():
        raise BedresError(f"{path}: no such file. Name a file of picks, or a TOML with [[picks]].")
    if path.suffix.lower() == ".toml":
        groups = find_picks(load(path, PicksManifest).picks, path)
    else:
        groups = [Group("[[picks]]", PicksSpec(path=path.name), [path], CRS(region.grid.crs))]
    datums = Datums(region.datum, region.datum, "geoid" in region.fields)
    fields = [name for name in region.fields if name != "prior" or region.has_prior]
    with notes.refusing(path):
        gather(groups, region.grid, datums, notes)
        picks, _ = keep_on_ice(
            groups, region.grid, region.read, fields, notes, datums, prior_is_bed=region.has_prior
        )
        if not region.has_prior and len(own := region.picks()):
            nearest = KDTree(np.c_[own.x, own.y]).query(np.c_[picks.x, picks.y], 1)[1][:, 0]
            check_size(groups[0], picks.thickness, own.thickness[nearest], np.zeros(1), notes)
    return picks
