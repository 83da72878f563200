"""From the experts' trends and the picks to one thickness and its error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bedres.gap_kriging import PickTree, hiding_squares, plain_field
from bedres.grid import Window, spread
from bedres.learning.calibration import covering_factor
from bedres.learning.gaps.experts import PRIOR, SURFACE
from bedres.learning.gaps.pick_table import SQUARE
from bedres.learning.gaps.prior_check import suspicion
from bedres.learning.gaps.suspects import Leftover, find_suspects
from bedres.mapping.bed import base_thickness
from bedres.mapping.finishing import Kriged
from bedres.mapping.gaps import prior_evidence
from bedres.mapping.gaps.mixing import Standing, mix, with_stated_error
from bedres.mapping.gaps.opinions import Opinion, Panel, Trends, opinion
from bedres.mapping.kriging import context, krige_block
from bedres.picks import LocatedPicks
from bedres.region import Region
from bedres.regional import RegionalField

# On another region, nothing shows that a prior is within less than this share of the thickness.
_FOREIGN_SHARE = 0.3
_FEWEST_TO_MEASURE = 30
_FARTHEST = 1e4


@dataclass(frozen=True)
class SuspectPicks:
    """Cells of picks that hardly count, and the thickness that was expected at each."""

    cells: LocatedPicks
    expected: np.ndarray

    def rows(self, region: Region) -> list[dict[str, float]]:
        """Return them in map coordinates, the wildest first."""
        x, y = region.grid.coordinates(self.cells.rows, self.cells.cols)
        columns = {"x": x, "y": y, "thickness": self.cells.thickness, "expected": self.expected}
        order = np.argsort(-np.abs(self.cells.thickness - self.expected))
        return [
            {name: round(float(values[i]), 1) for name, values in columns.items()} for i in order
        ]


class Blend:
    """The experts of a `panel`, each made to honour the `cells` of picks, where it has `trends`.

    `seen` is the share of picks that the prior has seen. In `validation`, the prior expert counts
    only where that is small: at picks that the prior has seen, it would be cheating.
    """

    def __init__(
        self,
        panel: Panel,
        region: Region,
        cells: LocatedPicks,
        trends: Trends,
        neighbours: int,
        seen: RegionalField,
        *,
        validation: bool = False,
        foreign: bool = False,
    ) -> None:
        self.panel, self.region, self.cells, self.seen = panel, region, cells, seen
        self.neighbours, self.foreign = neighbours, foreign
        self._weighs_evidence = PRIOR in panel.experts and not validation
        self.points, scale = cells.points, panel.calibration.scale
        self.tree, root = PickTree(self.points, region.grid), scale.root(cells.thickness)
        leftovers = []
        for name in panel.experts:
            trend, size, _ = trends.of(name)
            noise = np.square(cells.error / scale.metres_per_unit(root) / size)
            factor = panel.calibration.experts[name].variance_factor.at(region.grid, self.points)
            leftovers.append(
                Leftover(panel.covariance(name), self.points, (root - trend) / size, noise, factor)
            )
        suspects = find_suspects(leftovers, self.tree, trends.flow)
        self.leftovers = {
            name: replace(leftover, noise=leftover.noise + suspects.noise(number, len(cells)))
            for number, (name, leftover) in enumerate(zip(panel.experts, leftovers, strict=True))
        }
        self._fields = [
            one.covariance.field(one.values, one.noise) for one in self.leftovers.values()
        ]
        if self._weighs_evidence:
            series = cells.thickness, cells.prior_thickness
            self._fields.append(plain_field([one - scale.mean for one in series]))
        # What the last expert expected: the prior expert, if there is one.
        wild, size = suspects.picks, trends.of(list(panel.experts)[-1])[1]
        expected = scale.thickness(root[wild] - size[wild] * suspects.departure[-1])
        self.suspects = SuspectPicks(cells[wild], expected)
        self.factor = panel.calibration.factor
        if foreign:
            self.factor *= self._surprise(trends.flow)

    def _surprise(self, flow: np.ndarray) -> float:
        """Return how much larger than calibrated the errors are, in gaps cut into these picks."""
        leftover, sigmas = list(self.leftovers.values())[-1], [np.empty(0)]
        for hidden, near in hiding_squares(self.region.grid, self.points, SQUARE, self.neighbours):
            weights = leftover.weights(self.points[hidden], flow[hidden], near)
            missed = leftover.values[hidden] - weights.apply(leftover.values)
            sigmas.append(missed / np.sqrt(weights.variance * leftover.factor[hidden]))
        found = np.concatenate(sigmas)
        return max(covering_factor(found, 1.0), 1.0) if len(found) >= _FEWEST_TO_MEASURE else 1.0

    def context(self, block: Window) -> Window:
        """Return the window over which `draw` needs the trends."""
        return context(self.region.grid, self._judged(block))

    def _judged(self, block: Window) -> Window:
        halo = prior_evidence.HALO if self._weighs_evidence else 0
        return block.grow(halo).clip(self.region.grid.window)

    def draw(self, block: Window, trends: Trends) -> Kriged:
        """Map a block, given the trends over its `context`. They are NaN off the ice."""
        grid, window, wide = self.region.grid, self._judged(block), self.context(block)
        inner = Trends(*(layer[window.within(wide)] for layer in trends))
        ice = np.isfinite(inner.surface)

        def krige(count: int, targets: np.ndarray) -> dict[str, np.ndarray]:
            rows, cols = (targets.astype(int) - [wide.top, wide.left]).T
            flow = np.column_stack([trends.south[rows, cols], trends.east[rows, cols]])
            return self._krige(targets, np.nan_to_num(flow), count)

        # Close to a pick, the nearest screen the rest, and half as many do.
        far, near = partial(krige, self.neighbours), partial(krige, self.neighbours // 2)
        layers = krige_block(far, self.cells, grid, window, ice, near)
        opinions, on_ice, distance = {}, inner.select(ice), layers["distance"]
        for name in self.panel.experts:
            kriged, variance = layers[name], layers[f"{name} variance"]
            factor = self.panel.calibration.experts[name].variance_factor.over(grid, window)[ice]
            opinions[name] = opinion(self.panel, name, on_ice, kriged, variance, distance, factor)
        base = base_thickness(self.region, window)[ice]
        found = opinions[SURFACE]
        if PRIOR in opinions:
            found = self._mixed(opinions, layers, window, ice)
        sigma = found.sigma * self.factor
        if self.foreign and "prior_error" not in self.region.fields:
            untested = -np.expm1(-distance / SQUARE) * self.panel.calibration.untested(distance)
            sigma = np.maximum(sigma, untested * _FOREIGN_SHARE * found.thickness)
        result = found.thickness - base, sigma, found.free * found.sigma**2
        return Kriged(*(spread(layer, ice)[block.within(window)] for layer in result))

    def _krige(self, targets: np.ndarray, flow: np.ndarray, count: int) -> dict[str, np.ndarray]:
        """Return the distance to radar, each expert's kriged leftover and its variance, and, to
        judge the prior by, plain kriging of the picks and of the prior's values at them.
        """
        found = iter(self.tree.krige(self._fields, targets, flow, count))
        layers = {"distance": np.minimum(next(found), _FARTHEST)}
        for name, leftover in self.leftovers.items():
            layers[name] = next(found)
            layers[f"{name} variance"] = next(found) + leftover.covariance.nugget
        if self._weighs_evidence:
            for name in ("plain picks", "plain prior"):
                layers[name] = next(found) + self.panel.calibration.scale.mean
        return layers

    def _mixed(
        self,
        opinions: dict[str, Opinion],
        layers: dict[str, np.ndarray],
        window: Window,
        ice: np.ndarray,
    ) -> Opinion:
        region, calibration = self.region, self.panel.calibration
        surface, prior, check = opinions[SURFACE], opinions[PRIOR], calibration.prior
        assert check is not None
        doubt = suspicion(self.seen.over(region.grid, window)[ice])
        stated = None
        if "prior_error" in region.fields:
            stated = prior_evidence.read_stated(region.read("prior_error", window), ice, check)
            prior = with_stated_error(prior, stated, layers["distance"])
        standing = Standing(belief=1 - doubt, lacking=np.zeros_like(doubt), doubt=doubt)
        if not self._weighs_evidence:
            return mix(surface, prior, standing, calibration.surface_trust)
        base = base_thickness(region, window)[ice]
        gap = prior_evidence.Gap(
            prior_adds=base - layers["plain prior"],
            surface_adds=surface.thickness - layers["plain picks"],
            prior_sigma=opinions[PRIOR].sigma,
            surface_sigma=surface.sigma,
            distance=layers["distance"],
        )
        belief, lacks = prior_evidence.weigh(gap, ice, doubt, check)
        standing = Standing(belief, lacks * gap.surface_adds, doubt)
        if stated is not None:
            standing = standing.vouched_for(stated.radar)
        mixed = mix(surface, prior, standing, calibration.surface_trust)
        undone = standing.belief * calibration.unfounded(layers["distance"])
        thickness = mixed.thickness + undone * (np.maximum(base, 0) - mixed.thickness)
        return mixed._replace(thickness=thickness)
