"""A region whose prior is kriged from chosen picks, so that it has surely not seen the others."""

from __future__ import annotations

import hashlib
from functools import lru_cache

import numpy as np

from bedres.geostats.gridding import krige_block
from bedres.geostats.kriging import PickTree, ordinary_weights
from bedres.grids.grid import Window
from bedres.grids.tiling import blocks
from bedres.kernels.filters import smooth
from bedres.region.picks import LocatedPicks
from bedres.region.region import PRIOR_CODES, PRIOR_RADAR, Region, RegionView

_NEIGHBOURS = 30  # cells of picks
# Compilations are smoother than their radar: this is the Gaussian's sigma, in cells.
_SMOOTHING = 1
_BLOCK = 256  # cells
_BLOCKS_KEPT = 128  # in memory


class RebuiltPrior(RegionView):
    """What the region's own prior says of its error and its radar does not hold for this one."""

    def __init__(self, region: Region, cells: LocatedPicks) -> None:
        super().__init__(region)
        self.has_prior, self.prior_error_is_calibrated = True, False
        its_own = ("prior_error", PRIOR_RADAR, *PRIOR_CODES)
        self.fields = tuple(name for name in region.fields if name not in its_own)
        digest = hashlib.sha256(region.fingerprint.encode() + cells.cell.tobytes())
        self.fingerprint = digest.hexdigest()
        self._cells, self._points = cells, cells.points
        self._tree, self._blocks = PickTree(self._points, self.grid), blocks(self.grid, _BLOCK)
        self._thickness = lru_cache(_BLOCKS_KEPT)(self._krige)

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        window = window or self.grid.window
        values = super().read(name, window)
        if name != "prior":
            return values
        thickness = np.empty(window.shape, np.float32)
        for block in self._blocks:
            if not (part := block.clip(window)).empty:
                thickness[part.within(window)] = self._thickness(block)[part.within(block)]
        return np.where(np.isfinite(thickness), super().read("surface", window) - thickness, values)

    def _krige(self, block: Window) -> np.ndarray:
        def krige(targets: np.ndarray) -> dict[str, np.ndarray]:
            near = self._tree.query(targets, _NEIGHBOURS)
            weights = ordinary_weights(self._points, targets, near)
            return {"thickness": weights.apply(self._cells.thickness)}

        wide = block.grow(3 * _SMOOTHING).clip(self.grid.window)
        ice, thickness = super().read("mask", wide) > 0, np.full(wide.shape, np.nan, np.float32)
        thickness[ice] = krige_block(krige, self._cells, self.grid, wide, ice)["thickness"]
        return np.where(ice, np.maximum(smooth(thickness, _SMOOTHING), 0), np.nan)[
            block.within(wide)
        ]
