"""What a `gaps` model has found out about its own errors, and the error that follows anywhere."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bedres.learning.calibration import Validated
from bedres.learning.gaps.experts import RootScale
from bedres.learning.gaps.prior_check import PriorCheck
from bedres.regional import RegionalField

# Errors are scaled by a power of 1 + distance / this many cells.
GROWTH_CELLS = 8.0
# With no radar and no prior, a thickness is taken to be off by this share of itself.
_UNTESTED_SHARE = 0.45
# With so many cells of picks, half of the change to a prior is kept beyond the reach of validation.
_FEW_CELLS = 250


@dataclass(frozen=True)
class ExpertTrust:
    """How far an expert's `fine` path, the `deep` branch and `kriging` are trusted, from 0 to 1.

    The variance of kriging is multiplied by `variance_factor`, and its root by the power `growth`
    of the distance.
    """

    fine: RegionalField
    deep: float
    kriging: float
    variance_factor: RegionalField
    growth: float


@dataclass(frozen=True)
class DistanceBand:
    """Validation from `near` to `far` metres from radar, where a share `ice` of the ice lies.

    The RMSEs are in metres, at `cells` hidden cells of picks: of the `bed`, of the `prior` as it
    is, and of plain `kriging` from the other picks. Each is None if it could not be measured.
    """

    near: float
    far: float | None
    ice: float
    cells: int
    bed: float | None
    prior: float | None
    kriging: float | None


@dataclass(frozen=True)
class GapCalibration:
    """`deep_scale` takes the deep branch's output to metres.

    Validation reached to `tested` cells from radar, and a share `untested_ice` lies further.
    `caution`, near 1 for a handful of picks, is how far errors are moved towards those of untested
    ice even so. `without_prior` is the surface expert's RMSE, and `surface_trust` scales its share
    of the bed. `factor` scales the error of the finished map.
    """

    method: Literal["gaps"]
    scale: RootScale
    deep_scale: float
    experts: dict[str, ExpertTrust]
    prior: PriorCheck | None
    tested: float
    untested_ice: float
    caution: float
    without_prior: float = 0.0
    surface_trust: float = 1.0
    factor: float = 1.0
    validated: Validated = field(default_factory=lambda: Validated(0, 0.0, 0.0, 0.0))
    by_distance: list[DistanceBand] = field(default_factory=list)

    def untested(self, distance: np.ndarray, familiarity: np.ndarray | float = 1.0) -> np.ndarray:
        """Return, from 0 to 1, how little validation says about a place."""
        return 1 - (1 - self.caution) * familiarity * self._reached(distance)

    def unfounded(self, distance: np.ndarray) -> np.ndarray:
        """Return, from 0 to 1, how little a small survey says of the prior so far from it."""
        return (1 - self._reached(distance)) / (1 + (self.validated.cells / _FEW_CELLS) ** 2)

    def _reached(self, distance: np.ndarray) -> np.ndarray:
        return np.exp(-np.maximum(distance - self.tested, 0) / max(self.tested, GROWTH_CELLS))

    def blind_error(self, thickness: np.ndarray) -> np.ndarray:
        """Return the error of a thickness that neither radar nor a prior supports."""
        spread = self.scale.spread * np.minimum(0.3 + thickness / self.scale.mean, 1)
        return np.maximum(spread, _UNTESTED_SHARE * thickness)


def prior_weight(surface_sigma: np.ndarray, prior_sigma: np.ndarray) -> np.ndarray:
    """Return the prior expert's share of the bed, from the errors of the two.

    The experts' errors are much alike, so the better one gets more than its inverse variance.
    """
    return 1 / (1 + (prior_sigma / np.maximum(surface_sigma, 1e-6)) ** 4)
