"""Trains a model that can be validated: the trend models, the CNN beside them, then the errors."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from bedres.fitting.analogues import fit_analogues
from bedres.fitting.cnn.distillation import LEAST_ICE, distilled_cnn
from bedres.fitting.cnn.mapping import as_cnn
from bedres.fitting.cnn.task import CnnTask, cnn_share
from bedres.fitting.cnn.training import train_cnn
from bedres.fitting.cross_validation import CrossValidation
from bedres.fitting.in_gaps import fit_trend_models, gap_pools, lattice_around
from bedres.fitting.map_validation import validated, whole_survey
from bedres.fitting.notes import describe
from bedres.fitting.training_data import TrainingData, build_training_data
from bedres.learning.checkpoint import weights_of
from bedres.learning.saved_work import SavedWork
from bedres.model.record import Trained
from bedres.region.splits import Split
from bedres.runtime.console import log
from bedres.runtime.memory import release_memory
from bedres.runtime.ranks import Ranks
from bedres.stages.learned import Learned
from bedres.stages.settings import DefaultSettings
from bedres.stages.trend.trend_model import SURFACE, stored_weights
from bedres.stages.working_grid import WorkingRegion


def validated_model(
    working: WorkingRegion, settings: DefaultSettings, split: Split, ranks: Ranks, saved: SavedWork
) -> Trained | None:
    """Return the trained model on the leading rank, and None on the others."""
    log.debug("The CNN learns on the device %s.", ranks.device)
    picks = build_training_data(working, settings, split, working.length)
    log.info("Learning from %s cells of picks.", f"{len(picks.every_cell):,}")
    log.debug("Each has %d features.", picks.features.standardised)
    picks = replace(picks, settings=_budget(picks))
    release_memory()
    lattice, pools = lattice_around(picks), gap_pools(picks)
    trend_models = fit_trend_models(picks, lattice, pools)
    analogues = fit_analogues(trend_models[SURFACE], picks)
    trend_models[SURFACE] = replace(trend_models[SURFACE], analogues=analogues)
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
    learned = Learned(
        working, kriging, features, as_cnn(network, picks), trend_models, cross.calibrate(cnn)
    )
    with TemporaryDirectory(dir=saved.checkpoint.parent) as scratch:
        calibration = validated(cross, learned, cnn, Path(scratch))
    release_memory()
    survey, suspects = whole_survey(picks, replace(learned, trend_models=cross.distilled), cnn)
    calibration = replace(calibration, whole_survey=survey)
    weights = weights_of(network)
    if learned.uses_cnn and working.flux.cells.sum() >= LEAST_ICE:
        weights = distilled_cnn(weights, picks)
    weights |= stored_weights(cross.distilled)
    describe(features, calibration, suspects)
    return Trained(features, weights, network.fold_models, history, calibration, suspects)


def _budget(picks: TrainingData) -> DefaultSettings:
    """A CNN that gets only a share of its weight gets that of the epochs, unless they are set."""
    settings = picks.settings
    if not (settings.train.shrink and settings.train.fewer_epochs):
        return settings
    epochs = max(round(settings.train.epochs * cnn_share(picks.soundings)), 1)
    return settings.override({"train.epochs": epochs})
