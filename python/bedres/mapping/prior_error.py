"""The error of the prior as the user gave it, from what it states and how it fits the picks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bedres.constants import BLIND_SHARE, LEAST_PRIOR_SHARE, UNDERSTATED
from bedres.region.picks import LocatedPicks

# The misfits of nearby soundings go together, so it takes this many to count as much as a guess.
# The error that is stated needs more proof than the one that the prior is weighed by.
_GUESS_WORTH = 72.0  # soundings
_GUESS_WORTH_IN_WEIGHING = 14.4  # soundings
_LEAST_ERROR = 1.0  # m


class GivenPrior(NamedTuple):
    """Its `thickness` and one-sigma `error` at each cell of ice, in metres.

    It is weighed by the `shown_error`, which has no steps and presumes less: a prior is given up
    only as far as it says, or the picks show, that it is wrong. The error `is_calibrated` if it is
    an errbed of bedres.
    """

    thickness: np.ndarray
    error: np.ndarray
    shown_error: np.ndarray
    is_calibrated: bool


@dataclass(frozen=True)
class PriorMisfit:
    """The prior's `rmse` at so many `soundings`, whose `mean` thickness is given too, in metres."""

    rmse: float = 0.0
    mean: float = np.inf
    soundings: float = 0.0

    @classmethod
    def of(cls, cells: LocatedPicks, soundings: float) -> PriorMisfit:
        """The error that the picks state for themselves is no part of it."""
        if not len(cells):
            return cls()
        square = max(float(np.mean(cells.residual**2 - cells.error**2)), 0.0)
        return cls(square**0.5, max(float(cells.thickness.mean()), 1.0), soundings)

    def error(
        self, thickness: np.ndarray, stated: np.ndarray, seen: np.ndarray, is_calibrated: bool
    ) -> np.ndarray:
        """Return p, for ice that may have this `thickness` h, and a `stated` error or NaN.

        If it states none, its misfit is taken to grow as the ice does:

            m = max(rmse, min(rmse / mean, 0.45) h)
        """
        misfit = np.maximum(self.rmse, min(self.rmse / self.mean, BLIND_SHARE) * thickness)
        unstated = self._unstated(misfit**2, thickness, seen, _GUESS_WORTH)
        return self._stated_or(unstated, thickness, stated, is_calibrated)

    def shown_error(
        self, thickness: np.ndarray, stated: np.ndarray, seen: np.ndarray, is_calibrated: bool
    ) -> np.ndarray:
        """Return the p that it is weighed by, in which m^2 = rmse^2 max(h / mean, 1)."""
        unstated = self._unstated(self._shown(thickness), thickness, seen, _GUESS_WORTH_IN_WEIGHING)
        return self._stated_or(unstated, thickness, stated, is_calibrated)

    def _shown(self, thickness: np.ndarray) -> np.ndarray:
        return self.rmse**2 * np.maximum(thickness / self.mean, 1)

    def _stated_or(
        self, unstated: np.ndarray, thickness: np.ndarray, stated: np.ndarray, is_calibrated: bool
    ) -> np.ndarray:
        """Return p from a `stated` error e, which stands as it is if it `is_calibrated`.

        p^2 = max((2 e)^2 + (0.03 h)^2, rmse^2 max(h / mean, 1))
        """
        variance = stated**2
        if not is_calibrated:
            variance = UNDERSTATED**2 * variance + (LEAST_PRIOR_SHARE * thickness) ** 2
            variance = np.maximum(variance, self._shown(thickness))
        return np.sqrt(np.where(np.isnan(stated), unstated, variance) + _LEAST_ERROR**2)

    def _unstated(
        self, misfit: np.ndarray, thickness: np.ndarray, seen: np.ndarray, guess_worth: float
    ) -> np.ndarray:
        """Return p^2 between the squared `misfit` m^2 and a blind guess's b^2, for n soundings.

            p^2 = (m^2 + seen^2 (b^2 - m^2) + (0.03 h)^2)^t (b^2)^(1 - t)
            b = max(0.45 h, m),      t = n / (n + guess_worth)

        So the misfit tells less if the soundings are few, or the prior has `seen` them.
        """
        blind = np.maximum((BLIND_SHARE * thickness) ** 2, misfit)
        measured = misfit + seen**2 * (blind - misfit) + (LEAST_PRIOR_SHARE * thickness) ** 2
        told = self.soundings / (self.soundings + guess_worth)
        return blind * (measured / (blind + 1e-9)) ** told
