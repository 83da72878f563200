"""From the experts' trends and the picks to one thickness and its error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bedres.gap_kriging import PickTree, hiding_squares, plain_weights
from bedres.grid import Window
from bedres.learning.calibration import covering_factor
from bedres.learning.gaps.error_model import prior_weight
from bedres.learning.gaps.experts import PRIOR, SURFACE
from bedres.learning.gaps.pick_table import SQUARE
from bedres.learning.gaps.prior_check import suspicion
from bedres.learning.gaps.suspects import Leftover, find_suspects
from bedres.mapping.bed import base_thickness
from bedres.mapping.finishing import Kriged
from bedres.mapping.gaps import prior_evidence
from bedres.mapping.gaps.opinions import Opinion, Panel, Trends, opinion
from bedres.mapping.kriging import context, krige_block
from bedres.picks import LocatedPicks
from bedres.region import Region
from bedres.regional import RegionalField

# Stated errors tend to be too small between flight lines, so their excess counts this many times.
_STATED_FACTOR = 1.5
# Within about so many cells of a pick, the pick outweighs a stated error.
_NEAR_PICK = 4.0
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
        self.neighbours, self.validation, self.foreign = neighbours, validation, foreign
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
        needs_evidence = PRIOR in self.panel.experts and not self.validation
        return block.grow(prior_evidence.HALO if needs_evidence else 0).clip(
            self.region.grid.window
        )

    def draw(self, block: Window, trends: Trends) -> Kriged:
        """Map a block, given the trends over its `context`. They are NaN off the ice."""
        grid, window, wide = self.region.grid, self._judged(block), self.context(block)
        inner = Trends(*(layer[window.within(wide)] for layer in trends))
        ice = np.isfinite(inner.surface)

        def krige(targets: np.ndarray) -> np.ndarray:
            rows, cols = (targets.astype(int) - [wide.top, wide.left]).T
            return self._krige(targets, trends.select((rows, cols)).flow)

        distance, *layers = krige_block(krige, self.cells, grid, window, ice)
        opinions, on_ice = {}, inner.select(ice)
        for name in self.panel.experts:
            (kriged, variance), layers = layers[:2], layers[2:]
            factor = self.panel.calibration.experts[name].variance_factor.over(grid, window)[ice]
            opinions[name] = opinion(self.panel, name, on_ice, kriged, variance, distance, factor)
        base = base_thickness(self.region, window)[ice]
        found = opinions[SURFACE]
        if PRIOR in opinions:
            found = self._blend(found, opinions[PRIOR], window, ice, distance, base, layers)
        sigma = found.sigma * self.factor
        if self.foreign and "prior_error" not in self.region.fields:
            untested = -np.expm1(-distance / SQUARE) * self.panel.calibration.untested(distance)
            sigma = np.maximum(sigma, untested * _FOREIGN_SHARE * found.thickness)
        result = np.full((3, *window.shape), np.nan, np.float32)
        result[:, ice] = found.thickness - base, sigma, found.free * found.sigma**2
        return Kriged(*result[:, *block.within(window)])

    def _krige(self, targets: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """Return the distance to radar, each expert's kriged leftover and its variance, and, to
        judge the prior by, plain kriging of the picks and of the prior's values at them.
        """
        near = self.tree.query(targets, self.neighbours)
        layers = [np.minimum(near.distance, _FARTHEST)]
        for leftover in self.leftovers.values():
            weights = leftover.weights(targets, flow, near)
            layers += [weights.apply(leftover.values), weights.variance]
        if PRIOR in self.leftovers and not self.validation:
            plain, mean = (
                plain_weights(self.points, targets, near),
                self.panel.calibration.scale.mean,
            )
            for values in (self.cells.thickness, self.cells.prior_thickness):
                layers.append(mean + plain.apply(values - mean))
        return np.array(layers)

    def _blend(
        self,
        surface: Opinion,
        prior: Opinion,
        window: Window,
        ice: np.ndarray,
        distance: np.ndarray,
        prior_thickness: np.ndarray,
        plain: list[np.ndarray],
    ) -> Opinion:
        calibration, check = self.panel.calibration, self.panel.calibration.prior
        assert check is not None
        doubt = suspicion(self.seen.over(self.region.grid, window)[ice])
        belief, lacking = 1 - doubt, np.zeros_like(doubt)
        if not self.validation:
            plain_picks, plain_prior = plain
            gap = prior_evidence.Gap(
                prior_adds=prior_thickness - plain_prior,
                surface_adds=surface.thickness - plain_picks,
                prior_sigma=prior.sigma,
                surface_sigma=surface.sigma,
                distance=distance,
            )
            belief, lacks = prior_evidence.weigh(gap, ice, doubt)
            lacking = lacks * gap.surface_adds
        prior_sigma = prior.sigma
        if "prior_error" in self.region.fields:
            stated = prior_evidence.read_stated(self.region.read("prior_error", window), check)
            excess = _STATED_FACTOR**2 * stated.excess[ice] * -np.expm1(-distance / _NEAR_PICK)
            prior_sigma = np.sqrt(prior_sigma**2 + excess)
            if not self.validation:
                # Where the prior says that it had radar, it is as good as at the picks.
                elsewhere = 1 - stated.radar[ice]
                belief, lacking, doubt = (
                    1 - elsewhere * (1 - belief),
                    elsewhere * lacking,
                    elsewhere * doubt,
                )

        fair = calibration.surface_trust * (1 - prior_weight(surface.sigma, prior_sigma))
        weight = belief * (1 - np.minimum(fair, 1))
        # What cannot be tested may improve the bed, but never its error.
        prior_sigma = np.maximum(prior_sigma, doubt * surface.sigma)
        thickness = surface.thickness + weight * (prior.thickness + lacking - surface.thickness)
        return Opinion(
            thickness=np.maximum(thickness, 0),
            sigma=np.sqrt(surface.sigma**2 + weight * (prior_sigma**2 - surface.sigma**2)),
            free=surface.free + weight * (prior.free - surface.free),
        )
