"""The square-root scale on which thickness is modelled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid
from bedres.learning.arrays import Values
from bedres.stages.trend.features import raw_columns

OFFSET = 0.1  # mean thicknesses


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

    def guessed(self, whole: Values) -> Values:
        """Return how far ice goes by the first guess of a whole glacier, from 0 to 1."""
        return 1 - (1 - whole) * self.surveyed

    def mean_at(self, grid: Grid, points: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Return H, given the points' rows of features."""
        return self.mean_of(table, lambda field: field.at(grid, points))

    def mean_of(self, table: np.ndarray, read: Callable[[SmoothField], np.ndarray]) -> np.ndarray:
        """Return H at the rows of a table, at whose places a field can be `read`."""
        raw, picked = raw_columns(table), read(self.mean)
        share = self.guessed(raw["raw.whole"])
        if not share.any():
            return picked
        guess = read(self.ratio) * np.exp(raw["raw.log_mean"])
        return picked * (guess / picked) ** share

    @property
    def zero(self) -> float:
        return OFFSET**0.5 / self.unit

    def root(self, thickness: Values, mean: Values | float) -> Values:
        return (thickness / mean + OFFSET) ** 0.5 / self.unit - self.zero

    def thickness(self, root: np.ndarray, mean: np.ndarray) -> np.ndarray:
        root = np.maximum(root, 0)
        return mean * self.unit**2 * root * (root + 2 * self.zero)

    def metres_per_unit(self, root: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return dh/dz = 2 H unit^2 (z + z0), in metres, with z0 = sqrt(0.1) / unit."""
        return 2 * mean * self.unit**2 * (np.maximum(root, 0) + self.zero)
