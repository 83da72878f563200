"""Fits the trend models, then the CNN beside them, and cross-validates the map."""

from __future__ import annotations

from dataclasses import replace

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.training import train_cnn
from bedres.learning.checkpoint import SavedWork
from bedres.learning.training_set import (
    FEWEST_CELLS,
    TooFewPicks,
    TrainingSet,
    training_cells,
    training_picks,
)
from bedres.methods.gaps.calibration import GapCalibration
from bedres.methods.gaps.cnn_task import CnnTask, cnn_share
from bedres.methods.gaps.cross_validation import CrossValidation
from bedres.methods.gaps.fit import fit_trend_models, gap_pools
from bedres.methods.gaps.local_regression import Lattice
from bedres.methods.gaps.map_validation import MapValidation
from bedres.methods.gaps.training_data import TrainingData, build_training_data
from bedres.methods.gaps.trend_models import SURFACE, build_trend_models
from bedres.methods.gaps.untested import untested_model
from bedres.methods.gaps.working_grid import WorkingRegion, merged_cells, unit_length
from bedres.model.record import Model, Trained
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Region
from bedres.region.splits import Split
from bedres.runtime.memory import release_memory
from bedres.runtime.ranks import Ranks
from bedres.settings import Settings, load


def working_data(region: Region, settings: Settings, split: Split) -> TrainingData:
    """Return the training picks on the working grid."""
    length, picks = unit_length(region, training_cells(region, split)[1]), region.picks()
    picks = picks[split.trains(*region.grid.locate(picks.x, picks.y))]
    while True:
        view = WorkingRegion(region, length, picks, merged_cells(length, region.grid.spacing))
        # A survey that is no wider than a few lengths needs finer cells, to have any folds.
        if view.merged == 1 or len(LocatedPicks.locate(view, picks).per_cell()) >= FEWEST_CELLS:
            return build_training_data(view, settings, view.split(split), length)
        length /= 2


def training_set_in_cells(region: Region, settings: Settings, split: Split) -> TrainingSet:
    """The baselines stay on the user's grid, and take its cell for their unit of length."""
    training_cells(region, split)
    return build_training_data(region, settings, split, region.grid.spacing).training_set


def train_in_gaps(
    region: Region, settings: Settings, split: Split, ranks: Ranks, saved: SavedWork
) -> Trained | None:
    try:
        picks = working_data(region, settings, split)
    except TooFewPicks:
        if split.kind != "none":
            raise
        return _untested(region, settings, split) if ranks.leads else None
    picks.training_set.announce()
    release_memory()
    lattice, pools = Lattice.around(picks), gap_pools(picks)
    trend_models = ranks.share(fit_trend_models(picks, lattice, pools))
    release_memory()
    folds = CrossValidation(picks, trend_models, lattice)
    task = CnnTask(picks, trend_models[SURFACE], lattice, pools)
    training_set = replace(picks.training_set, settings=_budget(picks))
    del pools
    release_memory()
    network, history = train_cnn(training_set, task, folds.monitor, ranks, saved)
    if not ranks.leads:
        return None
    del task, training_set
    release_memory()
    validation = MapValidation(folds, network)
    calibration, outliers = validation.calibration(), validation.outliers()
    network.trend_models.update(folds.distilled)
    features = picks.training_set.features
    return Trained(features, network, network.fold_models, history, calibration, outliers)


def _untested(region: Region, settings: Settings, split: Split) -> Trained:
    length = unit_length(region, training_picks(region, split).per_cell())
    view = WorkingRegion(region, length, region.picks(), merged_cells(length, region.grid.spacing))
    return untested_model(view, settings, view.split(split))


def _budget(picks: TrainingData) -> Settings:
    """A CNN that gets only a share of its weight gets that of the epochs, unless they are set."""
    settings = picks.training_set.settings
    is_usual = settings.train.shrink and settings.train.epochs == load().train.epochs
    epochs = max(round(settings.train.epochs * cnn_share(picks.soundings)), 1)
    return settings.override({"train.epochs": epochs}) if is_usual else settings


def networks(model: Model[GapCalibration]) -> FoldNetworks:
    """The CNN has its fold models. The MLPs belong to the distilled trend models."""
    features, chosen, count = model.features, model.settings.model, model.fold_models
    network = FoldNetworks.reading(features, chosen, count, mlp_width=0)
    scale, nodes = model.calibration.scale, len(model.calibration.lattice.nodes)
    network.trend_models.update(
        build_trend_models(
            features.shared, features.standardised, chosen.fine_channels, 1, scale, nodes
        )
    )
    return network


def ignored(settings: Settings) -> dict[str, str]:
    return {
        "features.fourier_bands": "the gaps stack has no Fourier coordinates",
        "loss.prior_slope_percentile": "with the gaps stack, the pull is the same on any slope",
    }
