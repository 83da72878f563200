"""Validates the finished map of a `gaps` model, mass conservation and all.

Each member maps the ice around its own fold without that fold's picks, just as `predict` would.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from bedres.gap_kriging import plain_weights
from bedres.grid import Window
from bedres.learning.calibration import Validated, covering_factor
from bedres.learning.gaps.error_model import DistanceBand, GapCalibration
from bedres.learning.gaps.experts import PRIOR
from bedres.learning.gaps.out_of_fold import OutOfFold
from bedres.learning.gaps.trends import Reading, read_cells
from bedres.learning.networks.ensemble import Ensemble
from bedres.mapping.bed import base_thickness
from bedres.mapping.finishing import conserved, conserves_mass
from bedres.mapping.gaps.blend import Blend, SuspectPicks
from bedres.mapping.gaps.opinions import Panel, Trends
from bedres.physics import rms
from bedres.regional import RegionalField
from bedres.runtime.workers import two_at_a_time

# Cells around a patch that are mapped with it, and from which picks are taken.
_MARGIN, _PICK_MARGIN = 24, 160
# The edges, in cells, of the bands of distance to radar, before they are rounded in metres.
_BAND_EDGES = (3, 8, 20, 50, 125)
_FEWEST_IN_BAND = 15
# With this many squares of picks, a factor under 1 is half believed. Even with many, so much
# of it may be luck, since the trusts were fitted to the same folds.
_FEW_SQUARES, _OPTIMISM = 15, 1.1


class Errors(NamedTuple):
    """At each validated cell of picks: the errors of the map, of the last expert's trend alone, of
    the prior and of plain kriging; the map's stated error; the cells to the nearest pick used.
    """

    bed: np.ndarray
    trend: np.ndarray
    prior: np.ndarray
    kriging: np.ndarray
    sigma: np.ndarray
    distance: np.ndarray


class MapValidation:
    def __init__(self, folds: OutOfFold, network: Ensemble) -> None:
        self.folds, self.picks, self.network = folds, folds.picks, network
        training_set, deep = folds.training_set, folds.deep_at_picks(network)
        calibration = folds.calibrate(deep)
        self.region, self.settings = training_set.region, training_set.settings
        self.panel = Panel(
            folds.experts, training_set.features, calibration, self.settings.train.shrink
        )
        self.deep = np.nan_to_num(deep) / calibration.deep_scale
        self.seen = RegionalField(0.0)
        if calibration.prior is not None:
            self.seen = calibration.prior.made_of_radar(self.picks.grid, self.picks.cells)

    def calibration(self) -> GapCalibration:
        """Return the calibration with the map's validated errors, and the factor on its error."""
        found = two_at_a_time(self._validate, self.folds.training_set.studied, "Validating")
        errors = Errors(*np.hstack(list(chain(*found))))
        factor, squares = covering_factor(errors.bed, errors.sigma**2), self.picks.square.max() + 1
        if factor < 1:
            factor = min(_OPTIMISM * factor ** float(squares / (squares + _FEW_SQUARES)), 1.0)
        prior = rms(errors.prior) if PRIOR in self.panel.experts else None
        validated = Validated(len(errors.bed), prior, rms(errors.trend), rms(errors.bed))
        return replace(
            self.panel.calibration,
            factor=factor,
            validated=validated,
            by_distance=self._bands(errors),
        )

    def suspects(self) -> SuspectPicks:
        return self._blend(self.panel, np.arange(len(self.picks.root))).suspects

    def _blend(self, panel: Panel, which: np.ndarray) -> Blend:
        reading = Reading(self.folds.training_set.table[which], self.deep[:, which])
        trends = panel.trends(reading, self.picks.grid, self.picks.points[which])
        cells, neighbours = self.picks.cells[which], self.settings.predict.neighbours
        return Blend(panel, self.region, cells, trends, neighbours, self.seen, validation=True)

    def _validate(self, patch: Window) -> list[np.ndarray]:
        cells, fold, region = self.picks.cells, self.picks.fold, self.region
        inside = cells.inside(patch)
        inside = inside[(fold[inside] < len(self.folds.features)) & ~self.picks.suspect[inside]]
        if not len(inside):
            return []
        whole = cells.around(inside).grow(_MARGIN).clip(region.grid.window)
        ice = region.read("mask", whole) > 0
        reading = read_cells(
            self.network,
            self.panel.features,
            region,
            whole,
            ice,
            self.settings,
            with_deep=self.panel.uses_deep,
        )
        around, found = cells.inside(patch.grow(_PICK_MARGIN)), []
        for member in np.unique(fold[inside]).tolist():
            held, used = inside[fold[inside] == member], around[fold[around] != member]
            if not len(used):
                used = np.flatnonzero(fold != member)
            panel = replace(self.panel, features=self.folds.features[member], member=member)
            blend, trends = (
                self._blend(panel, used),
                panel.trends_over(reading, region.grid, whole, ice),
            )
            window = cells.around(held).grow(_MARGIN).clip(whole)
            kriged = blend.draw(window, _recut(trends, whole, blend.context(window)))
            change = kriged.change
            if conserves_mass(region, self.settings):
                change = conserved(kriged, region, window, self.settings)
            trend = panel.calibration.scale.thickness(trends.of(list(panel.experts)[-1])[0])
            near = blend.tree.query(self.picks.points[held], blend.neighbours)
            plain = plain_weights(blend.points, self.picks.points[held], near)
            measured = cells.thickness[held]
            errors = Errors(
                bed=cells.sample(base_thickness(region, window) + change, window, held) - measured,
                trend=cells.sample(trend, whole, held) - measured,
                prior=-cells.residual[held],
                kriging=plain.apply(blend.cells.thickness) - measured,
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
