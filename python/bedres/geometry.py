"""Geometric kernels, written in Rust.

Grids are indexed (row, col), and distances on them are in cells. Any array-like is accepted,
whatever its dtype and strides; a bad argument raises ValueError. The kernels release the GIL, use
the CPUs that the job was given, and return the same bits on any number of threads.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bedres import _core
from bedres.kernels.arguments import (
    as_array,
    as_pair,
    as_real,
    as_whole,
    zeros,
)

__all__ = ["distance_to", "erode", "splat"]


def distance_to(mask: ArrayLike) -> NDArray[np.float32]:
    """Measure the exact Euclidean distance from each cell to the nearest True cell.

    Args:
        mask: A 2-D array of booleans.

    Returns:
        The distances in cells, in the shape of `mask`. They are inf if no cell is True.

    Example:
        >>> distance_to([[True, False, False]])
        array([[0., 1., 2.]], dtype=float32)
    """
    sites = as_array("mask", mask, np.bool_, ndim=2)
    distance = zeros(sites.shape, np.float32)
    _core.distance_to(sites.view(np.uint8), distance)
    return distance


def erode(mask: ArrayLike, cells: float) -> NDArray[np.bool_]:
    """Shrink a mask by a Euclidean distance. The edge of the grid does not erode.

    Args:
        mask: A 2-D array of booleans.
        cells: The distance, in cells. It need not be whole.

    Returns:
        True where the nearest False cell is more than `cells` away.

    Example:
        >>> erode([[False, True, True, True]], 1)
        array([[False, False,  True,  True]])
    """
    inside = as_array("mask", mask, np.bool_, ndim=2)
    core = zeros(inside.shape, np.bool_)
    _core.erode(inside.view(np.uint8), as_real("cells", cells), core)
    return core


def splat(
    rows: ArrayLike,
    cols: ArrayLike,
    values: ArrayLike,
    shape: Sequence[int],
    k: int = 9,
    radius: float = 2.5,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Spread picks over the cells of a grid.

    Cell centres lie at whole rows and cols. Each pick goes to its `k` nearest cells, ties to the
    lowest row-major index, with weight exp(-(d / radius)^2). So does a pick off the edge, whose
    weight vanishes some 26 radii out. Picks with a NaN or infinite position or value are ignored.

    A block has the same bits as that part of the whole grid if it is splatted with a halo of
    2 * k cells (5 will do for k = 9 on a grid of at least 3 x 3), from picks in the same order.

    Args:
        rows: Each pick's fractional row.
        cols: Each pick's fractional column.
        values: Each pick's value.
        shape: The grid's rows and columns.
        k: The number of cells that a pick goes to.
        radius: The distance in cells at which a weight has fallen to 1/e.

    Returns:
        Each cell's weighted mean, which is NaN where the weight is zero, and its total weight.

    Example:
        >>> splat([0, 0], [0, 0], [10, 20], (1, 2), k=1)
        (array([[15., nan]]), array([[2., 0.]]))
    """
    size = as_pair("shape", shape, least=0)
    mean, weight = zeros(size, np.float64), zeros(size, np.float64)
    _core.splat(
        as_array("rows", rows, np.float64, ndim=1),
        as_array("cols", cols, np.float64, ndim=1),
        as_array("values", values, np.float64, ndim=1),
        as_whole("k", k, least=1),
        as_real("radius", radius),
        mean,
        weight,
    )
    return mean, weight
