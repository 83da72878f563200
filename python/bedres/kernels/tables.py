"""Passes over long (channel, cell) tables of features."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bedres import _core
from bedres.kernels.arguments import (
    as_array,
    as_points,
    as_rows,
)


def standardise(
    values: ArrayLike,
    centres: Sequence[float],
    scales: Sequence[float],
    shares: Iterable[ArrayLike],
    out: NDArray[np.float32],
    *,
    squash: bool,
) -> None:
    """Write (values - centre) / scale, with 0 for a hole; if `squash`, its arcsinh.

    Each cell's centre and scale are weighted means. All but the first have their `shares`, and the
    first has the rest. Those and `out` have the 2-D shape of the values; `out` has contiguous rows.
    """
    pairs = list(zip(centres, scales, strict=True))
    weights = [as_rows("each share", share) for share in shares]
    _core.standardise(as_rows("values", values), pairs, weights, squash, out)


def excess(table: ArrayLike, low: ArrayLike, high: ArrayLike) -> NDArray[np.float32]:
    """Return each cell's squared distance from each channel's range, averaged over the channels."""
    rows = as_rows("table", table)
    found = np.empty(rows.shape[1], np.float32)
    _core.excess(rows, as_points("low and high", np.column_stack([low, high]), np.float32), found)
    return found


def local_terms(
    table: ArrayLike, coefficients: ArrayLike, runs: ArrayLike, nodes: ArrayLike, weights: ArrayLike
) -> NDArray[np.float32]:
    """Return the sum over four corners of weight x (coefficients[node] . x), for each cell x.

    Cells come in `runs` of these lengths, which share their (run, 4) `nodes`. `weights` is
    (4, cell), and `coefficients` (node, channel).
    """
    rows = as_rows("table", table)
    found = np.empty(rows.shape[1], np.float32)
    _core.local_terms(
        rows,
        as_rows("coefficients", coefficients),
        np.cumsum(as_array("runs", runs, np.int64, ndim=1)),
        as_array("nodes", nodes, np.int64, ndim=2),
        as_rows("weights", weights),
        found,
    )
    return found


def perceptrons(
    table: ArrayLike, hidden: ArrayLike, bias: ArrayLike, output: ArrayLike, linear: ArrayLike
) -> NDArray[np.float32]:
    """Return x linear + silu(x hidden + bias) output as (fold, 2, cell), for each cell x.

    `hidden` is (fold, channel, unit), `bias` (fold, unit), `output` (fold, unit, 2) and
    `linear` (fold, channel, 2).
    """
    rows, first = as_rows("table", table), as_array("hidden", hidden, np.float32, ndim=3)
    found = np.empty((len(first), 2, rows.shape[1]), np.float32)
    _core.perceptrons(
        rows,
        first,
        as_array("bias", bias, np.float32, ndim=2),
        as_array("output", output, np.float32, ndim=3),
        as_array("linear", linear, np.float32, ndim=3),
        found,
    )
    return found


def likeness_sums(
    table: ArrayLike, relevance: ArrayLike, centres: ArrayLike, weights: ArrayLike
) -> NDArray[np.float32]:
    """Return sum_i weight_i exp(-|relevance x - centre_i|^2 / 2), for each cell x.

    `centres` is (centre, channel).
    """
    rows = as_rows("table", table)
    found = np.empty(rows.shape[1], np.float32)
    _core.likeness_sums(
        rows,
        as_array("relevance", relevance, np.float32, ndim=1),
        as_array("centres", centres, np.float32, ndim=2),
        as_array("weights", weights, np.float32, ndim=1),
        found,
    )
    return found


def linear_sums(table: ArrayLike, weights: np.ndarray) -> NDArray[np.float32]:
    """Return the (fold, cell) product of (fold, channel) `weights` and the table.

    Unlike NumPy's, it keeps to this thread's CPUs, and a cell's bits do not depend on the others.
    """
    folds, channels = weights.shape
    no_units = np.empty((folds, channels, 0)), np.empty((folds, 0)), np.empty((folds, 0, 2))
    return perceptrons(table, *no_units, np.stack([weights, weights], axis=-1))[:, 0]
