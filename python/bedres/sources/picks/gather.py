"""Reads every file of picks, and keeps the usable rows that lie on the grid."""

from __future__ import annotations

from functools import partial
from itertools import count

from bedres.errors import BedresError
from bedres.grid import Grid
from bedres.runtime.console import progress
from bedres.sources.datum import Datums
from bedres.sources.notes import Notes
from bedres.sources.picks.cleaner import Cleaner
from bedres.sources.picks.groups import Group, no_picks
from bedres.sources.picks.tables import Table, read_tables

MOST_PICKS = 500_000_000


def gather(groups: list[Group], grid: Grid, datums: Datums, notes: Notes) -> None:
    """Fill in each group's rows."""
    total, numbers = 0, count()

    def keep(group: Group, table: Table) -> None:
        nonlocal total
        cleaner, number = Cleaner(table, group, grid, datums, notes), next(numbers)
        for rows in map(cleaner.clean, table.batches):
            rows["file"] = number
            group.rows.append(rows)
            total += len(rows)
            if total > MOST_PICKS:
                raise BedresError(
                    f"{table.path}: the grid has more than the limit of {MOST_PICKS:,} picks. "
                    "Thin them, or narrow bounds under [grid]."
                )
        cleaner.report()
        group.files[number] = table.path.name

    files = [(group, path) for group in groups for path in group.paths]
    with progress("Picks", len(files)) as advance:
        for group, path in files:
            read_tables(path, group, grid, notes, partial(keep, group))
            advance()
    if groups and not total:
        raise no_picks(groups, grid)
