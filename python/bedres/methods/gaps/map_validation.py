"""Validates the finished map of a `gaps` model, mass conservation and all.

Each fold model maps the ice around its own fold without that fold's picks, just as `predict` would.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from bedres.geostats.kriging import ordinary_weights
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Window
from bedres.grids.physics import rms
from bedres.learning.calibration import DistanceBand, Validated
from bedres.learning.fold_networks import FoldNetworks
from bedres.mapping.bed import base_thickness
from bedres.mapping.passes import conserved, conserves_mass
from bedres.methods.gaps.calibration import GapCalibration
from bedres.methods.gaps.cross_validation import CrossValidation
from bedres.methods.gaps.regression_kriging import OutlierPicks, RegressionKriging
from bedres.methods.gaps.rules.errbed import last_factor
from bedres.methods.gaps.trend_models import PRIOR
from bedres.methods.gaps.trends import Reading, TrendModels, Trends, read_cells
from bedres.runtime.workers import two_at_a_time

_MARGIN = 24  # cells around a patch that are mapped with it
_PICK_MARGIN = 160  # cells around a patch from which picks are taken
_BAND_EDGES = (3, 8, 20, 50, 125)  # cells from radar, before they are rounded in metres
_FEWEST_IN_BAND = 15  # cells of picks


class Errors(NamedTuple):
    """At each validated cell of picks: the errors of the map, of the last trend alone, of
    the prior and of ordinary kriging; the map's stated error; the cells to the nearest pick used.
    """

    bed: np.ndarray
    trend: np.ndarray
    prior: np.ndarray
    kriging: np.ndarray
    sigma: np.ndarray
    distance: np.ndarray


class MapValidation:
    def __init__(self, folds: CrossValidation, network: FoldNetworks) -> None:
        self.folds, self.picks, self.network = folds, folds.picks, network
        training_set, cnn = folds.training_set, folds.cnn_at_picks(network)
        calibration = folds.calibrate(cnn)
        self.region, self.settings = training_set.region, training_set.settings
        self.models = TrendModels(
            folds.trend_models, training_set.features, calibration, self.settings.train.shrink
        )
        self.cnn = np.nan_to_num(cnn) / calibration.cnn_scale
        self.seen = SmoothField(0.0)
        if calibration.prior is not None:
            self.seen = calibration.prior.seen_share(self.picks.grid, self.picks.cells)

    def calibration(self) -> GapCalibration:
        """Return the calibration with the map's validated errors, and the factor on its error."""
        found = two_at_a_time(self._validate, self.folds.training_set.studied, "Validating")
        errors = Errors(*np.hstack(list(chain(*found))))
        factor = last_factor(errors.bed, errors.sigma, self.picks.square.max() + 1)
        prior = rms(errors.prior) if PRIOR in self.models.trend_models else None
        validated = Validated(len(errors.bed), prior, rms(errors.trend), rms(errors.bed))
        return replace(
            self.models.calibration,
            factor=factor,
            validated=validated,
            by_distance=self._bands(errors),
        )

    def outliers(self) -> OutlierPicks:
        return self._kriging(self.models, np.arange(len(self.picks.root))).outliers

    def _kriging(self, models: TrendModels, which: np.ndarray) -> RegressionKriging:
        reading = Reading(self.folds.training_set.table[which], self.cnn[:, which])
        trends = models.trends(reading, self.picks.grid, self.picks.points[which])
        cells, neighbours = self.picks.cells[which], self.settings.predict.neighbours
        return RegressionKriging(
            models, self.region, cells, trends, neighbours, self.seen, validation=True
        )

    def _validate(self, patch: Window) -> list[np.ndarray]:
        cells, fold, region = self.picks.cells, self.picks.fold, self.region
        inside = cells.inside(patch)
        inside = inside[(fold[inside] < len(self.folds.features)) & ~self.picks.outlier[inside]]
        if not len(inside):
            return []
        whole = cells.around(inside).grow(_MARGIN).clip(region.grid.window)
        ice = region.read("mask", whole) > 0
        reading = read_cells(
            self.network,
            self.models.features,
            region,
            whole,
            ice,
            self.settings,
            with_cnn=self.models.uses_cnn,
        )
        around, found = cells.inside(patch.grow(_PICK_MARGIN)), []
        for fold_model in np.unique(fold[inside]).tolist():
            held, used = inside[fold[inside] == fold_model], around[fold[around] != fold_model]
            if not len(used):
                used = np.flatnonzero(fold != fold_model)
            models = replace(
                self.models, features=self.folds.features[fold_model], fold_model=fold_model
            )
            kriging, trends = (
                self._kriging(models, used),
                models.trends_over(reading, region.grid, whole, ice),
            )
            window = cells.around(held).grow(_MARGIN).clip(whole)
            kriged = kriging.draw(window, _recut(trends, whole, kriging.context(window)))
            change = kriged.change
            if conserves_mass(region, self.settings):
                change = conserved(kriged, region, window, self.settings, robust=True)
            trend = models.calibration.scale.thickness(trends.of(list(models.trend_models)[-1])[0])
            near = kriging.tree.query(self.picks.points[held], kriging.neighbours)
            plain = ordinary_weights(kriging.points, self.picks.points[held], near)
            measured = cells.thickness[held]
            errors = Errors(
                bed=cells.sample(base_thickness(region, window) + change, window, held) - measured,
                trend=cells.sample(trend, whole, held) - measured,
                prior=-cells.residual[held],
                kriging=plain.apply(kriging.cells.thickness) - measured,
                sigma=cells.sample(kriged.sigma, window, held),
                distance=near.distance,
            )
            found.append(np.array(errors)[:, np.isfinite(errors.bed)])
        return found

    def _bands(self, errors: Errors) -> list[DistanceBand]:
        spacing, bands = self.region.grid.spacing, []
        edges = [0.0, *(float(f"{cells * spacing:.1g}") for cells in _BAND_EDGES), np.inf]
        ice, tested = self.picks.ice_distance * spacing, errors.distance * spacing
        for near, far in pairwise(edges):
            here = (tested >= near) & (tested < far)
            share, enough = (
                float(np.mean((ice >= near) & (ice < far))),
                here.sum() >= _FEWEST_IN_BAND,
            )
            if share > 0:
                bands.append(
                    DistanceBand(
                        near=near,
                        far=far if np.isfinite(far) else None,
                        ice=share,
                        cells=int(here.sum()),
                        bed=rms(errors.bed[here]) if enough else None,
                        prior=rms(errors.prior[here]) if enough and self.region.has_prior else None,
                        kriging=rms(errors.kriging[here]) if enough else None,
                    )
                )
        return bands


def _recut(trends: Trends, window: Window, other: Window) -> Trends:
    """Return trends that cover one window over another, with NaN where they do not reach."""
    layers, both = np.full((len(trends), *other.shape), np.nan, np.float32), window.clip(other)
    layers[:, *both.within(other)] = [layer[both.within(window)] for layer in trends]
    return Trends(*layers)
