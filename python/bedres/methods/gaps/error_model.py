"""The validated error of a trend model with its kriging.

    sigma^2 = F(x) (s(x) dh/dz)^2 V (1 + d / 8 l)^(2 growth)

V is the kriging variance, s the trend model's local scale, and d the distance to radar. F and the
growth are fitted to the errors of cross-validation. `weighing` adds what those do not speak for.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bedres.geostats.smooth_field import SmoothField
from bedres.learning.calibration import coverage_factor
from bedres.methods.gaps.lengths import PROVINCE, survey_weight, whole_cells
from bedres.methods.gaps.training_data import TrainingData

GAP = 8.0  # lengths from radar at which a gap is taken to begin
UNTESTED_FACTOR = 2.0  # F, before validation has told it
_PSEUDO_COUNT = 400.0  # soundings that outweigh the factor for the whole region


class Thickness(NamedTuple):
    """A thickness and its one-sigma error in metres, and the share of that variance that is `free`
    to change, being no noise.
    """

    mean: np.ndarray
    sigma: np.ndarray
    free: np.ndarray

    def widened(self, variance: np.ndarray) -> Thickness:
        """Return it with so much more variance, all of which is free."""
        own = self.sigma**2
        return Thickness(
            self.mean, np.sqrt(own + variance), (own * self.free + variance) / (own + variance)
        )

    def above_zero(self) -> Thickness:
        """Ice that cannot be thinner than zero, and may well be thicker, has a mean above zero."""
        return self._replace(mean=np.maximum(self.mean, self.sigma / 10))


@dataclass(frozen=True)
class Reach:
    """Validation went as far as `tested` lengths from radar, with folds of `side` lengths.

    The picks amount to so many `soundings`, a length apart, and fill so many independent `squares`.
    """

    tested: float
    side: float
    soundings: float
    squares: int


@dataclass(frozen=True)
class ErrorScale:
    """The `factor` F on the variance, and the `growth` of the error with distance."""

    factor: SmoothField
    growth: float

    def widening(self, distance: np.ndarray) -> np.ndarray:
        """Return the factor on sigma, so many lengths from radar."""
        return (1 + distance / GAP) ** self.growth

    @classmethod
    def fitted(
        cls,
        picks: TrainingData,
        held: np.ndarray,
        error: np.ndarray,
        sigma: np.ndarray,
        distance: np.ndarray,
    ) -> ErrorScale:
        """Fit to the errors at the `held` picks, of which `sigma` was expected.

        The growth is the likeliest under Laplace's distribution. F follows the squared errors, with
        the wildest held back, and its level puts 90% of them inside the 90% interval.
        """

        def cost(candidate: ErrorScale) -> float:
            widened = sigma * candidate.widening(distance)
            return float(np.log(np.mean(np.abs(error) / widened) + 1e-9) + np.log(widened).mean())

        best = min((cls(SmoothField(1.0), g / 20) for g in range(13)), key=cost)
        sigma = sigma * best.widening(distance)
        size = np.square(error / sigma)
        size = np.minimum(size, np.percentile(size, 98)) + 1e-9
        usual, share = max(coverage_factor(error, sigma**2) ** 2, 1e-4), picks.share[held]
        usual *= (UNTESTED_FACTOR / usual) ** (1 - survey_weight(len(held)))
        factor = SmoothField.pooled(
            picks.grid,
            picks.points[held],
            share * size * usual / np.average(size, weights=share),
            share,
            side=whole_cells(PROVINCE, picks.length),
            usual=usual,
            pseudo_count=_PSEUDO_COUNT,
        )
        return cls(factor, best.growth)
