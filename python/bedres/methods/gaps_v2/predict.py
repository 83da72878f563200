"""The map of the default method over a whole region, block by block."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import read_cells
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Window
from bedres.mapping.mass_conservation import MassScheme
from bedres.mapping.passes import Kriged, warn_if_unfamiliar
from bedres.methods.gaps_v2.calibration import GapCalibration
from bedres.methods.gaps_v2.regression_kriging import RegressionKriging
from bedres.methods.gaps_v2.trend_models import PRIOR, build_trend_models
from bedres.methods.gaps_v2.trends import TrendModels, Trends, trend_models_of
from bedres.model.model_map import ModelMap
from bedres.model.record import Model
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Region
from bedres.runtime.console import warn

_OUTLIERS_SHOWN = 5
_OUTLIER = "{thickness:.0f} m where {expected:.0f} m was expected, at x {x:.0f}, y {y:.0f}"


class GapMap(ModelMap[GapCalibration, Trends]):
    network: FoldNetworks
    layers = Trends
    mass = MassScheme(robust=True)

    @property
    def foreign(self) -> bool:
        return self.region.fingerprint != self.model.region

    @cached_property
    def models(self) -> TrendModels:
        return _trend_models(self.model, self.network, self.region)

    def _trend(self, block: Window) -> Trends:
        settings, ice = self.model.settings, self.region.read("mask", block) > 0
        reading = read_cells(
            self.network,
            self.model.features,
            self.region,
            block,
            ice,
            settings,
            with_cnn=self.models.uses_cnn,
            tta=settings.predict.tta,
        )
        return self.models.trends_over(reading, self.region.grid, block, ice)

    def _take_picks(self, cells: LocatedPicks, trends: Trends) -> None:
        grid = self.region.grid
        known = np.isfinite(np.sum(trends, axis=0))
        cells, check = cells[known], self.models.calibration.prior
        seen = SmoothField(0.0)
        if check is not None and PRIOR in self.models.trend_models:
            seen = check.seen_share(grid, cells)
        neighbours = self.model.settings.predict.neighbours
        self.cells = cells
        self.kriging = RegressionKriging(
            self.models,
            self.region,
            cells,
            trends.select(known),
            neighbours,
            seen,
            foreign=self.foreign,
        )

    def _condition(self, block: Window) -> Kriged:
        return self.kriging.draw(block, self.trends.read(self.kriging.context(block)))

    def prior_rmse(self) -> float:
        check = self.model.calibration.prior
        return check.rmse if check and self.region.has_prior else 0.0

    def report(self) -> None:
        if self.region.has_prior and PRIOR not in self.models.trend_models:
            warn("The model was trained without a prior, so the prior does not shape this bed.")
        name = list(self.models.trend_models)[-1]
        warn_if_unfamiliar(self.trends.read(block).of(name)[2] for block in self.trends.blocks)
        # `train` has listed those of its own region.
        if self.foreign and (rows := self.kriging.outliers.rows(self.region)):
            wildest = "; ".join(_OUTLIER.format(**row) for row in rows[:_OUTLIERS_SHOWN])
            warn("%d cell(s) of picks are outliers, and hardly count: %s.", len(rows), wildest)


def _trend_models(
    model: Model[GapCalibration], network: FoldNetworks, region: Region
) -> TrendModels:
    """Leave out the prior model without a prior, and in another CRS what varies by place."""
    trend_models = {
        name: one
        for name, one in trend_models_of(network).items()
        if name != PRIOR or region.has_prior
    }
    calibration = model.calibration
    calibrations = dict(calibration.trend_models)
    for name, found in calibrations.items():
        if region.grid.crs != model.grid.crs:
            mlp, factor = (SmoothField(one.usual) for one in (found.mlp, found.variance_factor))
            calibrations[name] = replace(found, mlp=mlp, variance_factor=factor)
    return TrendModels(
        trend_models,
        model.features,
        replace(calibration, trend_models=calibrations),
        model.settings.train.shrink,
    )


def networks(model: Model[GapCalibration]) -> FoldNetworks:
    """The MLPs belong to the trend models, so none stands beside the CNN."""
    features, chosen, count = model.features, model.settings.model, model.fold_models
    network = FoldNetworks(features.shared, chosen, count, mlp_width=0)
    scale, width = model.calibration.scale, chosen.fine_channels
    network.trend_models.update(
        build_trend_models(features.shared, features.standardised, width, count, scale)
    )
    return network
