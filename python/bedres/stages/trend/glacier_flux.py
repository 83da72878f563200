"""What a whole glacier says of its own thickness: the flux of ice through each band of elevation.

All that a glacier gains above a contour must flow across it (Farinotti et al. 2009; Huss and
Farinotti 2012):

    Q(z) = integral of b over the ice above z           m3/yr
    q(z) = Q / w,      w = band's area x slope / band's height

b is the apparent mass balance, SMB - dh/dt. Without an SMB it rises linearly with height.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import ceil
from typing import NamedTuple

import numpy as np
import scipy

from bedres.constants import FLOATING, GROUNDED, OCEAN
from bedres.grids.grid import Window
from bedres.grids.physics import smoothstep
from bedres.kernels.filters import edge_gradient, smooth
from bedres.learning.features import magnitude
from bedres.region.region import Region
from bedres.runtime.threads import Each
from bedres.runtime.workers import in_parallel
from bedres.stages.trend.flow_units import FlowUnits
from bedres.stages.trend.shallow_ice import FLAT, thickness_for_flux

# Fields that `GlacierFlux` gives, which are NaN off the ice: the log of q in m2/yr, the log of the
# glacier's mean thickness in metres, and how far it lies `whole` on the grid, from 0 to 1.
FIELDS = ("glacier.flux", "glacier.mean", "glacier.whole")

_BANDS = 30
_BALANCE_GRADIENT = 0.005  # m of ice a year, for each metre of height
# A given mass balance may be from a model too coarse to see the glacier. It changes the flux by no
# more than this factor.
_BALANCE_LIMIT = 8.0


class _Extent(NamedTuple):
    """For each glacier: its cells, its least and greatest height, and the cells that lie beside a
    `cut`, where the data end, and beside the `sea`.
    """

    cells: np.ndarray
    low: np.ndarray
    high: np.ndarray
    cut: np.ndarray
    sea: np.ndarray


def ice_gradient(surface: np.ndarray, ice: np.ndarray) -> list[np.ndarray]:
    """Return the gradient of the ice's own surface, which is NaN off it. Ice that is one cell wide
    has none across itself, and takes that of the land there.
    """
    parts = list(edge_gradient(np.where(ice, surface, np.float32(np.nan))))
    if any((np.isnan(part) & ice).any() for part in parts):
        for part, with_land in zip(parts, edge_gradient(surface), strict=True):
            np.copyto(
                part, np.nan_to_num(with_land), where=np.isnan(part) & ice & np.isfinite(surface)
            )
    return parts


def steepness(surface: np.ndarray, ice: np.ndarray, spacing: float) -> np.ndarray:
    return magnitude(*ice_gradient(surface, ice)) / np.float32(spacing)


class GlacierFlux:
    """Making one reads the ice twice. Slopes are averaged over one length."""

    def __init__(self, region: Region, cells_a_length: float, each: Each = in_parallel) -> None:
        self.region, self.cells_a_length = region, cells_a_length
        self.glaciers = FlowUnits(region, cells_a_length, each)
        self._extent = extent = self._measure(each)
        self._band_height = (extent.high - extent.low + 1) / _BANDS
        self.cells = extent.cells
        side = np.sqrt(np.maximum(extent.cells, 1))
        self.whole = smoothstep(extent.cut / side, 2.0, 0.5)
        # A DEM may be clipped to the outlines, and so end all round a glacier that is whole.
        self.whole = np.maximum(self.whole, smoothstep(self.glaciers.mapped, 0.3, 0.8))

        cells, slope, balance, known = self._band_sums(each)
        area = cells * region.grid.spacing**2
        slope = np.maximum(_along_bands(slope) / np.maximum(_along_bands(cells), 1e-9), FLAT)
        width = np.maximum(_along_bands(area) * slope / self._band_height[:, None], 1.0)
        flux = _band_flux(area, self._band_height, balance, known, np.minimum(extent.sea / side, 1))
        self._log_flux = np.log(np.maximum(_along_bands(flux) / width, 0.01))
        thickness = thickness_for_flux(self._log_flux, slope)
        self._log_mean = np.log(np.maximum((thickness * cells).sum(axis=1) / side**2, 1))

    def read(self, name: str, window: Window) -> np.ndarray:
        numbers = self.glaciers.read(window)
        if name != "glacier.flux":
            values = (self._log_mean if name == "glacier.mean" else self.whole).astype(np.float32)
            values[0] = np.nan
            return values.take(numbers)
        ice, values = numbers > 0, np.full(window.shape, np.nan, np.float32)
        glacier = numbers[ice]
        place = self._band(glacier, self.region.read("surface", window)[ice]) - 0.5
        place = np.clip(place, 0, _BANDS - 1)
        below = np.minimum(place.astype(np.int32), _BANDS - 2)
        first, second = (self._log_flux.take(_BANDS * glacier + below + up) for up in (0, 1))
        values[ice] = first + (place - below) * (second - first)
        return values

    def _band(self, glacier: np.ndarray, surface: np.ndarray) -> np.ndarray:
        return (surface - self._extent.low.take(glacier)) / self._band_height.take(glacier)

    def _measure(self, each: Each) -> _Extent:
        region, size = self.region, self.glaciers.count + 1

        def beside(cells: np.ndarray, block: Window, edge: bool) -> np.ndarray:
            """Tell which cells of a block touch any of `cells`, which cover it and one more."""
            wide = block.grow(1)
            padded = np.full(wide.shape, edge)
            padded[wide.clip(region.grid.window).within(wide)] = cells
            return padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:]

        def measure(block: Window) -> _Extent:
            wide = block.grow(1).clip(region.grid.window)
            surface, cover, mask = region.read_all(("surface", "cover", "mask"), wide).values()
            sea = (cover == OCEAN) | (cover == FLOATING)
            unseen = ~sea & (np.isnan(surface) | ((cover == GROUNDED) & (mask == 0)))
            numbers = self.glaciers.read(block)
            ice = numbers > 0
            glacier, heights = numbers[ice], surface[block.within(wide)][ice]
            low, high = np.full(size, np.inf, np.float32), np.full(size, -np.inf, np.float32)
            np.minimum.at(low, glacier, heights)
            np.maximum.at(high, glacier, heights)
            cells, cut, front = (
                np.bincount(numbers[ice & chosen], minlength=size)
                for chosen in (True, beside(unseen, block, True), beside(sea, block, False))
            )
            return _Extent(cells, low, high, cut, front)

        parts = each(measure, self.glaciers.blocks, "Measuring glaciers")
        cells, low, high, cut, sea = np.reshape(parts, (-1, 5, size)).swapaxes(0, 1)
        counts = cells.sum(axis=0)
        return _Extent(
            cells=counts,
            low=np.where(counts > 0, low.min(axis=0, initial=np.inf), 0),
            high=np.where(counts > 0, high.max(axis=0, initial=-np.inf), 0),
            cut=cut.sum(axis=0),
            sea=sea.sum(axis=0),
        )

    def _band_sums(self, each: Each) -> np.ndarray:
        """Return, for each (glacier, band): its cells, the sums of their slope and of their
        apparent mass balance, and the cells that have one.
        """
        region, halo = self.region, ceil(3 * self.cells_a_length) + 1

        def layers(block: Window, ice: np.ndarray) -> Iterator[np.ndarray]:
            wide = block.grow(halo).clip(region.grid.window)
            parts = ice_gradient(region.read("surface", wide), region.read("mask", wide) > 0)
            slope = magnitude(*(smooth(part, self.cells_a_length) for part in parts))
            yield np.nan_to_num(slope[block.within(wide)][ice]) / region.grid.spacing
            if "smb" in region.fields:
                balance = region.read("smb", block)[ice]
                if "dhdt" in region.fields:
                    balance -= np.nan_to_num(region.read("dhdt", block)[ice])
                yield from (np.nan_to_num(balance), np.isfinite(balance))

        def sums(block: Window) -> tuple[np.ndarray, list[np.ndarray]]:
            numbers = self.glaciers.read(block)
            ice = numbers > 0
            glacier = numbers[ice]
            band = self._band(glacier, region.read("surface", block)[ice]).astype(int)
            index = glacier * _BANDS + np.minimum(band, _BANDS - 1)
            used = np.flatnonzero(cells := np.bincount(index))
            return used, [
                cells[used],
                *(np.bincount(index, one)[used] for one in layers(block, ice)),
            ]

        totals = np.zeros((4, (self.glaciers.count + 1) * _BANDS))
        for used, found in each(sums, self.glaciers.blocks, "Elevation bands"):
            totals[: len(found), used] += found
        return totals.reshape(4, -1, _BANDS)


def _band_flux(
    area: np.ndarray,
    band_height: np.ndarray,
    balance: np.ndarray,
    known: np.ndarray,
    calving: np.ndarray,
) -> np.ndarray:
    """Return Q, in m3/yr, through the middle of each (glacier, band).

    `balance` sums b over the `known` cells of a band. On land, b is shifted so that no ice leaves
    the tongue. A `calving` front, from 0 to 1, keeps that share of a given surplus; without one, it
    lowers the equilibrium line by up to half its height above the front.
    """

    def from_above(rate: np.ndarray) -> np.ndarray:
        gain = rate * area
        return np.cumsum(gain[:, ::-1], axis=1)[:, ::-1] - gain / 2

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total = np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)
        return (values * weights).sum(axis=1, keepdims=True) / total

    calving, height = calving[:, None], (np.arange(_BANDS) + 0.5) * band_height[:, None]
    linear = _BALANCE_GRADIENT * (height - (1 - calving / 2) * mean(height, area))
    assumed = np.maximum(from_above(linear), 0)
    # A band without a value has the assumed one, about the level of the rest.
    given = balance / np.maximum(known, 1)
    given = np.where(known > 0, given, linear + mean(given - linear, known))
    surplus = mean(given, area)
    measured = from_above(given - surplus + calving * np.maximum(surplus, 0))
    measured = np.clip(measured, assumed / _BALANCE_LIMIT, assumed * _BALANCE_LIMIT)
    return np.where(known.any(axis=1, keepdims=True), measured, assumed)


def _along_bands(values: np.ndarray) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(values, 1.5, axis=1, mode="nearest")
