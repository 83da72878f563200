"""Lets the trend follow the ice: a geographically weighted regression (Brunsdon et al. 1996).

    trend += gain(x) sum_k t_k(x) b_k . features(x)

Each node k of a lattice has its own coefficients b_k, and t_k is the tent function that is 1 there
and 0 at the next node. So the trend has no seam, and no coefficient acts far from its picks.
Each node has one more coefficient, a_k, which stretches the covariance along the flow.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array

from bedres.geostats.kriging import Neighbours
from bedres.grids.grid import Grid
from bedres.grids.tiling import square_keys
from bedres.kernels.tables import local_terms
from bedres.methods.gaps.kriging_gradients import Gaps, solve_gaps
from bedres.methods.gaps.lengths import PROVINCE
from bedres.methods.gaps.training_data import TrainingData
from bedres.methods.gaps.trend_models import PIECE, TrendModel, firmness

# Degrees of freedom of the errors' Student distribution, whose long tails discount wild picks.
FREEDOM = 4.0
_PENALTY = 100.0  # 1 / the variance of a coefficient, on the root scale, before any pick is seen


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
    def around(cls, picks: TrainingData) -> Lattice:
        step = PROVINCE * picks.length * picks.grid.spacing
        keys, _, _ = cls(step)._corners(picks.grid, picks.points)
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


def fit_local(model: TrendModel, picks: TrainingData, gaps: Gaps, lattice: Lattice) -> np.ndarray:
    """Return the (node, channel) coefficients for one fold `model`, by ridge regression in gaps.

        b_k = (sum t_k w u u' + penalty)^-1 sum t_k w u e

    e is what the trend and kriging miss at a hidden pick. u is what kriging misses of the features
    there, followed by the slope of its estimate in the log of the stretch. w is Student's weight
    over the variance of e, and a sounding counts once in all.
    """
    table = picks.training_set.table
    start, learned, scale, gain = model.evaluate(table, picks.mean)[:, 0]
    left, covariance = (picks.root - start - learned) / scale, model.covariance(picks.length)
    parameters = np.array([*covariance.sills, *covariance.lengths, covariance.stretch])
    hidden, noise = gaps.picks.numpy()[:, -1], np.square(picks.root_error / scale)
    # Each gap's u, and then its e.
    terms = np.empty((len(hidden), model.inputs + 2), np.float32)
    variance = covariance.nugget + noise[hidden]
    for first in range(0, len(hidden), PIECE):
        piece = slice(first, first + PIECE)
        index = gaps.picks.numpy()[piece]
        near = Neighbours(index[:, :-1], gaps.fade.numpy()[piece], np.empty(0))
        diagonal, values = covariance.own_noise(noise, near), left[near.picks]
        kriged = solve_gaps(picks.points, picks.flow, parameters, index, diagonal, values)
        weights = np.column_stack([-kriged.weights, np.ones(len(index))])
        entries = (weights * (gain[index] / scale[index])).astype(np.float32).ravel()
        starts = np.arange(0, index.size + 1, index.shape[1])
        missed = csr_array((entries, index.ravel(), starts), (len(index), len(table)))
        terms[piece, :-2] = (missed @ table)[:, : model.inputs]
        terms[piece, -2] = kriged.estimate_slopes[:, -1]
        terms[piece, -1] = np.sum(weights * left[index], axis=1)
        variance[piece] += kriged.variance
    weight = (FREEDOM + 1) / (FREEDOM * variance + np.square(terms[:, -1]))
    weight *= (picks.share / np.maximum(np.bincount(hidden, minlength=len(table)), 1))[hidden]

    nodes, runs, tents = lattice.tents(picks.grid, picks.points[hidden])
    places = nodes.T.repeat(runs, axis=1).ravel(), np.tile(np.arange(len(hidden)), 4)
    by_node = csr_array(((tents * weight).ravel(), places), (len(lattice.nodes), len(hidden)))
    coefficients = np.zeros((len(lattice.nodes), model.inputs + 1), np.float32)
    ridge = torch.diag(torch.tensor([*[_PENALTY] * model.inputs, firmness("stretch")])).double()
    # PyTorch keeps to this thread's share of the CPUs, and NumPy's linear algebra does not.
    for node, (first, last) in enumerate(pairwise(by_node.indptr)):
        roots = np.sqrt(by_node.data[first:last, None]).astype(np.float32)
        rows = torch.from_numpy(terms[by_node.indices[first:last]] * roots)
        moments = (rows.T @ rows).double()[:-1]
        coefficients[node] = torch.linalg.solve(moments[:, :-1] + ridge, moments[:, -1])
    return coefficients
