"""The validated error of a trend model with its kriging.

    sigma^2 = F(x) (s(x) dh/dz)^2 V (1 + d / 8 l)^(2 growth)

V is the kriging variance, s the trend model's local amplitude, and d the distance to radar. F and
the growth are fitted to the errors of cross-validation. `weighing` adds what those do not speak
for.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bedres.geostats.smooth_field import SmoothField

GAP = 8.0  # lengths from radar at which a gap is taken to begin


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
class ErrorModel:
    """The `factor` F on the variance, and the `growth` of the error with distance."""

    factor: SmoothField
    growth: float

    def widening(self, distance: np.ndarray) -> np.ndarray:
        """Return the factor on sigma, so many lengths from radar."""
        return (1 + distance / GAP) ** self.growth
