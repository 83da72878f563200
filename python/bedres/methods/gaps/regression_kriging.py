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
from bedres.kernels.filters import smooth
from bedres.learning.calibration import coverage_factor
from bedres.mapping.bed import base_thickness
from bedres.methods.gaps import prior_update
from bedres.methods.gaps.error_model import BLIND_SHARE, Thickness
from bedres.methods.gaps.lengths import ordinary_range, sounding_shares, survey_weight, whole_cells
from bedres.methods.gaps.prior_marks import read_marks, untested_error
from bedres.methods.gaps.prior_update import Gap
from bedres.methods.gaps.training_data import SAMPLES
from bedres.methods.gaps.trend_models import PRIOR, SURFACE
from bedres.methods.gaps.trends import TrendModels, Trends
from bedres.methods.gaps.working_grid import WorkingRegion
from bedres.region.picks import LocatedPicks


class KrigedMap(NamedTuple):
    """The layers of `Kriged`, then the prior's weight in the bed and the `trust` of the error."""

    change: np.ndarray
    sigma: np.ndarray
    free_variance: np.ndarray
    prior_weight: np.ndarray
    trust: np.ndarray


class RegressionKriging:
    """Makes each of the `models` honour the `cells` of picks, at which it has these `trends`.

        z(x) = f(x) + s(x) sum_i w_i (z_i - f(x_i)) / s(x_i)

    With `trend_alone`, the user has set the picks aside, so their distance is no reason to return
    to the prior.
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
        if len(cells) < SAMPLES and not trend_alone:
            # What was learned from a large survey is not carried far by a handful of picks.
            soundings = 10 * float(sounding_shares(self.points, models.length).sum())
            self.reach = replace(self.reach, soundings=min(soundings, self.reach.soundings))
        self._glaciers = region.flux.glaciers
        self._sounded = (
            np.bincount(self._glaciers.at(cells.cell), minlength=self._glaciers.count + 1) > 0
        )
        mean = trends.mean
        root, found = transform.root(cells.thickness, mean), {}
        for name in models.trend_models:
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

    def check_errors(self) -> None:
        """Inflate each model's error if it proves too small in gaps cut into these very picks.

        The picks that a model learned from flatter it, so this never lowers an error.
        """
        length, calibration = self.models.length, self.models.calibration
        side = whole_cells(self.reach.side, length)
        folds = list(block_folds(self.region.grid, self.points, side, self.neighbours, SAMPLES))
        if sum(len(hidden) for hidden, _ in folds) < 30:
            return
        for name, one in self.residuals.items():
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
        cells = prior_update.halo(self.models.length) if PRIOR in self.residuals else 0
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
        on_ice = inner.select(ice)
        trust = self.reach.trust(layers["distance"], on_ice.familiarity)
        trust *= self._on_sounded_glacier(window)[ice]
        found = self._estimate(SURFACE, on_ice, layers, trust, window, ice)
        base, weight = base_thickness(self.region, window)[ice], np.zeros_like(trust)
        if PRIOR in self.residuals:
            corrected = self._estimate(PRIOR, on_ice, layers, trust, window, ice)
            found, weight = self._with_prior(
                found, corrected, np.maximum(base, 0), layers, window, ice
            )
        result = found.mean - base, found.sigma, found.free * found.sigma**2, weight, trust
        return KrigedMap(*(spread(layer, ice)[block.within(window)] for layer in result))

    def _on_sounded_glacier(self, window: Window) -> np.ndarray:
        """Return 1 on a glacier with a pick and 0 on one without, with no step between."""
        if self._sounded[1:].all() or not self._sounded.any():
            return np.full(window.shape, float(self._sounded.any()))
        sigma = 2 * self.models.length
        wide = window.grow(ceil(3 * sigma)).clip(self.region.grid.window)
        numbers = self._glaciers.read(wide)
        return smooth(np.where(numbers > 0, self._sounded[numbers], np.nan), sigma)[
            window.within(wide)
        ]

    def _with_prior(
        self,
        surface: Thickness,
        corrected: Thickness,
        prior: np.ndarray,
        layers: dict[str, np.ndarray],
        window: Window,
        ice: np.ndarray,
    ) -> tuple[Thickness, np.ndarray]:
        """Weigh the prior, and return to it beyond what the survey speaks for."""
        known, length = self.models.calibration.prior, self.models.length
        assert known is not None
        radar, excess = (layer[ice] for layer in read_marks(self.region, window, known, length))
        # Validation sees the prior only along flight lines, where it states its least errors.
        corrected = corrected._replace(sigma=np.sqrt(corrected.sigma**2 + surface.free * excess))
        gap = Gap(
            d=(prior - layers["prior at picks"]) / surface.sigma,
            g=(surface.mean - layers["picks"]) / surface.sigma,
            distance=layers["distance"],
            seen=known.seen.over(self.region.grid, window)[ice],
            radar=radar,
        )
        q = prior_update.informed(gap, known, ice, length)
        found, weight = prior_update.combine(surface, corrected, gap, q, known.correlation)
        if self.trend_alone:
            return found, weight
        kept = self.reach.speaks_for(gap.distance)
        # Where too few picks tell how good the prior is, its error is the one that it states.
        untested = (1 - kept) * (1 - survey_weight(self.models.calibration.reach.soundings))
        stated = untested_error(self.region, window, ice, np.maximum(prior, surface.mean))
        sigma = np.sqrt(found.sigma**2 + untested * (stated**2 - found.sigma**2))
        found = Thickness(prior + kept * (found.mean - prior), sigma, kept * found.free)
        return found, 1 - kept * (1 - weight)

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
        trust: np.ndarray,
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
        unit = np.square(size) * factor
        variance = unit * (free + covariance.nugget)
        blind = BLIND_SHARE * np.maximum(thickness, (thickness + mean) / 2) + trends.cut
        if name == PRIOR and calibration.prior is not None:
            blind = calibration.prior.rmse * mean / transform.mean.usual
        added = (1 - trust) * np.maximum(blind**2 - variance, 0) * free / sum(covariance.sills)
        sigma = np.sqrt(variance + added)
        # Ice that cannot be thinner than zero, and may well be thicker, has a mean above zero.
        thickness = np.maximum(thickness, sigma / 10)
        return Thickness(thickness, sigma, (unit * free + added) / (variance + added))
