"""Trains the default method, as far as the picks allow. Without any, it needs no PyTorch."""

from __future__ import annotations

from bedres.fitting.levels import unit_length
from bedres.fitting.untested import untested_model
from bedres.learning.saved_work import SavedWork
from bedres.learning.training_picks import FEWEST_CELLS, in_train_core, require_enough
from bedres.model.record import Trained
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region
from bedres.region.splits import Split
from bedres.runtime.ranks import Ranks
from bedres.stages.settings import DefaultSettings
from bedres.stages.trend.features import FINEST
from bedres.stages.working_grid import WorkingRegion


def train_default(
    region: Region, settings: DefaultSettings, split: Split, ranks: Ranks, saved: SavedWork
) -> Trained | None:
    """Return the trained model on the leading rank, and None on the others."""
    working, has_enough = working_region(region, settings, split)
    if not has_enough:
        return untested_model(working, settings, working.split(split)) if ranks.leads else None
    # It imports PyTorch.
    from bedres.fitting.validated import validated_model

    return validated_model(working, settings, working.split(split), ranks, saved)


def working_region(
    region: Region, settings: DefaultSettings, split: Split
) -> tuple[WorkingRegion, bool]:
    """Return the region on its working grid, with the training picks alone, and whether those are
    enough to validate by. A split that leaves too few is refused.
    """
    picks = in_train_core(region, split)
    cells = LocatedPicks.placed(region.grid, picks).per_cell()
    if split.kind != "none":
        require_enough(region, split, cells)
    length, has_enough = unit_length(region, cells), len(cells) >= FEWEST_CELLS
    if "physical lengths" in settings.train.without:
        length = 2 * FINEST * region.grid.spacing
    working = WorkingRegion(region, picks, length)
    # A survey that is no wider than a few lengths needs finer cells, to have any folds.
    while (
        has_enough
        and working.merged > 1
        and len(LocatedPicks.placed(working.grid, picks).per_cell()) < FEWEST_CELLS
    ):
        working = WorkingRegion(region, picks, working.length / 2)
    return working, has_enough
