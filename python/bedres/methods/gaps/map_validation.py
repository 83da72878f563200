"""Validates the finished map of a `gaps` model, mass conservation and all.

Each fold model maps the ice around its own fold without that fold's picks, just as `predict` would.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import Reading, read_cells
from bedres.geostats.kriging import ordinary_weights
from bedres.grids.grid import Window
from bedres.grids.physics import rms
from bedres.learning.calibration import DistanceBand, Validated
from bedres.learning.history import Rows
from bedres.learning.training_set import FEWEST_CELLS
from bedres.mapping.bed import base_thickness
from bedres.mapping.passes import Kriged, conserved, conserves_mass
from bedres.methods.gaps import prior_update
from bedres.methods.gaps.calibration import GapCalibration
from bedres.methods.gaps.cross_validation import CrossValidation
from bedres.methods.gaps.error_model import GAP
from bedres.methods.gaps.lengths import PROVINCE, SQUARE, ordinary_range, whole_cells
from bedres.methods.gaps.predict import mass_scheme
from bedres.methods.gaps.regression_kriging import RegressionKriging
from bedres.methods.gaps.trends import TrendModels, Trends, in_pieces
from bedres.methods.gaps.working_grid import WorkingRegion
from bedres.runtime.workers import two_at_a_time

_PATCHES = 6  # of those that the CNN is validated on


class Errors(NamedTuple):
    """At each validated cell of picks: the errors of the map, of the `surface` model, of that
    model's trend alone, of the prior and of ordinary kriging, and the cells to a pick in use.
    """

    bed: np.ndarray
    surface: np.ndarray
    trend: np.ndarray
    prior: np.ndarray
    kriging: np.ndarray
    distance: np.ndarray


class MapValidation:
    def __init__(self, folds: CrossValidation, network: FoldNetworks) -> None:
        self.folds, self.picks, self.network = folds, folds.picks, network
        training_set, cnn = folds.training_set, folds.cnn_at_picks(network)
        calibration = folds.calibrate(cnn)
        assert isinstance(training_set.region, WorkingRegion)
        self.region, self.settings = training_set.region, training_set.settings
        self.models = TrendModels(
            folds.trend_models, training_set.features, calibration, self.region.grid
        )
        self.cnn = cnn

    def calibration(self) -> GapCalibration:
        """Return the calibration with the map's validated errors."""
        found = two_at_a_time(
            self._validate, self.folds.training_set.studied[:_PATCHES], "Validating"
        )
        errors = Errors(*np.hstack(list(chain(*found))))
        calibration, mapped = self.models.calibration, rms(errors.bed)
        validated, with_prior = Validated(len(errors.bed), None, rms(errors.trend), mapped), None
        if calibration.prior is not None:
            safer = max(mapped, calibration.without_prior)
            validated = replace(validated, prior=rms(errors.prior), conditioned=safer)
            with_prior = mapped
        return replace(
            calibration, validated=validated, by_distance=self._bands(errors), with_prior=with_prior
        )

    def outliers(self) -> Rows:
        models = replace(self.models, trend_models=self.folds.distilled)
        kriging = self._kriging(models, np.arange(len(self.picks.root)), self.cnn)
        return kriging.outliers.rows(self.region)

    def _kriging(
        self, models: TrendModels, which: np.ndarray, cnn: np.ndarray
    ) -> RegressionKriging:
        table, points = self.picks.training_set.table, self.picks.points
        trends = in_pieces(
            lambda rows: models.trends(Reading(table[rows], cnn[:, rows]), points[rows]), which
        )
        cells = self.picks.cells[which]
        return RegressionKriging(
            models, self.region, cells, trends, self.settings.predict.neighbours
        )

    def _validate(self, patch: Window) -> list[np.ndarray]:
        cells, fold, region = self.picks.cells, self.picks.fold, self.region
        inside = cells.inside(patch)
        inside = inside[(fold[inside] < len(self.cnn)) & ~self.picks.outlier[inside]]
        if not len(inside):
            return []
        length = self.models.length
        scheme, margin = mass_scheme(length), prior_update.halo(length)
        whole = cells.around(inside).grow(margin).clip(region.grid.window)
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
        around, found = cells.inside(patch.grow(whole_cells(2 * PROVINCE, length))), []
        for fold_model in np.unique(fold[inside]).tolist():
            held, used = inside[fold[inside] == fold_model], around[fold[around] != fold_model]
            if not len(used):
                used = np.flatnonzero(fold != fold_model)
            models = self.models.only(fold_model)
            kriging = self._kriging(models, used, self.cnn[[fold_model]])
            trends = models.trends_over(reading._replace(cnn=reading.cnn[[fold_model]]), whole, ice)
            window = cells.around(held).grow(margin).clip(whole)
            kriged = Kriged(
                *kriging.draw(window, _recut(trends, whole, kriging.context(window)))[:3]
            )
            change = kriged.change
            if conserves_mass(region, self.settings):
                change = conserved(kriged, region, window, self.settings, scheme)
            root = cells.sample(trends.surface, whole, held)
            near = kriging.tree.query(self.picks.points[held], kriging.neighbours)
            plain = ordinary_weights(
                kriging.points, self.picks.points[held], near, ordinary_range(length)
            )
            measured = cells.thickness[held]
            errors = Errors(
                bed=cells.sample(base_thickness(region, window) + change, window, held) - measured,
                surface=self.folds.surface_error[held],
                trend=models.transform.thickness(root, self.picks.mean[held]) - measured,
                prior=-cells.residual[held],
                kriging=plain.apply(kriging.cells.thickness) - measured,
                distance=near.distance,
            )
            found.append(np.array(errors)[:, np.isfinite(errors.bed)])
        return found

    def _bands(self, errors: Errors) -> list[DistanceBand]:
        spacing, bands = self.region.grid.spacing, []
        metres = self.models.length * spacing
        inner = (float(f"{lengths * metres:.1g}") for lengths in (GAP / 4, GAP, SQUARE, PROVINCE))
        edges = [0.0, *inner, np.inf]
        ice, tested = self.picks.ice_distance * spacing, errors.distance * spacing
        for near, far in pairwise(edges):
            here = (tested >= near) & (tested < far)
            share, enough = (
                float(np.mean((ice >= near) & (ice < far))),
                here.sum() >= FEWEST_CELLS,
            )
            if share > 0:
                bands.append(
                    DistanceBand(
                        near=near,
                        far=far if np.isfinite(far) else None,
                        ice=share,
                        cells=int(here.sum()),
                        bed=self._safer_rmse(errors, here) if enough else None,
                        prior=rms(errors.prior[here]) if enough and self.region.has_prior else None,
                        kriging=rms(errors.kriging[here]) if enough else None,
                    )
                )
        return bands

    def _safer_rmse(self, errors: Errors, here: np.ndarray) -> float:
        """Return the map's RMSE, or the surface model's if a prior has lowered it."""
        surface = errors.surface[here & np.isfinite(errors.surface)]
        helped = self.region.has_prior and len(surface)
        return max(rms(errors.bed[here]), rms(surface) if helped else 0.0)


def _recut(trends: Trends, window: Window, other: Window) -> Trends:
    """Return trends that cover one window over another, with NaN where they do not reach."""
    layers, both = np.full((len(trends), *other.shape), np.nan, np.float32), window.clip(other)
    layers[:, *both.within(other)] = [layer[both.within(window)] for layer in trends]
    return Trends(*layers)
