"""Reads every file of picks, and keeps the usable rows that lie on the grid."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.grid import Grid
from bedres.runtime.console import progress
from bedres.sources.datum import Datums
from bedres.sources.formats import reading
from bedres.sources.notes import Notes
from bedres.sources.picks.cleaner import Cleaner
from bedres.sources.picks.groups import Group, no_picks
from bedres.sources.picks.tables import open_table
from bedres.sources.rasters.opener import RasterOpener

MOST_PICKS = 500_000_000


def gather(groups: list[Group], grid: Grid, datums: Datums, notes: Notes) -> None:
    """Fill in each group's rows."""
    files, total = [(group, path) for group in groups for path in group.paths], 0
    with progress("Picks", len(files)) as advance:
        for group, path in files:
            for rows in _read(path, group, grid, datums, notes):
                group.rows.append(rows)
                if (total := total + len(rows)) > MOST_PICKS:
                    raise BedresError(
                        f"{path}: the grid has more than the limit of {MOST_PICKS:,} picks. "
                        "Thin them, or narrow bounds under [grid]."
                    )
            advance()
    if groups and not total:
        raise no_picks(groups, grid)


def _read(
    path: Path, group: Group, grid: Grid, datums: Datums, notes: Notes
) -> Iterator[np.ndarray]:
    with reading(path), RasterOpener(notes) as opener:
        table = open_table(path, group, grid, opener, notes)
        cleaner = Cleaner(table, group, grid, datums, notes)
        yield from map(cleaner.clean, table.batches)
        cleaner.report()
