"""The map of the default method: made on the working grid, and brought to the user's."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from math import isclose
from pathlib import Path

import numpy as np

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import read_cells
from bedres.constants import LATTICE
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid, Window
from bedres.grids.physics import smoothstep
from bedres.mapping.bed import Estimate, base_thickness
from bedres.mapping.mass_conservation import MassScheme
from bedres.mapping.passes import with_error_off_ice
from bedres.methods.gaps.calibration import GapCalibration, TrendCalibration
from bedres.methods.gaps.leakage import seen_share
from bedres.methods.gaps.local_regression import Lattice
from bedres.methods.gaps.prior_marks import stated_at_picks
from bedres.methods.gaps.prior_update import PriorAtPicks
from bedres.methods.gaps.regression_kriging import KrigedMap, RegressionKriging, weighing_halo
from bedres.methods.gaps.training_data import sample_ice
from bedres.methods.gaps.trend_models import PRIOR, SURFACE, TrendModel
from bedres.methods.gaps.trends import TrendModels, Trends
from bedres.methods.gaps.working_grid import WorkingRegion, merged_cells
from bedres.model.model_map import ModelMap
from bedres.model.record import Model
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Region
from bedres.runtime.console import warn
from bedres.runtime.ranks import Ranks

_MASS_SMOOTHING = 3.5  # lengths over which continuity is asked for
_IMPLAUSIBLE = 2.7  # sigmas: a mass residual that counts half
_UNTESTED = 0.1, 0.04  # values of `tested` between which errbed comes to be at least as stated
_MUCH = 0.1  # of the ice: a share that is worth a warning
_OUTLIER = "{thickness:.0f} m where {expected:.0f} m was expected, at x {x:.0f}, y {y:.0f}"


def mass_scheme(length: float) -> MassScheme:
    return MassScheme(
        robust=True,
        sigma=max(_MASS_SMOOTHING * length, 2.0),
        moves_edge=True,
        implausible=_IMPLAUSIBLE,
    )


class WorkingMap(ModelMap[GapCalibration, Trends]):
    layers = Trends
    network: FoldNetworks
    kriged_layers = KrigedMap
    # A block holds over a hundred features at once.
    widest_trend = 768
    region: WorkingRegion

    def __init__(
        self,
        model: Model[GapCalibration],
        network: FoldNetworks,
        region: WorkingRegion,
        folder: Path,
        ranks: Ranks,
        within: Window | None,
    ) -> None:
        model = _with_prior_of(region, _fit_for(region.grid, model))
        calibration = model.calibration
        trend_models = {
            name: one.under(calibration.scale)
            for name, one in network.trend_models.items()
            if isinstance(one, TrendModel) and (name != PRIOR or region.has_prior)
        }
        self.models = TrendModels(trend_models, model.features, calibration, region.grid)
        self.kriging_halo = weighing_halo(self.models.length) + 3 * LATTICE
        self.mass = mass_scheme(self.models.length)
        super().__init__(model, network, region, folder, ranks, within)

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
        trends = self.models.trends_over(reading, block, ice)
        if not self.region.has_prior or PRIOR in self.models.trend_models:
            return trends
        prior = np.maximum(base_thickness(self.region, block), 0)
        start = self.models.transform.root(prior, trends.mean)
        return trends._replace(prior=start, prior_scale=trends.surface_scale)

    def _take_picks(self, cells: LocatedPicks, trends: Trends) -> None:
        known, settings = np.isfinite(np.sum(trends, axis=0)), self.model.settings.predict
        self.cells = cells[known]
        self.kriging = RegressionKriging(
            self.models,
            self.region,
            self.cells,
            trends.select(known),
            settings.neighbours,
            trend_alone=not settings.condition,
        )
        self.kriging.check_errors()

    def _condition(self, block: Window) -> KrigedMap:
        return self.kriging.draw(block, self.trends.read(self.kriging.context(block)))

    def prior_rmse(self) -> float:
        return self.kriging.misfit.rmse

    def report(self) -> None:
        if not self.model.calibration.reach.soundings and not len(self.cells):
            warn(
                "No radar checked this bed: %s has no picks. It is %s.",
                self.region.path,
                "the prior, and errbed follows its stated error or else its thickness"
                if self.region.has_prior
                else "a first guess, and errbed is what such a guess errs by on other glaciers",
            )
        elif not self.region.has_prior and not len(self.cells) and not self.kriging.trend_alone:
            warn("No radar checked this bed: %s has no picks.", self.region.path)
        elif self.region.has_prior and not len(self.cells) and not self.kriging.trend_alone:
            warn(
                "%s has no picks to test the model by, so the bed stays with the prior. "
                "predict.condition=false applies the model all the same.",
                self.region.path,
            )
        self._warn_if_cut()
        self._warn_if_unlike()
        if (inflation := max(self.kriging.inflation.values())) > 1.2:
            warn(
                "In gaps cut into this region's picks, the model errs %.1f times as much as where "
                "it was trained. errbed allows for that. Training on this region should do better.",
                inflation,
            )

    def _warn_if_unlike(self) -> None:
        unlike = ice = 0
        for block in self.trends.blocks:
            extrapolation = self.kriging.sounded.by_surface(self.trends.stored(block))
            unlike += int((extrapolation > 1).sum())
            ice += int(np.isfinite(extrapolation).sum())
        if unlike > _MUCH * ice:
            warn(
                "On %.0f%% of the ice the inputs are unlike those at any training pick. There "
                "errbed is wide, and the bed stays near the prior if there is one.",
                100 * unlike / ice,
            )

    def _warn_if_cut(self) -> None:
        flux = self.region.flux
        cut = self.models.transform.guessed(flux.whole) - flux.whole > 0.5
        share = flux.cells[cut].sum() / max(flux.cells.sum(), 1)
        if share > _MUCH and not self.region.has_prior:
            warn(
                "%.0f%% of the ice is in glaciers that the edge of the data cuts, and has next to "
                "no radar. Its first guess misses the ice that flows in, and may be far too thin. "
                "errbed is very wide there. Give whole glaciers, a prior or picks.",
                100 * share,
            )


class GapMap:
    """The `working` map, on the user's grid.

        h = up(h) + k detail + w (prior - k detail - up(prior))

    `up` interpolates working cells, k is the `hidden_share`, and w the prior's weight. So the bed
    takes no crevasses from the surface, and keeps the fine relief of a prior as far as that counts.
    """

    def __init__(
        self,
        model: Model[GapCalibration],
        network: FoldNetworks,
        region: Region,
        folder: Path,
        ranks: Ranks,
        within: Window | None = None,
    ) -> None:
        self.model, self.region, length = model, region, model.features.length
        assert length is not None
        merged = merged_cells(length, region.grid.spacing)
        self.view = WorkingRegion(region, length, model.usable(region), merged, ranks.each)
        within = None if within is None else self.view.covering(within)
        self.working = WorkingMap(model, network, self.view, folder, ranks, within)

    @cached_property
    def cells(self) -> LocatedPicks:
        return self.model.conditioning_cells(self.region)

    def estimate(self, window: Window) -> Estimate:
        view, source = self.view, self.view.covering(window)
        change, sigma = self.working.on_ice.estimate(source)
        assert sigma is not None
        off_ice = np.where(np.isnan(change), np.float32(np.nan), np.float32(0))
        coarse = base_thickness(view, source) + off_ice
        kriged = self.working.kriged.read(source)
        thickness, smooth_prior, weight = (
            view.refine(layer, window) for layer in (coarse + change, coarse, kriged.prior_weight)
        )
        sigma = view.refine(sigma, window, linear=True)
        if "prior_error" in self.region.fields:
            # Merging and smoothing lower the peaks of a stated error, where the map is that prior.
            # And where next to nothing was tested, no guess of ours may lower it.
            untested = smoothstep(kriged.tested, *_UNTESTED)
            as_given = np.maximum(kriged.prior_weight * (1 - kriged.tested), untested)
            as_given = view.refine(as_given, window, linear=True)
            sigma = np.fmax(sigma, as_given * self.region.read("prior_error", window))
        base, detail = base_thickness(self.region, window), view.detail(window)
        detail *= view.hidden_share(thickness)
        thickness += detail + np.clip(weight, 0, 1) * (base - detail - smooth_prior)
        sigma = np.where(self.region.read("mask", window) > 0, sigma, np.float32(np.nan))
        sigma = with_error_off_ice(sigma, self.region, window, self.working.prior_rmse())
        return Estimate(np.maximum(thickness, 0) - base, sigma)

    def report(self) -> None:
        self.working.report()
        # `train` has listed those of its own region.
        if self.region.fingerprint != self.model.region and (
            rows := self.working.kriging.outliers.rows(self.view)
        ):
            wildest = "; ".join(_OUTLIER.format(**row) for row in rows[:5])
            warn("%d cell(s) of picks are outliers, and hardly count: %s.", len(rows), wildest)


def _with_prior_of(region: WorkingRegion, model: Model[GapCalibration]) -> Model[GapCalibration]:
    """Calibrate for the prior that a region has, or lacks.

    A prior that the model did not learn with is its own trend, and the picks at hand judge it.
    """
    calibration = model.calibration
    surface = calibration.trend_models[SURFACE]
    if not region.has_prior:
        calibration = replace(calibration, trend_models={SURFACE: surface}, prior=None)
    elif calibration.prior is None:
        cells, length = model.conditioning_cells(region), model.features.cells_a_length(region.grid)
        known = PriorAtPicks.unvalidated(cells, seen_share(region.grid, cells, length))
        if len(cells) and "prior_error" in region.fields:
            usual, marks = stated_at_picks(region, cells, *sample_ice(region, cells), length)
            known = replace(known, usual_error=usual, error_marks_radar=marks)
        kriged = TrendCalibration(mlp=0.0, cnn=0.0, kriging=1.0, error=surface.error)
        calibration = replace(
            calibration, trend_models={SURFACE: surface, PRIOR: kriged}, prior=known
        )
    return replace(model, calibration=calibration)


def _fit_for(grid: Grid, model: Model[GapCalibration]) -> Model[GapCalibration]:
    """Leave out what cannot serve on a working grid.

    The CNN reads cells, and needs about the spacing that it learned on. What varies from place to
    place needs the CRS that it was fitted in.
    """
    calibration, trends = model.calibration, model.calibration.trend_models
    if not isclose(grid.spacing, calibration.spacing, rel_tol=0.25):
        trends = {name: replace(one, cnn=0.0) for name, one in trends.items()}
    if grid.crs != model.grid.crs:
        regimes = tuple(replace(one, share=SmoothField(0.0)) for one in model.features.regimes)
        model = replace(model, features=replace(model.features, regimes=regimes))
        trends = {
            name: replace(one, error=replace(one.error, factor=SmoothField(one.error.factor.usual)))
            for name, one in trends.items()
        }
        prior, scale = calibration.prior, calibration.scale
        calibration = replace(
            calibration,
            scale=replace(
                scale, mean=SmoothField(scale.mean.usual), ratio=SmoothField(scale.ratio.usual)
            ),
            lattice=Lattice(calibration.lattice.step),
            prior=prior and replace(prior, seen=SmoothField(prior.seen.usual)),
        )
    return replace(model, calibration=replace(calibration, trend_models=trends))
