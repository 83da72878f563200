"""A [[picks]] section, its files, and the tally of what became of their rows."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grids.grid import Grid
from bedres.sources import crs
from bedres.sources.manifest.locations import find
from bedres.sources.manifest.schema import PicksSpec
from bedres.sources.notes import listing

OFF_GRID = "outside the grid"
NOT_POSITIVE = "with zero or negative thickness"

# Why a row's thickness is used although its product gives beds. A row holds one's index.
DOUBTS = (
    "",
    "whose elevation is 0 or missing",
    "whose elevation is of another year",
    "whose bed, thickness and surface cannot agree",
)
NO_ELEVATION = 1
OTHER_YEAR = 2
DISAGREEING = 3

# `shift` geoid heights are to be added to `bed` and `surface`, the survey's own. `file` numbers the
# tables as they are read. Any of the heights may be NaN, and an unknown year is 0.
ROW = np.dtype(
    [
        *((name, "f8") for name in ("x", "y", "thickness", "bed", "error")),
        ("surface", "f4"),
        ("file", "u4"),
        ("horizon", "u2"),
        ("shift", "i1"),
        ("derived", "?"),
        ("doubt", "u1"),
        ("year", "u2"),
    ]
)


@dataclass
class Group:
    """`usual_crs` serves x and y that have no other. It `may_miss_grid` if the user chose a part.

    Reading fills in the `rows` on the grid, the count of those `dropped` by cause, the `corners` of
    each batch, the names of its `files` by number, whether its beds' datum had to be assumed, and
    whether it is of a known product.
    """

    section: str
    spec: PicksSpec
    paths: list[Path]
    usual_crs: CRS | None = None
    may_miss_grid: bool = False
    rows: list[np.ndarray] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    corners: list[tuple[float, float]] = field(default_factory=list)
    files: dict[int, str] = field(default_factory=dict)
    datum_assumed: bool = False
    is_product: bool = False

    def __str__(self) -> str:
        more = len(self.paths) - 1
        return self.paths[0].name + (f" and {more:,} more" if more else "")

    def passing(self, failures: dict[str, np.ndarray]) -> np.ndarray:
        """Return the rows that fail nothing, and count each other under its first failure."""
        kept = np.ones(len(next(iter(failures.values()))), bool)
        for cause, failed in failures.items():
            self.dropped[cause] += int(np.count_nonzero(kept & failed))
            kept &= ~failed
        return kept


def find_picks(specs: list[PicksSpec], manifest: Path, *, bounded: bool = False) -> list[Group]:
    """Return the sections that name files."""
    groups = []
    for number, spec in enumerate(specs, 1):
        if spec.origin:
            continue
        section = "[[picks]]" + (f" number {number}" if len(specs) > 1 else "")
        groups.append(Group(section, spec, find(spec, manifest, section), None, bounded))
    return groups


def causes(dropped: Counter[str]) -> str:
    return listing(f"{count:,} {cause}" for cause, count in dropped.most_common() if count)


def no_picks(groups: list[Group], grid: Grid) -> BedresError:
    dropped: Counter[str] = sum((group.dropped for group in groups), Counter())
    files = listing((group.paths[0] for group in groups), 3, width=500)
    if not dropped:
        return BedresError(f"{files}: there are no usable picks, as there are no rows. Add some.")
    if dropped[OFF_GRID] and all("missing" in cause for cause in dropped.keys() - {OFF_GRID}):
        x, y = np.transpose([corner for group in groups for corner in group.corners])
        return BedresError(
            f"{files}: no usable picks overlap the grid. {crs.extents(x, y, grid)}. "
            "Check crs, x and y under [[picks]]."
        )
    remedy = "Check the columns, where, units and datum under [[picks]], and ice under [mask]"
    if dropped.most_common(1)[0][0] == NOT_POSITIVE:
        remedy += (
            ". If depths are written as negative numbers, set reversed = true to change their sign"
        )
    return BedresError(f"{files}: there are no usable picks. Dropped: {causes(dropped)}. {remedy}.")
