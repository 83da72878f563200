"""Kriges what the networks leave at the picks onto a block of the grid."""

from __future__ import annotations

import numpy as np

from bedres.geometry import KDTree, distance_to
from bedres.grid import Grid, Window
from bedres.physics import smooth
from bedres.picks import LocatedPicks
from bedres.tiling import align
from bedres.variogram import Variogram

# Between these distances from a pick, in cells, kriging at every cell gives way to kriging at every
# fourth and smoothing. That is faster, and it hides the creases that a moving neighbourhood leaves
# midway between flight lines.
_NEAR, _FAR = 2, 5
_STEP, _SIGMA, _RADIUS = 4, 2.5, 8


class ResidualKriging:
    def __init__(
        self, cells: LocatedPicks, left: np.ndarray, variogram: Variogram, neighbours: int
    ):
        self.cells, self.left, self.tree = cells, left, KDTree(cells.points)
        self.variogram, self.neighbours = variogram, neighbours

    def krige(self, grid: Grid, block: Window, wanted: np.ndarray) -> np.ndarray:
        """Return the estimate and its variance at the `wanted` cells of the block."""
        wide = align(grid, block.grow(_RADIUS))
        inner = block.within(wide)
        nodes = np.zeros(wide.shape, bool)
        nodes[::_STEP, ::_STEP] = True
        sparse = np.full((2, *wide.shape), np.nan, np.float32)
        sparse[:, nodes] = self._at(nodes, wide)
        result = np.stack([smooth(layer, _SIGMA, _RADIUS)[inner] for layer in sparse])

        distance = distance_to(self.cells.picked(wide))[inner]
        near = wanted & (distance < _FAR)
        rise = np.clip((_FAR - distance[near]) / (_FAR - _NEAR), 0, 1)
        result[:, near] += rise**2 * (3 - 2 * rise) * (self._at(near, block) - result[:, near])
        return result[:, wanted]

    def _at(self, cells: np.ndarray, window: Window) -> np.ndarray:
        targets = np.argwhere(cells) + np.array([window.top, window.left], float)
        return np.array(self.variogram.krige(self.tree, self.left, targets, self.neighbours))
