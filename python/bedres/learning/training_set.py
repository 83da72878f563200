"""What training learns about a region before it starts: picks, folds and statistics.

This is the one place where picks enter training, and only those in the train core do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.learning.standardising import Standardiser
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Region
from bedres.region.splits import Split
from bedres.runtime.console import log
from bedres.runtime.workers import two_at_a_time
from bedres.settings import Settings

PATCH = 256  # cells a side

FEWEST_CELLS = 10  # of picks


class TooFewPicks(BedresError):
    """There are too few to validate by."""


@dataclass(frozen=True)
class TrainingSet:
    """The default method's training picks, as their means by cell.

    Each of `cells` has a validation `fold` and `block`. `studied` are the patches on which
    validation runs, `sampled` indexes the cells in them, and `table` (cell, channel) holds the
    features there.
    """

    region: Region
    settings: Settings
    split: Split
    cells: LocatedPicks
    fold: np.ndarray
    block: np.ndarray
    studied: list[Window]
    sampled: np.ndarray
    table: np.ndarray
    features: Standardiser

    @property
    def fold_models(self) -> int:
        """Fold model m learns from every fold but fold m."""
        return self.settings.train.folds if self.settings.train.ensemble else 1

    def announce(self) -> None:
        log.info(
            "%d cells of training picks; %d features.", len(self.cells), self.features.standardised
        )


def training_picks(region: Region, split: Split) -> LocatedPicks:
    picks = region.picks()
    picks = picks[split.trains(*region.grid.locate(picks.x, picks.y))]
    return LocatedPicks.locate(region, picks, two_at_a_time)


def training_cells(region: Region, split: Split) -> tuple[LocatedPicks, LocatedPicks]:
    """Return the training picks and their means by cell, or refuse too few."""
    radar = training_picks(region, split)
    if not len(radar) and not len(region.picks()):
        raise TooFewPicks(
            f"{region.path}: has no picks, so there is nothing to learn from or to test by. Add "
            "[[picks]] to its manifest, or use `bedres train` with the default preset and no split."
        )
    cells = radar.per_cell()
    if len(cells) < FEWEST_CELLS:
        where = "" if split.kind == "none" else f" in the train core of the {split.kind} split"
        raise TooFewPicks(
            f"{region.path}: only {len(cells)} cells hold a pick{where}, and training needs "
            f"{FEWEST_CELLS}. Add picks, or use a finer grid or another split."
        )
    return radar, cells
