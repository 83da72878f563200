"""What a model has learned, made fit for the region that it is to map."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import isclose
from typing import Any, NamedTuple

from bedres.cnn.inference import Cnn, KernelCnn
from bedres.geostats.kriging import AnisotropicCovariance
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.physics import rms
from bedres.learning.standardising import Standardiser
from bedres.model.record import Weights
from bedres.region.picks import LocatedPicks
from bedres.runtime.ranks import Ranks
from bedres.stages.calibration import Calibration, DefaultModel, Shrinkage
from bedres.stages.conditioning.leakage import seen_share
from bedres.stages.conditioning.prior_marks import sample_ice, stated_at_picks
from bedres.stages.conditioning.prior_update import PriorAtPicks
from bedres.stages.settings import DefaultSettings
from bedres.stages.trend.analogues import Analogues
from bedres.stages.trend.local_terms import Lattice
from bedres.stages.trend.transform import SqrtTransform
from bedres.stages.trend.trend_model import (
    PRIOR,
    SURFACE,
    TrendModel,
    build_trend_models,
    stored_weights,
)
from bedres.stages.working_grid import WorkingRegion


@dataclass(frozen=True)
class Learned:
    """All that the stages know: the `region` on its working grid, and a model that suits it."""

    region: WorkingRegion
    settings: DefaultSettings
    features: Standardiser
    cnn: Cnn | None
    trend_models: Mapping[str, TrendModel]
    calibration: Calibration

    @property
    def cells_a_length(self) -> float:
        return self.features.cells_a_length(self.region.grid)

    @property
    def transform(self) -> SqrtTransform:
        return self.calibration.transform

    @property
    def uses_cnn(self) -> bool:
        return any(self.calibration.trend_models[name].cnn > 0 for name in self.trend_models)

    def covariance(self, name: str) -> AnisotropicCovariance:
        """A prior that the model did not learn with is kriged as the surface model is."""
        trend_model = self.trend_models.get(name, self.trend_models[SURFACE])
        return trend_model.covariance(self.cells_a_length)


class Networks(NamedTuple):
    """What a stored model has in its weights. One that nothing could validate has no `cnn`."""

    cnn: Cnn | None
    trend_models: dict[str, TrendModel]


def networks(model: DefaultModel, weights: Weights, ranks: Ranks) -> Networks:
    """The trend models of the folds are distilled into one, but not in format version 2."""
    features, chosen, calibration = model.features, model.settings.model, model.calibration
    count = model.fold_models if model.upgraded_from == 2 else 1
    nodes = len(calibration.lattice.nodes)
    empty = build_trend_models(features, chosen.fine_channels, count, calibration.transform, nodes)
    analogues = Analogues.zeros(count, features.shared, calibration.analogues)
    empty[SURFACE] = replace(empty[SURFACE], analogues=analogues)
    of_cnn = {name: values for name, values in weights.items() if name.startswith("cnn.")}
    shapes = {name: values.shape for name, values in stored_weights(empty).items()}
    if shapes != {name: weights[name].shape for name in weights.keys() - of_cnn.keys()}:
        raise ValueError("they do not fit the model's trend models")
    trend_models = {name: one.with_weights(weights) for name, one in empty.items()}
    if not of_cnn:
        return Networks(None, trend_models)
    if cnn := KernelCnn.of(of_cnn, features, chosen):
        return Networks(cnn, trend_models)
    # Only a CNN of another kind needs PyTorch.
    from bedres.cnn.tiled import TiledCnn

    return Networks(TiledCnn.stored(model, of_cnn, ranks), trend_models)


def adapted(
    model: DefaultModel, network: Networks, region: WorkingRegion, cells: LocatedPicks
) -> Learned:
    """Fit a stored model to a region, which has these `cells` of picks.

    The CNN reads cells, and needs about the spacing that it learned on. What varies from place to
    place needs the projection that it was fitted in. Whatever cannot serve is left out.
    """
    if not model.grid.shares_projection(region.grid):
        model = _the_same_everywhere(model)
    calibration, without = model.calibration, model.settings.predict.without
    if "cnn" in without or not isclose(region.grid.spacing, calibration.spacing, rel_tol=0.25):
        calibration = _with_weights(calibration, cnn=0.0)
    if "mlp" in without:
        calibration = _with_weights(calibration, mlp=0.0)
    if "analogues" in without:
        calibration = _with_weights(calibration, analogues=0.0)
    if "local terms" in without:
        calibration = replace(calibration, lattice=Lattice(calibration.lattice.step))
    cells_a_length = model.features.cells_a_length(region.grid)
    calibration = _with_prior_of(region, calibration, cells, cells_a_length)
    trend_models = {
        name: replace(one, transform=calibration.transform)
        for name, one in network.trend_models.items()
        if name in calibration.trend_models
    }
    return Learned(region, model.settings, model.features, network.cnn, trend_models, calibration)


def _with_weights(calibration: Calibration, **weights: Any) -> Calibration:
    changed = {name: replace(one, **weights) for name, one in calibration.trend_models.items()}
    return replace(calibration, trend_models=changed)


def _with_prior_of(
    region: WorkingRegion, calibration: Calibration, cells: LocatedPicks, cells_a_length: float
) -> Calibration:
    """Calibrate for the prior that a region has, or lacks.

    A prior that the model did not learn with is judged by the picks at hand.
    """
    surface = calibration.trend_models[SURFACE]
    if not region.has_prior:
        return replace(calibration, trend_models={SURFACE: surface}, prior=None)
    if calibration.prior is not None:
        return calibration
    rmse = rms(cells.residual) if len(cells) else 0.0
    known = PriorAtPicks(rmse, seen_share(region.grid, cells, cells_a_length))
    if len(cells) and "prior_error" in region.fields:
        usual, marks = stated_at_picks(region, cells, sample_ice(region, cells), cells_a_length)
        known = replace(known, usual_error=usual, error_marks_radar=marks)
    kriged = Shrinkage(mlp=0.0, cnn=0.0, kriging=1.0, error=surface.error)
    return replace(calibration, trend_models={SURFACE: surface, PRIOR: kriged}, prior=known)


def _the_same_everywhere(model: DefaultModel) -> DefaultModel:
    """Give all that varies from place to place its usual value, and all ice the largest regime."""
    calibration, prior = model.calibration, model.calibration.prior
    transform = calibration.transform
    calibration = replace(
        calibration,
        transform=replace(transform, mean=transform.mean.flat(), ratio=transform.ratio.flat()),
        lattice=Lattice(calibration.lattice.step),
        prior=prior and replace(prior, seen=prior.seen.flat()),
        trend_models={
            name: replace(
                one,
                mlp=one.mlp.usual if isinstance(one.mlp, SmoothField) else one.mlp,
                error=replace(one.error, factor=one.error.factor.flat()),
            )
            for name, one in calibration.trend_models.items()
        },
    )
    regimes = tuple(replace(one, share=SmoothField(0.0)) for one in model.features.regimes)
    features = replace(model.features, regimes=regimes)
    return replace(model, features=features, calibration=calibration)
