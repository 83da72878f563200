"""What a prior says of itself: its stated error, and where it had radar."""

from __future__ import annotations

import numpy as np
import scipy

from bedres.grids.grid import Window
from bedres.grids.tiling import blocks
from bedres.kernels.filters import smooth
from bedres.methods.gaps.error_model import BLIND_SHARE
from bedres.methods.gaps.prior_update import PriorAtPicks
from bedres.methods.gaps.training_data import BLOCK, TrainingData
from bedres.region.reader import PRIOR_RADAR, Region

_FOOTPRINT = 2.0  # lengths around a flight line that it marks
# BedMachine and Bedmap3 miss real radar by about this many times the errors that they state.
_UNDERSTATED = 2.0


def stated_at_picks(picks: TrainingData) -> tuple[float, float]:
    """Return the `usual_error` and `error_marks_radar` of `PriorAtPicks`.

    So low an error marks radar as far as it is rarer away from the picks than at them.
    """
    if picks.ice_stated is None:
        return 0.0, 0.0
    region, stated = picks.training_set.region, np.full(len(picks.root), np.nan)
    for block in blocks(region.grid, BLOCK):
        if len(here := picks.cells.inside(block)):
            stated[here] = picks.cells.sample(region.read("prior_error", block), block, here)
    if np.isnan(stated).all():
        return 0.0, 0.0
    usual = float(np.nanpercentile(stated, 90))
    away = (picks.ice_distance > 2 * _FOOTPRINT * picks.length) & np.isfinite(picks.ice_stated)
    as_low = np.mean(picks.ice_stated[away] <= usual) if away.any() else 1.0
    return usual, float(max(1 - as_low / 0.9, 0))


def read_marks(
    region: Region, window: Window, known: PriorAtPicks, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probability that the prior had radar, and the variance that it states beyond that
    at the picks. Both are smoothed: a product's layers have steps where it changes its method.
    """
    radar, excess = np.zeros((2, *window.shape), np.float32)
    sigma = _FOOTPRINT * length
    if "prior_error" in region.fields:
        error = region.read("prior_error", window)
        radar = known.error_marks_radar * _around(error <= known.usual_error, sigma)
        excess = np.nan_to_num(smooth(np.maximum(error**2 - known.usual_error**2, 0), 2 * sigma))
    if PRIOR_RADAR in region.fields:
        radar = np.maximum(radar, _around(region.read(PRIOR_RADAR, window) > 0, sigma))
    return radar, (1 - radar) * excess


def untested_error(
    region: Region, window: Window, ice: np.ndarray, thickness: np.ndarray
) -> np.ndarray:
    """Return the error, in metres, of a prior that no radar has tested, at a window's `ice`.

    It is twice the stated one, or else that of a first guess of this `thickness`.
    """
    guess = BLIND_SHARE * thickness
    if "prior_error" not in region.fields:
        return guess
    stated = region.read("prior_error", window)[ice]
    return np.where(np.isfinite(stated), _UNDERSTATED * stated, guess)


def _around(marked: np.ndarray, sigma: float) -> np.ndarray:
    """Return about 1 on a marked line, and 0 a few `sigma` from it."""
    side = 2 * round(sigma) + 1
    return smooth(scipy.ndimage.maximum_filter(marked, side), sigma / 2)
