"""Finds the sea and the lakes that glaciers end in, from a DEM and their terminus types."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy

from bedres.constants import GROUNDED, HIGHEST_FLOE, HIGHEST_GEOID, LAND, OCEAN
from bedres.sources.fields.cover import HIGHEST_SEA
from bedres.sources.fields.dem_flaws import patches, rim

_LEVEL_WIDTH = 100.0  # m, over which water is level
_RIPPLE = 0.6  # m: the most that a DEM of water varies by, as a standard deviation
_SMALLEST_LAKE = 4e4  # m2
_HIGHEST_COAST = 15.0  # m, where a DEM ends at the sea
_HIGHEST_CLIFF = 120.0  # m, of a calving front
_LOWEST_CLIFF = 10.0  # m
# A DEM that is older than the outline may show ice so far beyond it.
LONGEST_RETREAT = 2000.0  # m
_UNSTATED_RETREAT = 300.0  # m, if no inventory says that the glacier calves


class Terminus(IntEnum):
    """What an inventory says that a glacier ends in."""

    UNKNOWN = 0
    LAND = 1
    LAKE = 2
    SEA = 3


class Water(NamedTuple):
    """The `level` of the water in metres, which is NaN where there is none, and the `floor` that
    the DEM itself gives. The DEM shows ice where it is `retreated`.
    """

    level: np.ndarray
    floor: np.ndarray
    retreated: np.ndarray


def find_water(
    surface: np.ndarray, cover: np.ndarray, terminus: np.ndarray, spacing: float, datum: str
) -> Water:
    """`cover` is as a mask alone has it, and `terminus` is that of each cell of ice."""
    ice, is_level = cover == GROUNDED, _is_level(surface, spacing)
    level = np.where(cover == OCEAN, np.nan_to_num(surface), np.float32(np.nan))
    floor = np.full(surface.shape, np.nan, np.float32)
    if datum != "ellipsoid":
        sea = _low_sea(surface, cover)
        deep = sea & (surface < -HIGHEST_SEA) & ~_widened(is_level, spacing)
        floor[deep], level[sea] = surface[deep], np.where(deep, 0, surface)[sea]
        level[_missing_sea(surface, cover, terminus)] = 0
    for box, patch in patches(is_level, is_level, _side(spacing) + 3, _fewest(spacing)):
        water = _at_one_level(surface[box], patch, spacing)
        if water.any() and _is_water(water, surface[box], cover[box], terminus[box], datum):
            level[box] = np.where(water & np.isnan(level[box]), surface[box], level[box])
    retreated = _reach_the_fronts(level, surface, ice, cover == LAND, terminus, spacing)
    return Water(level, floor, retreated)


def _side(spacing: float) -> int:
    return 2 * max(round(_LEVEL_WIDTH / spacing / 2), 1) + 1


def _fewest(spacing: float) -> int:
    return max(round(_SMALLEST_LAKE / spacing**2), 4)


def _widened(cells: np.ndarray, spacing: float) -> np.ndarray:
    return scipy.ndimage.maximum_filter(cells, _side(spacing))


def _is_level(surface: np.ndarray, spacing: float) -> np.ndarray:
    heights = np.nan_to_num(surface.astype(float), nan=-1e4)
    mean, square = (scipy.ndimage.uniform_filter(z, _side(spacing)) for z in (heights, heights**2))
    return (square - mean**2 < _RIPPLE**2) & np.isfinite(surface)


def _low_sea(surface: np.ndarray, cover: np.ndarray) -> np.ndarray:
    """Return what lies hardly above sea level, with its floes. It may reach into an outline."""
    low, is_open = surface <= HIGHEST_SEA, (cover == LAND) | (cover == OCEAN)
    if not (low & is_open).any():
        return low & is_open
    sea = scipy.ndimage.binary_propagation(
        low & is_open, mask=low & (is_open | (cover == GROUNDED))
    )
    may_be = is_open & (surface < HIGHEST_FLOE)
    wet, around = (scipy.ndimage.uniform_filter(cells * 1.0, 5) for cells in (sea, may_be))
    return sea | (may_be & (scipy.ndimage.binary_fill_holes(sea) | (wet > 0.6 * around)))


def _missing_sea(surface: np.ndarray, cover: np.ndarray, terminus: np.ndarray) -> np.ndarray:
    """A hole in the DEM is the sea if it has a coast, or lies at the foot of a marine glacier.

    It may also be all the land around a DEM that was clipped. Then only that part counts whose
    nearest known ground is low.
    """
    holes, low = np.isnan(surface) & (cover == LAND), surface < _HIGHEST_CLIFF
    sea = np.zeros(surface.shape, bool)
    for box, hole in patches(holes, where=holes & rim(low)):
        around, heights = rim(hole), surface[box]
        coast = around & (cover[box] == LAND) & (heights < _HIGHEST_COAST)
        front = around & low[box] & (terminus[box] == Terminus.SEA)
        if front.any() or coast.sum() > max(0.1 * around.sum(), 4):
            nearest = heights[_nearest(np.isfinite(heights))[1]]
            is_clipped = np.mean(cover[box][around] == GROUNDED) > 0.5
            sea[box] |= hole & (nearest < (_HIGHEST_CLIFF if is_clipped else np.inf))
    return sea


def _at_one_level(surface: np.ndarray, patch: np.ndarray, spacing: float) -> np.ndarray:
    """Return the lowest part of a flat patch, if that is level. On a gentle slope, as many cells
    lie in the next metres of height as in the first.
    """
    band = 2.5 * _RIPPLE
    above = surface - np.percentile(surface[patch], 5)
    lowest, higher = patch & (above < band), patch & (above >= band) & (above < 2 * band)
    if lowest.sum() < max(4 * higher.sum(), _fewest(spacing)):
        return np.zeros_like(patch)
    return _widened(lowest, spacing) & (np.abs(surface - np.median(surface[lowest])) < band)


def _is_water(
    patch: np.ndarray, surface: np.ndarray, cover: np.ndarray, terminus: np.ndarray, datum: str
) -> bool:
    """Tell a lake or the sea from a plain, the top of a dome, a pond on the ice, and a shelf."""
    level, ice, around = float(np.median(surface[patch])), cover == GROUNDED, rim(patch, 2)
    may_be_sea = datum != "geoid" and abs(level) < HIGHEST_GEOID
    if not (around & ice).any():
        return may_be_sea and (datum == "ellipsoid" or bool((terminus == Terminus.SEA).any()))
    if np.mean(surface[around & ice] < level - _RIPPLE) > 0.1 or ice[patch | around].all():
        return False
    if (patch & ice).sum() > max((around & ice).sum(), 4):
        is_shelf = np.mean(~(surface[around] > HIGHEST_SEA)) > 0.1 and level < _HIGHEST_CLIFF
        return not is_shelf
    ends = terminus[around & ice].max()
    return bool(ends >= Terminus.LAKE or (may_be_sea and ends == Terminus.UNKNOWN))


def _nearest(cells: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return the distance to the nearest of some cells, and its index."""
    distance, index = scipy.ndimage.distance_transform_edt(~cells, return_indices=True)
    return distance, tuple(index)


def _reach_the_fronts(
    level: np.ndarray,
    surface: np.ndarray,
    outlined: np.ndarray,
    land: np.ndarray,
    terminus: np.ndarray,
    spacing: float,
) -> np.ndarray:
    """Flood the ground between a glacier and the water that it ends in, and return those cells.

    That ground has the ice on one side and the water on the other, and is no higher than the front.
    """
    water = np.isfinite(level)
    ice = outlined & ~water
    if not (water.any() and ice.any()):
        return np.zeros_like(water)
    (to_ice, front), (to_water, shore) = _nearest(ice), _nearest(water)
    here = np.indices(water.shape)
    between = np.sum((front - here) * (shore - here), axis=0) < -0.7 * to_ice * to_water
    coast = scipy.ndimage.maximum_filter(np.nan_to_num(surface), 3)[shore] - level[shore]
    has_cliff = (terminus[front] == Terminus.UNKNOWN) & (coast > _LOWEST_CLIFF)
    has_cliff &= level[shore] < HIGHEST_GEOID
    longest = np.where(
        terminus[front] >= Terminus.LAKE, LONGEST_RETREAT, _UNSTATED_RETREAT * has_cliff
    )
    width = spacing * (to_ice + to_water - 1)
    # The ice that is gone sloped down to its cliff.
    highest = level[shore] + _HIGHEST_CLIFF + 0.05 * width
    flooded = land & ~water & between & (width <= longest) & (surface[front] < highest)
    flooded &= surface < surface[front] + _LOWEST_CLIFF
    level[flooded] = level[shore][flooded]
    return flooded
