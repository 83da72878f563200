"""Geometric kernels, written in Rust.

Grids are indexed (row, col), and distances on them are in cells. Any array-like is accepted,
whatever its dtype and strides; a bad argument raises ValueError. The kernels release the GIL, use
the CPUs that the job was given, and return the same bits on any number of threads.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bedres import _core
from bedres.kernels.arguments import (
    as_array,
    as_pair,
    as_points,
    as_real,
    as_structures,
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


def blur(fields: ArrayLike, sigma: float, radius: int) -> NDArray[np.float32]:
    """Blur the last two axes with a Gaussian, normalised over 2 * radius + 1 taps.

    NaN, and cells beyond the edge, count as zero. Given `radius` cells of halo, a cell has the
    same bits wherever the array was cut.
    """
    source = as_array("fields", fields, np.float32)
    if source.ndim < 2:
        raise ValueError(f"fields must have at least 2 dimensions, not shape {source.shape}")
    stack = source.reshape(math.prod(source.shape[:-2]), *source.shape[-2:])
    blurred = np.empty_like(stack)
    _core.blur(stack, as_real("sigma", sigma), as_whole("radius", radius, least=0), False, blurred)
    return blurred.reshape(source.shape)


def schedule_tiles(
    shape: Sequence[int], core: int, stride: int, origin: Sequence[int] = (0, 0)
) -> NDArray[np.int64]:
    """Return (top, left, bottom, right) of as few square cores as cover the grid, row-major.

    Their corners lie at `origin` plus multiples of `stride`. They may overhang any edge.

    >>> schedule_tiles((3, 6), core=4, stride=3).tolist()
    [[0, 0, 4, 4], [0, 3, 4, 7]]
    """
    return _core.schedule_tiles(
        as_pair("shape", shape, least=0),
        as_whole("core", core, least=1),
        as_whole("stride", stride, least=1),
        as_pair("origin", origin),
    ).reshape(-1, 4)


class Stitcher:
    """The mean of overlapping tiles on a grid. Where all tiles agree, it is exactly their value."""

    def __init__(self, shape: Sequence[int]) -> None:
        size = as_pair("shape", shape, least=0)
        self._mean, self._count = zeros(size, np.float32), zeros(size, np.uint32)
        self._lock = threading.Lock()

    def add(self, tiles: ArrayLike, corners: ArrayLike) -> None:
        """Add (n, h, w) tiles at their (n, 2) top-left corners, skipping overhang and NaN."""
        cells = as_array("tiles", tiles, np.float32, ndim=3)
        places = as_points("corners", corners, np.int64)
        if len(places) != len(cells):
            raise ValueError(f"there are {len(places)} corners for {len(cells)} tiles")
        with self._lock:
            _core.stitch_add(cells, places, self._mean, self._count)

    def mean(self) -> NDArray[np.float32]:
        """Return the mean so far, NaN where nothing has landed."""
        mean = zeros(self._mean.shape, np.float32)
        with self._lock:
            _core.stitch_finish(self._mean, self._count, mean)
        return mean


class KDTree:
    """A KD-tree over a copy of (n, 2) finite points."""

    def __init__(self, points: ArrayLike) -> None:
        self._tree = _core.KDTree(as_points("points", points))

    def __len__(self) -> int:
        return len(self._tree)

    def query(self, targets: ArrayLike, k: int) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Return the (m, k) distances and indices of the points nearest to (m, 2) targets.

        They are sorted, ties by lowest index, and padded with inf and -1 if points run out.
        Queries are fastest when each target is near the one before it.

        >>> KDTree([[3, 4], [0, 1]]).query([[0, 0]], k=3)
        (array([[ 1.,  5., inf]]), array([[ 1,  0, -1]]))
        """
        places = as_points("targets", targets)
        size = len(places), as_whole("k", k, least=1)
        distance, index = zeros(size, np.float64), zeros(size, np.int64)
        self._tree.query(places, distance, index)
        return distance, index


def krige(
    tree: KDTree,
    values: ArrayLike,
    targets: ArrayLike,
    *,
    sill: ArrayLike,
    length: ArrayLike,
    nugget: ArrayLike,
    k: int = 32,
    ordinary: bool = False,
    taper: bool = False,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Krige each target from its `k` nearest points; return the estimate and its variance.

    The field has covariance sill * exp(-d / length), or the sum of two such structures if `sill`
    and `length` are pairs; a sill may be zero. Its mean is zero unless `ordinary`. `nugget` is
    the variance of the measurements' noise, one for all or one for each point. At least 1e-10 of
    the total sill is used, so points may coincide. The variance returned is that of the noise-free
    field. Without points the result is (0, total sill). No target's result depends on the others.

    With `taper`, a neighbour's noise grows to infinity as its distance nears that of the nearest
    point left out. The result is then continuous, except where the k + 1 nearest points are all
    equally far. It can still be steep midway between lines of closely spaced points: thin them.
    """
    if not isinstance(tree, KDTree):
        raise ValueError(f"tree must be a KDTree, not {type(tree).__name__}")
    places = as_points("targets", targets)
    noise = as_array("nugget", nugget, np.float64)
    if noise.shape not in ((), (len(tree),)):
        raise ValueError(f"nugget must be one number or {len(tree)}, not shape {noise.shape}")
    sills, lengths = np.broadcast_arrays(
        as_structures("sill", sill), as_structures("length", length)
    )
    estimate, variance = zeros((len(places),), np.float64), zeros((len(places),), np.float64)
    _core.krige(
        tree._tree,
        as_array("values", values, np.float64, ndim=1),
        noise.reshape(-1),
        places,
        sills.tolist(),
        lengths.tolist(),
        as_whole("k", k, least=1),
        bool(ordinary),
        bool(taper),
        estimate,
        variance,
    )
    return estimate, variance
