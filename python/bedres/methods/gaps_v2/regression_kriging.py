"""Regression kriging: from the trends and the picks to one thickness and its error."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from bedres.geostats.gridding import context, krige_block
from bedres.geostats.kriging import PickTree, ordinary_system
from bedres.geostats.outliers import OutlierPicks, TrendResiduals, find_outliers
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Window, spread
from bedres.mapping.bed import base_thickness
from bedres.mapping.passes import Kriged
from bedres.methods.gaps_v2.rules import errbed, prior_weight
from bedres.methods.gaps_v2.rules.prior_leakage import leakage
from bedres.methods.gaps_v2.trend_models import PRIOR, SURFACE
from bedres.methods.gaps_v2.trends import TrendModels, Trends
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Region

_FARTHEST = 1e4  # cells from radar


class RegressionKriging:
    """Makes each of the `models` honour the `cells` of picks, at which it has these `trends`.

        z(x) = f(x) + s(x) sum_i w_i (z_i - f(x_i)) / s(x_i)

    `seen` is the share of picks that the prior has seen.
    """

    def __init__(
        self,
        models: TrendModels,
        region: Region,
        cells: LocatedPicks,
        trends: Trends,
        neighbours: int,
        seen: SmoothField,
        *,
        foreign: bool = False,
    ) -> None:
        self.models, self.region, self.cells, self.seen = models, region, cells, seen
        self.neighbours, self.foreign = neighbours, foreign
        self._weighs_evidence = PRIOR in models.trend_models
        self.points, scale = cells.points, models.calibration.scale
        self.tree, root = PickTree(self.points, region.grid), scale.root(cells.thickness)
        all_residuals = []
        for name in models.trend_models:
            trend, size, _ = trends.of(name)
            noise = np.square(cells.error / scale.metres_per_unit(root) / size)
            factor = models.calibration.trend_models[name].variance_factor.at(
                region.grid, self.points
            )
            all_residuals.append(
                TrendResiduals(
                    models.covariance(name), self.points, (root - trend) / size, noise, factor
                )
            )
        outliers = find_outliers(all_residuals, self.tree, trends.flow)
        self.all_residuals = {
            name: replace(residuals, noise=residuals.noise + outliers.noise(number, len(cells)))
            for number, (name, residuals) in enumerate(
                zip(models.trend_models, all_residuals, strict=True)
            )
        }
        self._fields = [
            one.covariance.field(one.values, one.noise) for one in self.all_residuals.values()
        ]
        if self._weighs_evidence:
            series = cells.thickness, cells.prior_thickness
            self._fields.append(ordinary_system([one - scale.mean for one in series]))
        # What the last trend model expected: the prior model, if there is one.
        wild, size = outliers.picks, trends.of(list(models.trend_models)[-1])[1]
        expected = scale.thickness(root[wild] - size[wild] * outliers.departure[-1])
        self.outliers = OutlierPicks(cells[wild], expected)
        self.factor = models.calibration.factor
        if foreign:
            self.factor *= errbed.foreign_factor(
                list(self.all_residuals.values())[-1], region.grid, trends.flow, neighbours
            )

    def context(self, block: Window) -> Window:
        """Return the window over which `draw` needs the trends."""
        return context(self.region.grid, self._judged(block))

    def _judged(self, block: Window) -> Window:
        halo = prior_weight.HALO if self._weighs_evidence else 0
        return block.grow(halo).clip(self.region.grid.window)

    def draw(self, block: Window, trends: Trends) -> Kriged:
        """Map a block, given the trends over its `context`. They are NaN off the ice."""
        grid, window, wide = self.region.grid, self._judged(block), self.context(block)
        inner = Trends(*(layer[window.within(wide)] for layer in trends))
        ice = np.isfinite(inner.surface)

        def krige(count: int, targets: np.ndarray) -> dict[str, np.ndarray]:
            rows, cols = (targets.astype(int) - [wide.top, wide.left]).T
            return self._krige(targets, trends.flow_at((rows, cols)), count)

        # Close to a pick, the nearest screen the rest, and half as many do.
        far, near = partial(krige, self.neighbours), partial(krige, self.neighbours // 2)
        layers = krige_block(far, self.cells, grid, window, ice, near)
        estimates, on_ice, distance = {}, inner.select(ice), layers["distance"]
        for name in self.models.trend_models:
            kriged, variance = layers[name], layers[f"{name} variance"]
            factor = self.models.calibration.trend_models[name].variance_factor.over(grid, window)[
                ice
            ]
            estimates[name] = errbed.estimate_thickness(
                self.models, name, on_ice, kriged, variance, distance, factor
            )
        base = base_thickness(self.region, window)[ice]
        found = estimates[SURFACE]
        if PRIOR in estimates:
            leaked = leakage(self.seen.over(grid, window)[ice])
            found = prior_weight.combine(
                estimates, layers, leaked, self.models.calibration, self.region, window, ice
            )
        sigma = found.sigma * self.factor
        if self.foreign and "prior_error" not in self.region.fields:
            floor = errbed.foreign_floor(self.models.calibration, found.thickness, distance)
            sigma = np.maximum(sigma, floor)
        result = found.thickness - base, sigma, found.free * found.sigma**2
        return Kriged(*(spread(layer, ice)[block.within(window)] for layer in result))

    def _krige(self, targets: np.ndarray, flow: np.ndarray, count: int) -> dict[str, np.ndarray]:
        """Return the distance to radar, each trend model's kriged residual and its variance, and,
        to judge the prior by, ordinary kriging of the picks and of the prior's values at them.
        """
        found = iter(self.tree.krige(self._fields, targets, flow, count))
        layers = {"distance": np.minimum(next(found), _FARTHEST)}
        for name, residuals in self.all_residuals.items():
            layers[name] = next(found)
            layers[f"{name} variance"] = next(found) + residuals.covariance.nugget
        if self._weighs_evidence:
            for name in ("ordinary picks", "ordinary prior"):
                layers[name] = next(found) + self.models.calibration.scale.mean
        return layers
