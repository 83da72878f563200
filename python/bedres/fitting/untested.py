"""The model of a region with too few picks for cross-validation: none, or a handful.

It is the model of any other region, fitted in the same way if there is a pick. But nothing
validates it, so it has no CNN, and its errors have their default size.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bedres.fitting.errors import UNTESTED_FACTOR
from bedres.fitting.notes import describe
from bedres.fitting.training_data import TrainingData, build_training_data
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Window
from bedres.grids.physics import rms
from bedres.learning.standardising import Standardiser
from bedres.model.record import Trained
from bedres.region.picks import LocatedPicks
from bedres.region.splits import Split
from bedres.stages.calibration import Calibration, Shrinkage
from bedres.stages.conditioning.error_model import ErrorModel, Reach
from bedres.stages.conditioning.prior_update import PriorAtPicks
from bedres.stages.lengths import PROVINCE, SQUARE
from bedres.stages.settings import DefaultSettings
from bedres.stages.trend.features import unfitted_features
from bedres.stages.trend.local_terms import Lattice
from bedres.stages.trend.transform import SqrtTransform
from bedres.stages.trend.trend_model import SURFACE, build_trend_models, stored_weights
from bedres.stages.working_grid import WorkingRegion


def untested_model(view: WorkingRegion, settings: DefaultSettings, split: Split) -> Trained:
    cells, lattice = (
        LocatedPicks.locate(view, view.picks()).per_cell(),
        Lattice(PROVINCE * view.length),
    )
    if len(cells):
        # It imports PyTorch.
        from bedres.fitting.in_gaps import fit_trend_models, gap_pools, lattice_around

        picks = _one_fold(build_training_data(view, settings, split, view.length))
        features, transform, soundings = picks.features, picks.transform, picks.soundings
        lattice = lattice_around(picks)
        trend_models = fit_trend_models(picks, lattice, gap_pools(picks))
    else:
        features, transform, soundings = _named_features(view), SqrtTransform(), 0.0
        trend_models = build_trend_models(features, settings.model.fine_channels, 1, transform, 0)
    # Next to nothing is learned from the features, so no value of one is unfamiliar.
    count = len(features.names)
    features = replace(features, low=(-1e9,) * count, high=(1e9,) * count)

    error, prior = ErrorModel(SmoothField(UNTESTED_FACTOR), 0.0), None
    if view.has_prior:
        # With no slope of d on g to test it by, the prior counts as informed.
        misfit = rms(cells.residual) if len(cells) else 0.0
        prior = PriorAtPicks(misfit, SmoothField(0.0), slope=0.0, scatter=1e-6)
    calibration = Calibration(
        method="gaps",
        spacing=view.grid.spacing,
        transform=transform,
        lattice=lattice,
        trend_models={
            name: Shrinkage(mlp=float(name == SURFACE), cnn=0.0, kriging=1.0, error=error)
            for name in trend_models
        },
        prior=prior,
        reach=Reach(tested=0.0, side=SQUARE, soundings=soundings, squares=1),
        untested_ice=1.0,
        without_prior=0.0,
    )
    describe(features, calibration, suspects=[])
    return Trained(features, stored_weights(trend_models), 1, [], calibration, [])


def _one_fold(picks: TrainingData) -> TrainingData:
    """Return the data for a single fold model, which sees every pick."""
    settings = picks.settings.override({"train.ensemble": False})
    return replace(picks, settings=settings, every_fold=np.ones_like(picks.every_fold))


def _named_features(view: WorkingRegion) -> Standardiser:
    features = unfitted_features(view, view.length)
    names = [name for name, _ in features.raw(view, Window(0, 0, 1, 1))]
    zeros = np.zeros((len(names), 1), np.float32)
    return features.fitted(names, zeros)
