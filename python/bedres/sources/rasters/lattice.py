"""Evaluates a costly, mostly smooth function of position on every cell of a window."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bedres.grids.grid import Grid, Window

_STEP = 8  # cells


def evaluate(
    function: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]],
    grid: Grid,
    window: Window,
    tolerance: float,
) -> np.ndarray:
    """Return `function(x, y)` as an array (output, row, col).

    It is interpolated between every eighth cell, except in squares where that misses by more than
    `tolerance` at the centre, as around a pole. The lattice belongs to the grid, so a cell's value
    does not depend on the window.
    """

    def exact(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.array(function(*grid.coordinates(*np.broadcast_arrays(rows, cols))))

    row, down = np.divmod(np.arange(window.top, window.bottom), _STEP)
    col, across = np.divmod(np.arange(window.left, window.right), _STEP)
    node_rows = _STEP * np.arange(row[0], row[-1] + 2)[:, None]
    node_cols = _STEP * np.arange(col[0], col[-1] + 2)
    row, col = row - row[0], col - col[0]
    nodes = exact(node_rows, node_cols)
    lines = nodes[:, :, col] + np.diff(nodes, axis=2)[:, :, col] * (across / _STEP)
    values = lines[:, row] + np.diff(lines, axis=1)[:, row] * (down / _STEP)[:, None]

    centres = exact(node_rows[:-1] + _STEP / 2, node_cols[:-1] + _STEP / 2)
    means = (nodes[:, 1:, 1:] + nodes[:, 1:, :-1] + nodes[:, :-1, 1:] + nodes[:, :-1, :-1]) / 4
    rough = ~(np.abs(centres - means) <= tolerance).all(axis=0)
    if rough.any():
        rows, cols = np.nonzero(rough[row][:, col])
        values[:, rows, cols] = exact(rows + window.top, cols + window.left)
    return values
