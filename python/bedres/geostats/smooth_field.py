"""A quantity that is measured at picks and varies slowly across a region."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from bedres.grids.grid import Grid, Window
from bedres.grids.tiling import map_origin, squares
from bedres.kernels.filters import blur, smooth
from bedres.kernels.kdtree import KDTree
from bedres.runtime.workers import by_pieces

_SIGMA = 1.0  # nodes, of the Gaussian over which picks are pooled
_MARGIN = 3  # nodes, beyond which they no longer count


@dataclass(frozen=True)
class SmoothField:
    """Values on a coarse lattice that is fixed to the map, and `usual` far from all picks.

    The first node lies at `west`, `north`, and nodes are `step` metres apart.
    """

    usual: float
    west: float = 0.0
    north: float = 0.0
    step: float = 1.0
    values: list[list[float]] = field(default_factory=list, repr=False)

    @classmethod
    def pooled(
        cls,
        grid: Grid,
        points: np.ndarray,
        totals: np.ndarray,
        weights: np.ndarray,
        *,
        side: int,
        usual: float,
        pseudo_count: float,
    ) -> SmoothField:
        """Kernel regression (Nadaraya-Watson) on nodes `side` cells apart, shrunk towards `usual`.

            value = (sum K totals + pseudo_count usual) / (sum K weights + pseudo_count)

        K is a Gaussian of one node's spacing, which is 1 at its centre.
        """
        if not len(points):
            return cls(usual)
        node = squares(grid, points, side)
        first = node.min(axis=0) - _MARGIN - 1
        sums = np.zeros((2, *(node.max(axis=0) - first + _MARGIN + 2)))
        for layer, values in zip(sums, (totals, weights), strict=True):
            np.add.at(layer, tuple((node - first).T), values)
        total, weight = blur(sums, _SIGMA, _MARGIN) * (2 * np.pi * _SIGMA**2)
        values = (total + pseudo_count * usual) / (weight + pseudo_count)
        return cls._from_nodes(usual, values, first, side * grid.spacing)

    @classmethod
    def nearest(cls, grid: Grid, points: np.ndarray, values: np.ndarray, side: int) -> SmoothField:
        """Give each node the value at the nearest point, and smooth over one node's spacing."""
        node = squares(grid, points, side)
        first = node.min(axis=0) - _MARGIN
        shape = node.max(axis=0) - first + _MARGIN + 1
        places = (np.argwhere(np.ones(shape)) + first + 0.5) * side - 0.5 - map_origin(grid)
        _, closest = KDTree(points).query(places, 1)
        found = smooth(values[closest].reshape(shape), _SIGMA, _MARGIN)
        return cls._from_nodes(float(values.mean()), found, first, side * grid.spacing)

    @classmethod
    def _from_nodes(
        cls, usual: float, values: np.ndarray, first: np.ndarray, step: float
    ) -> SmoothField:
        south, west = (first + 0.5) * step
        return cls(usual, float(west), float(-south), step, values.astype(float).round(5).tolist())

    def flat(self) -> SmoothField:
        return SmoothField(self.usual)

    @cached_property
    def _nodes(self) -> np.ndarray:
        return np.array(self.values)

    def at(self, grid: Grid, points: np.ndarray) -> np.ndarray:
        if not self.values:
            return np.full(len(points), self.usual)

        def interpolate(piece: slice) -> np.ndarray:
            x, y = grid.coordinates(*points[piece].T)
            places = (self.north - y) / self.step, (x - self.west) / self.step
            return scipy.ndimage.map_coordinates(self._nodes, places, order=1, mode="nearest")

        return by_pieces(interpolate, len(points))

    def over(self, grid: Grid, window: Window) -> np.ndarray:
        if not self.values:
            return np.full(window.shape, self.usual, np.float32)
        part = grid.subgrid(window)
        across = _between(self._nodes.T.astype(np.float32), (part.x - self.west) / self.step).T
        return _between(np.ascontiguousarray(across), (self.north - part.y) / self.step)


def _between(rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate linearly between rows, and hold the first and the last."""
    share, before = np.modf(np.clip(positions, 0, len(rows) - 1))
    first, steps = before.astype(int), np.diff(rows, axis=0, append=rows[-1:])
    return rows[first] + share[:, None].astype(np.float32) * steps[first]
