"""The scale on which thickness is modelled, and the level that the picks give it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from torch import Tensor

from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid
from bedres.grids.tiling import square_numbers
from bedres.methods.gaps.features import raw_columns
from bedres.methods.gaps.lengths import PROVINCE, sounding_shares, survey_weight, whole_cells
from bedres.region.picks import LocatedPicks

Values = TypeVar("Values", np.ndarray, Tensor)

OFFSET = 0.1  # mean thicknesses
_GUESS_WORTH = 2.0  # soundings that the level of the first guess counts for


@dataclass(frozen=True)
class SqrtTransform:
    """The square-root (Box-Cox) transform of a thickness h in metres: the "root scale".

        z = (sqrt(h / H + 0.1) - sqrt(0.1)) / unit

    H is a local mean thickness, so that one model serves thin ice and thick. On a whole glacier it
    is that of the first guess, times the `ratio` of the picks nearby to that guess. On ice that the
    grid cuts, it is the `mean` of the picks nearby, as far as such ice was `surveyed`.

    `unit` makes the spread of z 1 at the picks. `log_slope` is the mean there, and `prior_unit` the
    size, on this scale, of the prior's residual. The defaults hold where there are no picks.
    """

    mean: SmoothField = field(default_factory=lambda: SmoothField(100.0))
    unit: float = 0.25
    log_slope: float = 0.0
    prior_unit: float = 0.6
    ratio: SmoothField = field(default_factory=lambda: SmoothField(1.0))
    surveyed: float = 0.0

    @classmethod
    def fitted(
        cls, grid: Grid, cells: LocatedPicks, table: np.ndarray, length: float, has_prior: bool
    ) -> SqrtTransform:
        """Fit to some cells of picks, with their rows of features. A few move it only a little."""
        raw, weight, start = raw_columns(table), survey_weight(len(cells)), cls()
        # Without a first guess, as for the baselines, the picks alone give the level.
        surveyed = survey_weight(np.sum(1 - raw["raw.whole"])) if raw["raw.guess"].any() else 1.0
        scale = cls(
            mean=mean_thickness(grid, cells, length),
            log_slope=float(raw["raw.log_slope"].mean()),
            surveyed=surveyed,
        )
        scale = replace(
            scale, ratio=_ratio(grid, cells, raw, scale.guessed(raw["raw.whole"]), length)
        )
        mean = scale.mean_at(grid, cells.points, table)
        unit = max(float(np.sqrt(cells.thickness / mean + OFFSET).std()), 0.05)
        scale = replace(scale, unit=start.unit + weight * (unit - start.unit))
        if not has_prior:
            return scale
        prior = np.maximum(cells.prior_thickness, 0)
        left = scale.root(cells.thickness, mean) - scale.root(prior, mean)
        size = float(np.clip(1.5 * left.std(), 0.02, 1))
        return replace(scale, prior_unit=start.prior_unit + weight * (size - start.prior_unit))

    def guessed(self, whole: Values) -> Values:
        """Return how far ice goes by the first guess of a whole glacier, from 0 to 1."""
        return 1 - (1 - whole) * self.surveyed

    def mean_at(self, grid: Grid, points: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Return H, given the points' rows of features."""
        raw, picked = raw_columns(table), self.mean.at(grid, points)
        share = self.guessed(raw["raw.whole"])
        if not share.any():
            return picked
        guess = self.ratio.at(grid, points) * np.exp(raw["raw.log_mean"])
        return picked * (guess / picked) ** share

    @property
    def zero(self) -> float:
        return OFFSET**0.5 / self.unit

    def root(self, thickness: Values, mean: Values) -> Values:
        return (thickness / mean + OFFSET) ** 0.5 / self.unit - self.zero

    def thickness(self, root: np.ndarray, mean: np.ndarray) -> np.ndarray:
        root = np.maximum(root, 0)
        return mean * self.unit**2 * root * (root + 2 * self.zero)

    def metres_per_unit(self, root: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return dh/dz = 2 H unit^2 (z + z0), in metres, with z0 = sqrt(0.1) / unit."""
        return 2 * mean * self.unit**2 * (np.maximum(root, 0) + self.zero)


def mean_thickness(grid: Grid, cells: LocatedPicks, length: float) -> SmoothField:
    """Return the mean of the picks in the province around each place, in metres."""
    thickness = np.maximum(cells.thickness, 1)
    return SmoothField.pooled(
        grid,
        cells.points,
        thickness,
        np.ones(len(cells)),
        side=whole_cells(PROVINCE, length),
        usual=float(thickness.mean()),
        pseudo_count=length,
    )


def _ratio(
    grid: Grid, cells: LocatedPicks, raw: dict[str, np.ndarray], guessed: np.ndarray, length: float
) -> SmoothField:
    """Return the picks over the first guess, province by province.

    Far from picks, that of the whole survey holds to the power m / (m + 1), for picks in m
    provinces: about half of what one glacier departs by is shared by the rest of its range.
    """
    weight, side = guessed * sounding_shares(cells.points, length), whole_cells(PROVINCE, length)
    if weight.sum() < 1e-3:
        return SmoothField(1.0)
    taper = np.sqrt(-np.expm1(-raw["raw.margin"] / np.maximum(raw["raw.margin_width"], 1)))
    picked = weight * cells.thickness / np.exp(raw["raw.log_mean"])
    expected = weight * raw["raw.guess"] * taper
    overall = (picked.sum() + _GUESS_WORTH) / (expected.sum() + _GUESS_WORTH)
    provinces = np.minimum(
        np.bincount(square_numbers(grid, cells.points, side), weight) / PROVINCE, 1
    )
    count = max(float(provinces.sum()), 1)
    return SmoothField.pooled(
        grid,
        cells.points,
        picked,
        expected,
        side=side,
        usual=float(overall ** (count / (count + 1))),
        pseudo_count=_GUESS_WORTH,
    )
