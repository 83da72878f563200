"""Fits the coefficients of `stages/trend/local_terms.py`, node by node."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import torch
from scipy.sparse import csr_array

from bedres.fitting.fold_models import FIRMNESS
from bedres.fitting.kriging_gradients import Gaps, solve_gaps
from bedres.fitting.training_data import TrainingData
from bedres.geostats.kriging import Neighbours
from bedres.grids.tiling import stable_order
from bedres.stages.trend.local_terms import Lattice
from bedres.stages.trend.trend_model import PIECE, TrendModel

# Degrees of freedom of the errors' Student distribution, whose long tails discount wild picks.
FREEDOM = 4.0
_PENALTY = 100.0  # 1 / the variance of a coefficient, on the root scale, before any pick is seen
_NODES_AT_ONCE = 8
_ROUNDING = 1e-5  # of the diagonal, which keeps sums in single precision positive definite


def fit_local(model: TrendModel, picks: TrainingData, gaps: Gaps, lattice: Lattice) -> np.ndarray:
    """Return the (node, channel) coefficients for one fold `model`, by ridge regression in gaps.

        b_k = (sum t_k w u u' + penalty)^-1 sum t_k w u e

    e is what the trend and kriging miss at a hidden pick. u is what kriging misses of the features
    there, followed by the slope of its estimate in the log of the stretch. w is Student's weight
    over the variance of e, and a sounding counts once in all.
    """
    table = picks.table
    start, learned, amplitude, gain = model.evaluate(table, picks.mean)[:, 0]
    left, covariance = (
        (picks.root - start - learned) / amplitude,
        model.covariance(picks.cells_a_length),
    )
    parameters = np.array([*covariance.sills, *covariance.ranges, covariance.stretch])
    # In this order, one gap finds in the cache the picks of the one before.
    order = stable_order(gaps.picks.numpy()[:, -1])
    hidden, noise = gaps.picks.numpy()[order, -1], np.square(picks.root_error / amplitude)
    # Each gap's u, and then its e.
    terms = np.empty((len(hidden), model.inputs + 2), np.float32)
    variance = covariance.nugget + noise[hidden]
    for first in range(0, len(hidden), PIECE):
        piece = slice(first, first + PIECE)
        index = gaps.picks.numpy()[order[piece]]
        near = Neighbours(index[:, :-1], gaps.fade.numpy()[order[piece]], np.empty(0))
        diagonal, values = covariance.own_noise(noise, near), left[near.picks]
        kriged = solve_gaps(picks.points, picks.flow, parameters, index, diagonal, values)
        weights = np.column_stack([-kriged.weights, np.ones(len(index))])
        entries = (weights * (gain[index] / amplitude[index])).astype(np.float32).ravel()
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
    ridge = torch.diag(torch.tensor([*[_PENALTY] * model.inputs, FIRMNESS["stretch"]])).double()
    roots, spans = np.sqrt(by_node.data[:, None]).astype(np.float32), list(pairwise(by_node.indptr))
    coefficients = np.zeros((len(spans), len(ridge)), np.float32)
    # PyTorch keeps to this thread's share of the CPUs, and NumPy's linear algebra does not.
    for node in range(0, len(spans), _NODES_AT_ONCE):
        some = spans[node : node + _NODES_AT_ONCE]
        moments = torch.empty(len(some), len(ridge) + 1, len(ridge) + 1)
        for own, (first, last) in zip(moments, some, strict=True):
            rows = torch.from_numpy(terms[by_node.indices[first:last]] * roots[first:last])
            torch.mm(rows.T, rows, out=own)
        moments.diagonal(dim1=1, dim2=2).mul_(1 + _ROUNDING)
        factor = torch.linalg.cholesky(moments[:, :-1, :-1] + ridge)
        solved = torch.cholesky_solve(moments[:, :-1, -1:].double(), factor)
        coefficients[node : node + len(some)] = solved[..., 0].numpy()
    return coefficients
