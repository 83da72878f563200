"""What a prior says of itself: its stated error, and where it had radar."""

from __future__ import annotations

from math import ceil, prod
from typing import NamedTuple

import numpy as np
import scipy

from bedres.grids.grid import Window
from bedres.grids.overview import Overview
from bedres.grids.tiling import blocks
from bedres.kernels.filters import smooth
from bedres.kernels.kdtree import KDTree
from bedres.region.picks import LocatedPicks
from bedres.region.region import PRIOR_RADAR, Region
from bedres.stages.conditioning.prior_update import PriorAtPicks
from bedres.stages.lengths import BLOCK, SAMPLES

_FOOTPRINT = 2.0  # lengths around a flight line that it marks


class Marks(NamedTuple):
    """The probability that the prior had `radar`, and the error that it has `stated`, or NaN.

    A product's layers have steps where it changes its method, which must not show in the bed. So
    `radar` is smooth, and `nearby` is the stated error as an RMS over the ice around.
    """

    radar: np.ndarray
    stated: np.ndarray
    nearby: np.ndarray


class IceSample(NamedTuple):
    """At places all over the ice: the `distance` in cells to a pick, and the error that the prior
    has `stated`, if it states any.
    """

    distance: np.ndarray
    stated: np.ndarray | None


def sample_ice(region: Region, cells: LocatedPicks) -> IceSample:
    grid = region.grid
    overview = Overview(grid, ceil((prod(grid.shape) / (5 * SAMPLES)) ** 0.5))
    names = [name for name in ("mask", "prior_error") if name in region.fields]
    for block in grid.window.blocks(BLOCK):
        overview.add(block, region.read_all(names, block))
    ice = overview.layers["mask"] > 0
    places = np.argwhere(ice) * overview.step if ice.any() else cells.points
    distance, _ = KDTree(cells.points).query(places, 1)
    stated = overview.layers["prior_error"][ice] if len(names) > 1 and ice.any() else None
    return IceSample(distance[:, 0], stated)


def stated_at_picks(
    region: Region, cells: LocatedPicks, ice: IceSample, cells_a_length: float
) -> tuple[float, float]:
    """Return the `usual_error` and `error_marks_radar` of `PriorAtPicks`.

    So low an error marks radar as far as it is rarer away from the picks than at them.
    """
    if ice.stated is None:
        return 0.0, 0.0
    stated = np.full(len(cells), np.nan)
    for block in blocks(region.grid, BLOCK):
        if len(here := cells.inside(block)):
            stated[here] = cells.sample(region.read("prior_error", block), block, here)
    if np.isnan(stated).all():
        return 0.0, 0.0
    usual = float(np.nanpercentile(stated, 90))
    away = (ice.distance > 2 * _FOOTPRINT * cells_a_length) & np.isfinite(ice.stated)
    as_low = np.mean(ice.stated[away] <= usual) if away.any() else 1.0
    return usual, float(max(1 - as_low / 0.9, 0))


def read_marks(region: Region, window: Window, known: PriorAtPicks, cells_a_length: float) -> Marks:
    radar = np.zeros(window.shape, np.float32)
    stated = nearby = np.full(window.shape, np.nan, np.float32)
    sigma = _FOOTPRINT * cells_a_length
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
