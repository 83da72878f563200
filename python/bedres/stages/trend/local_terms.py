"""Lets the trend follow the ice: a geographically weighted regression (Brunsdon et al. 1996).

    trend += gain(x) sum_k t_k(x) b_k . features(x)

Each node k of a lattice has its own coefficients b_k, and t_k is the tent function that is 1 there
and 0 at the next node. So the trend has no seam, and no coefficient acts far from its picks.
Each node has one more coefficient, a_k, which stretches the covariance along the flow.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bedres.grids.grid import Grid
from bedres.grids.tiling import square_keys
from bedres.kernels.tables import local_terms


class Tents(NamedTuple):
    """Points come in `runs` between the same (run, 4) `nodes`, which have (4, point) `weights`."""

    nodes: np.ndarray
    runs: np.ndarray
    weights: np.ndarray

    def apply(self, coefficients: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Return sum_k t_k b_k . features, for (node, channel) coefficients and a (point, channel)
        table.
        """
        if not len(self.nodes):
            return np.zeros(len(table), np.float32)
        b = coefficients[:, :-1]
        return local_terms(table[:, : b.shape[1]].T, b, self.runs, self.nodes, self.weights)

    def stretch(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the factor on the covariance's stretch: exp(sum_k t_k a_k)."""
        if not len(self.nodes):
            return np.ones(self.weights.shape[1], np.float32)
        a = coefficients[self.nodes.T, -1].clip(-1, 1).repeat(self.runs, axis=1)
        return np.exp(np.sum(self.weights * a, axis=0))


@dataclass(frozen=True)
class Lattice:
    """The `nodes` that have picks beside them, as sorted `square_keys` of (y, x) / `step`."""

    step: float
    nodes: list[int] = field(default_factory=list, repr=False)

    @classmethod
    def around(cls, grid: Grid, points: np.ndarray, step: float) -> Lattice:
        keys, _, _ = cls(step)._corners(grid, points)
        return cls(step, np.unique(keys).tolist())

    @cached_property
    def _keys(self) -> np.ndarray:
        return np.array(self.nodes, np.int64)

    def _corners(self, grid: Grid, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the (4, run) keys around each run of points that share them, the length of each
        run, and the (4, point) weights.
        """
        x, y = grid.coordinates(*points.T)
        places = np.array([y, x]) / self.step
        first = np.floor(places)
        north, east = (places - first).astype(np.float32)
        keys = square_keys(first.T.astype(np.int64))
        starts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
        weights = np.array([row * col for row in (1 - north, north) for col in (1 - east, east)])
        runs = np.diff(starts, append=len(keys))
        return keys[starts] + square_keys(np.argwhere(np.ones((2, 2))))[:, None], runs, weights

    def tents(self, grid: Grid, points: np.ndarray) -> Tents:
        if not self.nodes:
            return Tents(np.zeros((0, 4), int), np.zeros(0, int), np.zeros((4, len(points))))
        keys, runs, weights = self._corners(grid, points)
        nodes = np.minimum(np.searchsorted(self._keys, keys), len(self.nodes) - 1)
        return Tents(nodes.T, runs, weights * (self._keys[nodes] == keys).repeat(runs, axis=1))
