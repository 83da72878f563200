"""Regression kriging: from the trends and the picks to one thickness and its error."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from bedres.geostats.gridding import context, krige_block
from bedres.geostats.kriging import PickTree, block_folds, ordinary_system
from bedres.geostats.outliers import OutlierPicks, TrendResiduals, find_outliers
from bedres.grids.grid import Window, spread
from bedres.grids.physics import smoothstep
from bedres.kernels.filters import blur, smooth
from bedres.learning.calibration import coverage_factor
from bedres.mapping.bed import base_thickness
from bedres.mapping.prior_error import GivenPrior, PriorMisfit
from bedres.methods.gaps import prior_update, weighing
from bedres.methods.gaps.error_model import Thickness
from bedres.methods.gaps.extrapolation import SoundedIce
from bedres.methods.gaps.lengths import ordinary_range, sounding_shares, whole_cells
from bedres.methods.gaps.prior_marks import read_marks
from bedres.methods.gaps.prior_update import Gap
from bedres.methods.gaps.training_data import SAMPLES
from bedres.methods.gaps.trend_models import PRIOR, SURFACE
from bedres.methods.gaps.trends import TrendModels, Trends
from bedres.methods.gaps.weighing import Place, PriorEvidence, Weighed
from bedres.methods.gaps.working_grid import WorkingRegion
from bedres.region.picks import LocatedPicks

_FEATHER = 2.5  # lengths over which the weights of the prior and the models are smoothed


def weighing_halo(length: float) -> int:
    """Return the cells around a place that the prior's weight there depends on."""
    return prior_update.halo(length) + ceil(3 * _FEATHER * length)


class KrigedMap(NamedTuple):
    """The layers of `Kriged`, then the prior's weight in the bed, and how far the place is like
    those that were `tested`: 1 / (1 + its extrapolation).
    """

    change: np.ndarray
    sigma: np.ndarray
    free_variance: np.ndarray
    prior_weight: np.ndarray
    tested: np.ndarray


class RegressionKriging:
    """Makes each of the `models` honour the `cells` of picks, at which it has these `trends`.

        z(x) = f(x) + s(x) sum_i w_i (z_i - f(x_i)) / s(x_i)

    Then `weighing` makes one map of them. With `trend_alone`, the user has set the picks aside, so
    their distance widens the error, but is no reason to return to the prior. The prior
    is then judged by its misfit in training.
    """

    def __init__(
        self,
        models: TrendModels,
        region: WorkingRegion,
        cells: LocatedPicks,
        trends: Trends,
        neighbours: int,
        *,
        trend_alone: bool = False,
    ) -> None:
        self.trend_alone = trend_alone
        self.models, self.region, self.cells, self.neighbours = models, region, cells, neighbours
        self.points, self._flow, transform = cells.points, trends.flow, models.transform
        self.tree, self.reach = PickTree(self.points, region.grid), models.calibration.reach
        soundings = float(SAMPLES)
        if len(cells) < SAMPLES:
            soundings = float(sounding_shares(self.points, models.length).sum())
        self._glaciers = region.flux.glaciers
        self._sounded = (
            np.bincount(self._glaciers.at(cells.cell), minlength=self._glaciers.count + 1) > 0
        )
        mean = trends.mean
        root, found = transform.root(cells.thickness, mean), {}
        for name in models.calibration.trend_models:
            trend, size = trends.of(name)
            found[name] = TrendResiduals(
                covariance=models.covariance(name),
                points=self.points,
                values=(root - trend) / size,
                noise=np.square(cells.error / transform.metres_per_unit(root, mean) / size),
                factor=models.calibration.trend_models[name].error.factor.at(
                    region.grid, self.points
                ),
            )
        outliers = find_outliers(list(found.values()), self.tree, self._flow)
        self.residuals = {
            name: replace(one, noise=one.noise + outliers.spilled_noise(number, self.points))
            for number, (name, one) in enumerate(found.items())
        }
        self._systems = [
            one.covariance.field(one.values, one.noise) for one in self.residuals.values()
        ]
        if PRIOR in found:
            series = cells.thickness, cells.prior_thickness
            noise = self.residuals[SURFACE].noise / self.residuals[SURFACE].covariance.total
            centred = [one - transform.mean.usual for one in series]
            self._systems.append(ordinary_system(centred, noise, ordinary_range(models.length)))
        # What the last trend model expected: the prior model, if there is one.
        wild = outliers.picks
        expected = transform.thickness(root[wild] - size[wild] * outliers.departure[-1], mean[wild])
        self.outliers = OutlierPicks(cells[wild], expected)
        self.inflation = dict.fromkeys(found, 1.0)
        sound = np.ones(len(cells), bool)
        sound[wild] = False
        # What was learned from a large survey is not carried far by a handful of picks.
        reach = replace(self.reach, soundings=min(soundings, self.reach.soundings))
        self.sounded = SoundedIce.of(cells.thickness[sound], trends.select(sound), reach)
        self.misfit, known = PriorMisfit(), models.calibration.prior
        if known is not None and trend_alone and PRIOR in models.trend_models:
            self.misfit = PriorMisfit(known.rmse, transform.mean.usual, self.reach.soundings)
        elif known is not None:
            self.misfit = PriorMisfit.of(cells[sound], soundings)

    def check_errors(self) -> None:
        """Inflate each model's error if it proves too small in gaps cut into these very picks.

        The picks that a model learned from flatter it, so this never lowers an error.
        """
        length, calibration = self.models.length, self.models.calibration
        side = whole_cells(self.reach.side, length)
        folds = list(block_folds(self.region.grid, self.points, side, self.neighbours, SAMPLES))
        if sum(len(hidden) for hidden, _ in folds) < 30:
            return
        for name in self.models.trend_models:
            one = self.residuals[name]
            error, sigmas = calibration.trend_models[name].error, []
            for hidden, near in folds:
                weights = one.weights(self.points[hidden], self._flow[hidden], near)
                widening = error.widening(np.minimum(near.distance / length, self.reach.tested))
                variance = weights.variance * one.factor[hidden] * widening**2 + one.noise[hidden]
                sigmas.append((one.values[hidden] - weights.apply(one.values)) / np.sqrt(variance))
            self.inflation[name] = max(coverage_factor(np.concatenate(sigmas), 1.0), 1.0)

    def context(self, block: Window) -> Window:
        """Return the window over which `draw` needs the trends."""
        return context(self.region.grid, self._judged(block))

    def _judged(self, block: Window) -> Window:
        cells = weighing_halo(self.models.length) if PRIOR in self.residuals else 0
        return block.grow(cells).clip(self.region.grid.window)

    def draw(self, block: Window, trends: Trends) -> KrigedMap:
        """Map a block, given the trends over its `context`. They are NaN off the ice."""
        grid, window, wide = self.region.grid, self._judged(block), self.context(block)
        inner = trends.select(window.within(wide))
        ice = np.isfinite(inner.surface)

        def krige(count: int, targets: np.ndarray) -> dict[str, np.ndarray]:
            rows, cols = (targets.astype(int) - [wide.top, wide.left]).T
            return self._krige(targets, trends.flow_at((rows, cols)), count)

        # Close to a pick, the nearest screen the rest, and half as many do.
        far, near = partial(krige, self.neighbours), partial(krige, self.neighbours // 2)
        layers = krige_block(far, self.cells, grid, window, ice, near)
        on_ice, base = inner.select(ice), base_thickness(self.region, window)[ice]
        surface = self._estimate(SURFACE, on_ice, layers, window, ice)
        prior = None
        if PRIOR in self.residuals:
            corrected = self._estimate(PRIOR, on_ice, layers, window, ice)
            prior = self._evidence(surface, corrected, np.maximum(base, 0), layers, window, ice)
        share_open = np.maximum(layers[f"{SURFACE} variance"], 0)
        share_open /= sum(self.residuals[SURFACE].covariance.sills)

        smoothed = partial(_smoothed, ice, _FEATHER * self.models.length)

        def weigh(extrapolation: np.ndarray) -> Weighed:
            place = Place(extrapolation, layers["distance"], share_open, on_ice.mean, on_ice.cut)
            if prior is None:
                return weighing.without_prior(surface, place, self.sounded)
            return weighing.with_prior(surface, prior, place, self.sounded, smoothed)

        unlike, unsounded = self.sounded.by_surface(on_ice), 1 - self._on_sounded_glacier(window)
        found, weight, extrapolation = weigh(
            unlike + self.sounded.by_distance(layers["distance"], unsounded[ice])
        )
        if self.trend_alone:
            applied, weight, _ = weigh(unlike)
            found = applied._replace(sigma=np.hypot(found.sigma, applied.mean - found.mean))
        free_variance, tested = found.free * found.sigma**2, 1 / (1 + extrapolation)
        result = found.mean - base, found.sigma, free_variance, weight, tested
        return KrigedMap(*(spread(layer, ice)[block.within(window)] for layer in result))

    def _on_sounded_glacier(self, window: Window) -> np.ndarray:
        """Return 1 on a glacier with a pick and 0 on one without, with no step between."""
        if self._sounded[1:].all() or not self._sounded.any():
            return np.full(window.shape, self._sounded.any(), np.float32)
        sigma = 2 * self.models.length
        wide = window.grow(ceil(3 * sigma)).clip(self.region.grid.window)
        numbers = self._glaciers.read(wide)
        return smooth(np.where(numbers > 0, self._sounded[numbers], np.nan), sigma)[
            window.within(wide)
        ]

    def _evidence(
        self,
        surface: Thickness,
        corrected: Thickness,
        prior: np.ndarray,
        layers: dict[str, np.ndarray],
        window: Window,
        ice: np.ndarray,
    ) -> PriorEvidence:
        """Gather what the picks, the surface and the prior itself say of the prior."""
        known, length = self.models.calibration.prior, self.models.length
        assert known is not None
        marks = read_marks(self.region, window, known, length)
        radar, stated, nearby = (layer[ice] for layer in marks)
        seen = known.seen.over(self.region.grid, window)[ice]
        is_calibrated = self.region.prior_error_is_calibrated
        thickest = np.maximum(prior, surface.mean)
        error = self.misfit.error(thickest, stated, seen, is_calibrated)
        shown_error = self.misfit.shown_error(thickest, nearby, seen, is_calibrated)
        if PRIOR not in self.models.trend_models:
            # Nothing has validated this correction. It would have the prior's error at the picks.
            at_picks = self.misfit.shown_error(thickest, nearby, 0 * seen, is_calibrated)
            covariance = self.residuals[PRIOR].covariance
            left = np.maximum(layers[f"{PRIOR} variance"], 0) + covariance.nugget
            corrected = corrected._replace(sigma=at_picks * np.sqrt(left / covariance.total))
        else:
            # Validation sees the prior only along flight lines, where it states its least errors.
            shown = min(known.usual_error, self.misfit.rmse)
            excess = np.fmax(nearby**2 - shown**2, 0) * (1 - radar)
            sigma = np.sqrt(corrected.sigma**2 + surface.free * excess)
            corrected = corrected._replace(sigma=sigma)
        if is_calibrated:
            # Only radar can have made it so much surer than this map is.
            radar = np.fmax(radar, smoothstep(stated / surface.sigma, 0.8, 0.5))
        gap = Gap(
            d=(prior - layers["prior at picks"]) / surface.sigma,
            g=(surface.mean - layers["picks"]) / surface.sigma,
            distance=layers["distance"],
            seen=seen,
            radar=radar,
        )
        return PriorEvidence(
            given=GivenPrior(prior, error, shown_error, is_calibrated),
            corrected=corrected,
            informed=prior_update.informed(gap, known, ice, length),
            radar=radar,
            seen=seen,
            correlation=known.correlation,
        )

    def _krige(self, targets: np.ndarray, flow: np.ndarray, count: int) -> dict[str, np.ndarray]:
        """Return the lengths to radar, each trend model's kriged residual and its variance, and,
        to judge the prior by, ordinary kriging of the picks and of the prior's values at them.
        """
        found = iter(self.tree.krige(self._systems, targets, flow, count))
        layers = {"distance": np.minimum(next(found) / self.models.length, 1e4)}
        for name in self.residuals:
            layers[name], layers[f"{name} variance"] = next(found), next(found)
        if PRIOR in self.residuals:
            for name in ("picks", "prior at picks"):
                layers[name] = next(found) + self.models.transform.mean.usual
        return layers

    def _estimate(
        self,
        name: str,
        trends: Trends,
        layers: dict[str, np.ndarray],
        window: Window,
        ice: np.ndarray,
    ) -> Thickness:
        """Put a trend and its kriged residual together, with the error of `error_model`."""
        grid, transform, calibration = (
            self.region.grid,
            self.models.transform,
            self.models.calibration,
        )
        error, covariance = calibration.trend_models[name].error, self.residuals[name].covariance
        (trend, scale), mean = trends.of(name), trends.mean
        root = trend + scale * calibration.trend_models[name].kriging * layers[name]
        thickness, free = transform.thickness(root, mean), np.maximum(layers[f"{name} variance"], 0)
        size = scale * transform.metres_per_unit(root, mean) * self.inflation[name]
        size *= error.widening(np.minimum(layers["distance"], self.reach.tested))
        # Validation speaks of gaps. On a flight line, the covariance's own fit counts as much.
        factor = error.factor.over(grid, window)[ice]
        factor -= np.maximum(factor - np.sqrt(factor), 0) * np.exp(-np.square(layers["distance"]))
        sigma = size * np.sqrt(factor * (free + covariance.nugget))
        return Thickness(thickness, sigma, free / (free + covariance.nugget)).above_zero()


def _smoothed(ice: np.ndarray, sigma: float, stack: np.ndarray) -> np.ndarray:
    """Return the Gaussian means of a stack of values at the cells of `ice`."""
    layers = [ice, *(spread(values, ice) for values in stack)]
    total, *sums = blur(layers, sigma, ceil(3 * sigma))[:, ice]
    return np.array(sums) / total
