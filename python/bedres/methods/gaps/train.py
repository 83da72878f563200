"""Fits the trend models, then the CNN on top of them, and cross-validates the map."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

from bedres.learning.fold_networks import FoldNetworks
from bedres.learning.loop import fit
from bedres.learning.model import Model
from bedres.methods.gaps.calibration import GapCalibration
from bedres.methods.gaps.cross_validation import CrossValidation
from bedres.methods.gaps.fit import fit_trend_models
from bedres.methods.gaps.map_validation import MapValidation
from bedres.methods.gaps.training_data import build_training_data
from bedres.methods.gaps.trend_models import SURFACE, build_trend_models
from bedres.methods.gaps.trends import first_guess
from bedres.methods.method import Trained
from bedres.region.reader import Region
from bedres.region.splits import Split
from bedres.runtime.ranks import Ranks
from bedres.settings import Settings


def train_in_gaps(
    region: Region, settings: Settings, split: Split, ranks: Ranks, checkpoint: Path
) -> Trained | None:
    picks = build_training_data(region, settings, split)
    picks.training_set.announce()
    trend_models = ranks.share(fit_trend_models(picks))
    folds = CrossValidation(picks, trend_models)
    guess = partial(first_guess, trend_models[SURFACE])
    training_set = replace(picks.training_set, first_guess=guess)
    network, history = fit(training_set, ranks, checkpoint, folds.monitor)
    if not ranks.leads:
        return None
    validation = MapValidation(folds, network)
    calibration, outliers = validation.calibration(), validation.outliers().rows(region)
    network.trend_models.update(trend_models)
    return Trained(training_set, network, history, calibration, outliers)


def networks(model: Model[GapCalibration]) -> FoldNetworks:
    """The MLPs belong to the trend models, so none stands beside the CNN."""
    features, chosen, count = model.features, model.settings.model, model.fold_models
    network = FoldNetworks(features.shared, chosen, count, mlp_width=0)
    scale, width = model.calibration.scale, chosen.fine_channels
    network.trend_models.update(
        build_trend_models(features.shared, features.standardised, width, count, scale)
    )
    return network
