"""Parts the ice into units that each have a flux of their own, whatever the polygons say.

An inventory may cut one glacier at a border, or give two of them one id. So each of its glaciers is
first split into *pieces* that do not touch. A piece that flows into another is then joined to it.
"""

from __future__ import annotations

from math import ceil
from typing import NamedTuple

import numpy as np
import scipy

from bedres.grids.grid import Window
from bedres.kernels.filters import edge_gradient, smooth
from bedres.region.glaciers import Glaciers
from bedres.region.region import Region
from bedres.runtime.threads import Each

# A piece feeds another if the flow across their line, in cells of width, is more than this share of
# the line, and than that share of the root of its own area. Only the line below its mean height
# counts, since a divide is often drawn a little off the crest.
_ACROSS = 0.2
_OF_ITS_WIDTH = 0.15
_FLOW_SIGMA = 2.0  # lengths


class _Survey(NamedTuple):
    """The `keys` of a block's pieces, with their `cells` and the sum of their `heights`. Each of
    the `faces` between two pieces has their keys, its height, and the flow from the first to the
    second.
    """

    keys: np.ndarray
    cells: np.ndarray
    heights: np.ndarray
    faces: np.ndarray


class FlowUnits(Glaciers):
    """`mapped` is, for each, the share of its outlines that is mapped, or 0 if it has none."""

    def __init__(self, region: Region, cells_a_length: float, each: Each) -> None:
        super().__init__(region, as_bodies=True)
        self._bodies_count, self._sigma = self.count, _FLOW_SIGMA * cells_a_length
        self._outlines = Glaciers(region) if region.inventory else None
        self.mapped = np.zeros(self.count + 1)
        if region.inventory and self.blocks:
            self._join(each(self._survey, self.blocks, "Following the flow"), region.inventory.area)

    def read(self, window: Window) -> np.ndarray:
        if self._outlines is None or not self.blocks:
            return super().read(window)
        keys = self._keys_over(window)
        return np.where(keys > 0, self._unit[np.searchsorted(self._keys, keys)], 0)

    def _keys_over(self, window: Window) -> np.ndarray:
        """Return a number that tells both the outline and the body of ice, and 0 off the ice."""
        assert self._outlines
        outline = self._outlines.read(window).astype(np.int64)
        return outline * (self._bodies_count + 1) + super().read(window)

    def _survey(self, block: Window) -> _Survey:
        wide = block.grow(ceil(3 * self._sigma) + 2).clip(self.region.grid.window)
        keys, inner = self._keys_over(wide), block.within(wide)
        surface = np.where(keys > 0, self.region.read("surface", wide), np.float32(np.nan))
        east, north = (np.nan_to_num(smooth(part, self._sigma)) for part in edge_gradient(surface))
        size, own, faces = np.hypot(east, north) + 1e-6, np.zeros(wide.shape, bool), []
        own[inner] = keys[inner] > 0
        for flow, first, second in (
            (-east / size, np.s_[:, :-1], np.s_[:, 1:]),
            (north / size, np.s_[:-1], np.s_[1:]),
        ):
            between = own[first] & (keys[second] > 0) & (keys[first] != keys[second])
            layers = keys[first], keys[second], surface[first], flow[first]
            faces.append([layer[between] for layer in layers])
        found, index, cells = np.unique(keys[own], return_inverse=True, return_counts=True)
        return _Survey(found, cells, np.bincount(index, surface[own]), np.hstack(faces))

    def _join(self, surveys: list[_Survey], outline_area: np.ndarray) -> None:
        keys, cells, heights, faces = (np.hstack(part) for part in zip(*surveys, strict=True))
        self._keys, index = np.unique(keys, return_inverse=True)
        cells, count = np.bincount(index, cells), len(self._keys)
        mean = np.bincount(index, heights) / cells
        first, second = np.searchsorted(self._keys, faces[:2].astype(np.int64))
        upper, lower = np.r_[first, second], np.r_[second, first]
        flow, counted = np.r_[faces[3], -faces[3]], np.tile(faces[2], 2) < mean[upper]
        pairs, pair = np.unique((upper * count + lower)[counted], return_inverse=True)
        across, (upper, lower) = np.bincount(pair, flow[counted]), np.divmod(pairs, count)
        feeds = across > np.maximum(
            _ACROSS * np.bincount(pair), _OF_ITS_WIDTH * cells[upper] ** 0.5
        )
        links = np.ones(feeds.sum()), (upper[feeds], lower[feeds])
        graph = scipy.sparse.coo_array(links, (count, count))
        self.count, unit = scipy.sparse.csgraph.connected_components(graph, directed=False)
        self._unit = (unit + 1).astype(np.int32)

        outline = self._keys // (self._bodies_count + 1) - 1
        area = np.bincount(outline, cells)[outline] * self.region.grid.spacing**2
        share = area / np.maximum(outline_area[outline], 1)
        self.mapped = np.append(0, np.bincount(unit, cells * share) / np.bincount(unit, cells))
