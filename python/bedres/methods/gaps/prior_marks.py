"""What a prior says of itself: its stated error, and where it had radar."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from bedres.grids.grid import Window
from bedres.grids.tiling import blocks
from bedres.kernels.filters import smooth
from bedres.methods.gaps.prior_update import PriorAtPicks
from bedres.methods.gaps.training_data import BLOCK
from bedres.region.picks import LocatedPicks
from bedres.region.reader import PRIOR_RADAR, Region

_FOOTPRINT = 2.0  # lengths around a flight line that it marks


class Marks(NamedTuple):
    """The probability that the prior had `radar`, and the error that it has `stated`, or NaN.

    A product's layers have steps where it changes its method, which must not show in the bed. So
    `radar` is smooth, and `nearby` is the stated error as an RMS over the ice around.
    """

    radar: np.ndarray
    stated: np.ndarray
    nearby: np.ndarray


def stated_at_picks(
    region: Region,
    cells: LocatedPicks,
    ice_distance: np.ndarray,
    ice_stated: np.ndarray | None,
    length: float,
) -> tuple[float, float]:
    """Return the `usual_error` and `error_marks_radar` of `PriorAtPicks`, given `sample_ice`.

    So low an error marks radar as far as it is rarer away from the picks than at them.
    """
    if ice_stated is None:
        return 0.0, 0.0
    stated = np.full(len(cells), np.nan)
    for block in blocks(region.grid, BLOCK):
        if len(here := cells.inside(block)):
            stated[here] = cells.sample(region.read("prior_error", block), block, here)
    if np.isnan(stated).all():
        return 0.0, 0.0
    usual = float(np.nanpercentile(stated, 90))
    away = (ice_distance > 2 * _FOOTPRINT * length) & np.isfinite(ice_stated)
    as_low = np.mean(ice_stated[away] <= usual) if away.any() else 1.0
    return usual, float(max(1 - as_low / 0.9, 0))


def read_marks(region: Region, window: Window, known: PriorAtPicks, length: float) -> Marks:
    radar = np.zeros(window.shape, np.float32)
    stated = nearby = np.full(window.shape, np.nan, np.float32)
    sigma = _FOOTPRINT * length
    if "prior_error" in region.fields:
        stated = nearby = region.read("prior_error", window)
        radar = known.error_marks_radar * _around(stated <= known.usual_error, sigma)
        # An errbed of bedres has no steps, and is narrow along radar lines.
        if not region.prior_error_is_calibrated:
            nearby = np.sqrt(smooth(np.square(stated), 2 * sigma))
    if PRIOR_RADAR in region.fields:
        radar = np.maximum(radar, _around(region.read(PRIOR_RADAR, window) > 0, sigma))
    return Marks(radar, stated, nearby)


def _around(marked: np.ndarray, sigma: float) -> np.ndarray:
    """Return about 1 on a marked line, and 0 a few `sigma` from it."""
    side = 2 * round(sigma) + 1
    return smooth(scipy.ndimage.maximum_filter(marked, side), sigma / 2)
