"""The picks that training may learn from: those in the train core of its split, and no others."""

from __future__ import annotations

from bedres.errors import BedresError
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks, Region
from bedres.region.splits import Split
from bedres.runtime.workers import in_parallel

PATCH = 256  # cells a side

FEWEST_CELLS = 10  # of picks
_ALIKE = 0.01  # m


class TooFewPicks(BedresError):
    """There are too few to validate by."""


def in_train_core(region: Region, split: Split) -> Picks:
    picks = region.picks()
    return picks[split.trains(*region.grid.locate(picks.x, picks.y))]


def training_picks(region: Region, split: Split) -> LocatedPicks:
    return LocatedPicks.locate(region, in_train_core(region, split), in_parallel)


def training_cells(region: Region, split: Split) -> tuple[LocatedPicks, LocatedPicks]:
    """Return the training picks and their means by cell, or refuse too few."""
    radar = training_picks(region, split)
    cells = radar.per_cell()
    require_enough(region, split, cells)
    return radar, cells


def require_varied(region: Region, picks: Picks) -> None:
    """Refuse a survey of one thickness, which validation would find perfect."""
    if len(picks) < FEWEST_CELLS or picks.thickness.max() - picks.thickness.min() > _ALIKE:
        return
    if len(LocatedPicks.placed(region.grid, picks).per_cell()) >= FEWEST_CELLS:
        raise BedresError(
            f"{region.path}: all {len(picks):,} picks have the same thickness, "
            f"{picks.thickness[0]:.1f} m, and no bed is like that. Under [[picks]], name the "
            'column of the thickness with thickness = "...", and prepare the region again.'
        )


def require_enough(region: Region, split: Split, cells: LocatedPicks) -> None:
    if not len(cells) and not len(region.picks()):
        raise TooFewPicks(
            f"{region.path}: has no picks, so there is nothing to learn from or to test by. Add "
            "[[picks]] to its manifest, or use `bedres train` with the default preset and no split."
        )
    if len(cells) < FEWEST_CELLS:
        where = "" if split.kind == "none" else f" in the train core of the {split.kind} split"
        raise TooFewPicks(
            f"{region.path}: only {len(cells)} cells hold a pick{where}, and training needs "
            f"{FEWEST_CELLS}. Add picks, or use a finer grid or another split."
        )
