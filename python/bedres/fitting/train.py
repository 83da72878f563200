"""Trains the default method: the trend models, then the CNN beside them, and then their errors."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from bedres.fitting.analogues import fit_analogues
from bedres.fitting.cnn.task import CnnTask, cnn_share
from bedres.fitting.cnn.training import train_cnn
from bedres.fitting.cross_validation import CrossValidation
from bedres.fitting.in_gaps import fit_trend_models, gap_pools, lattice_around
from bedres.fitting.levels import unit_length
from bedres.fitting.map_validation import validated, whole_survey
from bedres.fitting.notes import describe
from bedres.fitting.training_data import TrainingData, build_training_data
from bedres.fitting.untested import untested_model
from bedres.learning.checkpoint import SavedWork
from bedres.learning.training_picks import FEWEST_CELLS, in_train_core, require_enough
from bedres.model.record import Trained
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region
from bedres.region.splits import Split
from bedres.runtime.console import log
from bedres.runtime.memory import release_memory
from bedres.runtime.ranks import Ranks
from bedres.stages.learned import Learned
from bedres.stages.settings import DefaultSettings
from bedres.stages.trend.features import FINEST
from bedres.stages.trend.trend_model import SURFACE
from bedres.stages.working_grid import WorkingRegion


def train_in_gaps(
    region: Region, settings: DefaultSettings, split: Split, ranks: Ranks, saved: SavedWork
) -> Trained | None:
    """Return the trained model on the leading rank, and None on the others."""
    working, has_enough = working_region(region, settings, split)
    if not has_enough:
        return untested_model(working, settings, working.split(split)) if ranks.leads else None
    picks = build_training_data(working, settings, working.split(split), working.length)
    log.info("Learning from %s cells of picks.", f"{len(picks.every_cell):,}")
    log.debug("Each has %d features.", picks.features.standardised)
    picks = replace(picks, settings=_budget(picks))
    release_memory()
    lattice, pools = lattice_around(picks), gap_pools(picks)
    trend_models = fit_trend_models(picks, lattice, pools)
    trend_models[SURFACE].analogues = fit_analogues(trend_models[SURFACE], picks)
    trend_models = ranks.share(trend_models)
    release_memory()
    cross = CrossValidation(picks, trend_models, lattice)
    task = CnnTask(picks, trend_models[SURFACE], lattice, pools)
    del pools
    release_memory()
    network, history = train_cnn(task, cross.monitor, ranks, saved)
    if not ranks.leads:
        return None
    del task
    release_memory()

    cnn, features = cross.cnn_at_picks(network), picks.features
    kriging = settings.override({"predict.condition": True})
    learned = Learned(working, kriging, features, network, trend_models, cross.calibrate(cnn))
    with TemporaryDirectory(dir=saved.checkpoint.parent) as scratch:
        calibration = validated(cross, learned, cnn, Path(scratch))
    survey, suspects = whole_survey(picks, replace(learned, trend_models=cross.distilled), cnn)
    calibration = replace(calibration, whole_survey=survey)
    network.trend_models.update(cross.distilled)
    describe(features, calibration, suspects)
    return Trained(features, network, network.fold_models, history, calibration, suspects)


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


def _budget(picks: TrainingData) -> DefaultSettings:
    """A CNN that gets only a share of its weight gets that of the epochs, unless they are set."""
    settings = picks.settings
    if not (settings.train.shrink and settings.train.fewer_epochs):
        return settings
    epochs = max(round(settings.train.epochs * cnn_share(picks.soundings)), 1)
    return settings.override({"train.epochs": epochs})
