"""The model of a region with too few picks for cross-validation: none, or a handful.

It is the model of any other region, fitted in the same way if there is a pick. But nothing
validates it, so it has no CNN, and its errors have their default size.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from bedres.cnn.fold_networks import FoldNetworks
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Window
from bedres.grids.physics import rms
from bedres.learning.standardising import Standardiser
from bedres.methods.gaps import error_model
from bedres.methods.gaps.calibration import GapCalibration, TrendCalibration
from bedres.methods.gaps.error_model import ErrorScale, Reach
from bedres.methods.gaps.features import STACK
from bedres.methods.gaps.fit import fit_trend_models, gap_pools
from bedres.methods.gaps.lengths import PROVINCE, SQUARE
from bedres.methods.gaps.local_regression import Lattice
from bedres.methods.gaps.prior_update import PriorAtPicks
from bedres.methods.gaps.training_data import TrainingData, build_training_data
from bedres.methods.gaps.transform import SqrtTransform
from bedres.methods.gaps.trend_models import SURFACE, build_trend_models
from bedres.methods.gaps.working_grid import WorkingRegion
from bedres.model.record import Trained
from bedres.region.picks import LocatedPicks
from bedres.region.splits import Split
from bedres.settings import Settings


def untested_model(view: WorkingRegion, settings: Settings, split: Split) -> Trained:
    cells, lattice = (
        LocatedPicks.locate(view, view.picks()).per_cell(),
        Lattice(PROVINCE * view.length),
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.train.seed)
        if len(cells):
            picks = _one_fold(build_training_data(view, settings, split, view.length))
            features, scale, soundings = picks.training_set.features, picks.scale, picks.soundings
            lattice = Lattice.around(picks)
            trend_models = fit_trend_models(picks, lattice, gap_pools(picks))
        else:
            features, scale, soundings = _named_features(view, settings), SqrtTransform(), 0.0
            trend_models = build_trend_models(
                features.shared, features.standardised, settings.model.fine_channels, 1, scale, 0
            )
        network = FoldNetworks.reading(features, settings.model, 1, mlp_width=0)
    network.trend_models.update(trend_models)
    # Next to nothing is learned from the features, so no value of one is unfamiliar.
    count = len(features.names)
    features = replace(features, low=(-1e9,) * count, high=(1e9,) * count)

    error, prior = ErrorScale(SmoothField(error_model.UNTESTED_FACTOR), 0.0), None
    if view.has_prior:
        # With no slope of d on g to test it by, the prior counts as informed.
        misfit = rms(cells.residual) if len(cells) else 0.0
        prior = PriorAtPicks(misfit, SmoothField(0.0), slope=0.0, scatter=1e-6, correlation=0.7)
    calibration = GapCalibration(
        method="gaps",
        spacing=view.grid.spacing,
        scale=scale,
        lattice=lattice,
        trend_models={
            name: TrendCalibration(mlp=float(name == SURFACE), cnn=0.0, kriging=1.0, error=error)
            for name in trend_models
        },
        prior=prior,
        reach=Reach(tested=0.0, side=SQUARE, soundings=soundings, squares=1),
        untested_ice=1.0,
        without_prior=0.0,
    )
    return Trained(features, network, 1, [], calibration, [])


def _one_fold(picks: TrainingData) -> TrainingData:
    """Return the data for a single fold model, which sees every pick."""
    whole = picks.training_set
    settings = whole.settings.override({"train.ensemble": False})
    return replace(
        picks, training_set=replace(whole, settings=settings, fold=np.ones_like(whole.fold))
    )


def _named_features(view: WorkingRegion, settings: Settings) -> Standardiser:
    features = Standardiser.unfitted(STACK, settings.features, view, view.length)
    names = [name for name, _ in features.raw(view, Window(0, 0, 1, 1))]
    zeros = np.zeros((len(names), 1), np.float32)
    return features.fitted(names, zeros)
