"""Geometric kernels, written in Rust.

Grids are indexed (row, col), and distances on them are in cells. Any array-like is accepted,
whatever its dtype and strides; a bad argument raises ValueError. The kernels release the GIL, use
the CPUs that the job was given, and return the same bits on any number of threads.
"""

from __future__ import annotations

import math
import operator
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bedres import _core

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
    sites = _array("mask", mask, np.bool_, ndim=2)
    distance = _zeros(sites.shape, np.float32)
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
    inside = _array("mask", mask, np.bool_, ndim=2)
    core = _zeros(inside.shape, np.bool_)
    _core.erode(inside.view(np.uint8), _real("cells", cells), core)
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
    size = _pair("shape", shape, least=0)
    mean, weight = _zeros(size, np.float64), _zeros(size, np.float64)
    _core.splat(
        _array("rows", rows, np.float64, ndim=1),
        _array("cols", cols, np.float64, ndim=1),
        _array("values", values, np.float64, ndim=1),
        _whole("k", k, least=1),
        _real("radius", radius),
        mean,
        weight,
    )
    return mean, weight


def blur(fields: ArrayLike, sigma: float, radius: int) -> NDArray[np.float32]:
    """Blur the last two axes with a Gaussian, normalised over 2 * radius + 1 taps.

    NaN, and cells beyond the edge, count as zero. Given `radius` cells of halo, a cell has the
    same bits wherever the array was cut.
    """
    source = _array("fields", fields, np.float32)
    if source.ndim < 2:
        raise ValueError(f"fields must have at least 2 dimensions, not shape {source.shape}")
    stack = source.reshape(math.prod(source.shape[:-2]), *source.shape[-2:])
    blurred = np.empty_like(stack)
    _core.blur(stack, _real("sigma", sigma), _whole("radius", radius, least=0), blurred)
    return blurred.reshape(source.shape)


def edge_gradient(field: ArrayLike) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return (d/dx, d/dy) per cell: central differences, and one-sided beside NaN or the edge.

    >>> edge_gradient([[1, 2, 5]])[0].tolist()
    [[1.0, 2.0, 3.0]]
    """
    source = _array("field", field, np.float32, ndim=2)
    east, north = np.empty_like(source), np.empty_like(source)
    _core.edge_gradient(source, east, north)
    return east, north


def schedule_tiles(
    shape: Sequence[int], core: int, stride: int, origin: Sequence[int] = (0, 0)
) -> NDArray[np.int64]:
    """Return (top, left, bottom, right) of as few square cores as cover the grid, row-major.

    Their corners lie at `origin` plus multiples of `stride`. They may overhang any edge.

    >>> schedule_tiles((3, 6), core=4, stride=3).tolist()
    [[0, 0, 4, 4], [0, 3, 4, 7]]
    """
    return _core.schedule_tiles(
        _pair("shape", shape, least=0),
        _whole("core", core, least=1),
        _whole("stride", stride, least=1),
        _pair("origin", origin),
    ).reshape(-1, 4)


class Stitcher:
    """The mean of overlapping tiles on a grid. Where all tiles agree, it is exactly their value."""

    def __init__(self, shape: Sequence[int]) -> None:
        size = _pair("shape", shape, least=0)
        self._mean, self._count = _zeros(size, np.float32), _zeros(size, np.uint32)
        self._lock = threading.Lock()

    def add(self, tiles: ArrayLike, corners: ArrayLike) -> None:
        """Add (n, h, w) tiles at their (n, 2) top-left corners, skipping overhang and NaN."""
        cells = _array("tiles", tiles, np.float32, ndim=3)
        places = _points("corners", corners, np.int64)
        if len(places) != len(cells):
            raise ValueError(f"there are {len(places)} corners for {len(cells)} tiles")
        with self._lock:
            _core.stitch_add(cells, places, self._mean, self._count)

    def mean(self) -> NDArray[np.float32]:
        """Return the mean so far, NaN where nothing has landed."""
        mean = _zeros(self._mean.shape, np.float32)
        with self._lock:
            _core.stitch_finish(self._mean, self._count, mean)
        return mean


class KDTree:
    """A KD-tree over a copy of (n, 2) finite points."""

    def __init__(self, points: ArrayLike) -> None:
        self._tree = _core.KDTree(_points("points", points))

    def __len__(self) -> int:
        return len(self._tree)

    def query(self, targets: ArrayLike, k: int) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Return the (m, k) distances and indices of the points nearest to (m, 2) targets.

        They are sorted, ties by lowest index, and padded with inf and -1 if points run out.
        Queries are fastest when each target is near the one before it.

        >>> KDTree([[3, 4], [0, 1]]).query([[0, 0]], k=3)
        (array([[ 1.,  5., inf]]), array([[ 1,  0, -1]]))
        """
        places = _points("targets", targets)
        size = len(places), _whole("k", k, least=1)
        distance, index = _zeros(size, np.float64), _zeros(size, np.int64)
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
    places = _points("targets", targets)
    noise = _array("nugget", nugget, np.float64)
    if noise.shape not in ((), (len(tree),)):
        raise ValueError(f"nugget must be one number or {len(tree)}, not shape {noise.shape}")
    sills, lengths = np.broadcast_arrays(_structures("sill", sill), _structures("length", length))
    estimate, variance = _zeros((len(places),), np.float64), _zeros((len(places),), np.float64)
    _core.krige(
        tree._tree,
        _array("values", values, np.float64, ndim=1),
        noise.reshape(-1),
        places,
        sills.tolist(),
        lengths.tolist(),
        _whole("k", k, least=1),
        bool(ordinary),
        bool(taper),
        estimate,
        variance,
    )
    return estimate, variance


def kriging_weights(
    points: ArrayLike,
    targets: ArrayLike,
    neighbours: ArrayLike,
    *,
    noise: ArrayLike,
    frames: ArrayLike,
    sill: ArrayLike,
    length: ArrayLike,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the (m, k) simple-kriging weights of chosen neighbours, and each target's variance.

    `neighbours` indexes `points`, with -1 for none, and `noise` is the variance of each one's
    noise. Each target's (2, 2) frame multiplies offsets before distances are taken. The covariance
    is that of `krige`.
    """
    chosen = _array("neighbours", neighbours, np.int64, ndim=2)
    sills, lengths = np.broadcast_arrays(_structures("sill", sill), _structures("length", length))
    weights, variance = _zeros(chosen.shape, np.float64), _zeros((len(chosen),), np.float64)
    _core.kriging_weights(
        _points("points", points),
        _points("targets", targets),
        _array("frames", frames, np.float64, ndim=3),
        chosen,
        _array("noise", noise, np.float64, ndim=2),
        sills.tolist(),
        lengths.tolist(),
        weights,
        variance,
    )
    return weights, variance


class Sensitivity(NamedTuple):
    """Kriging `weights`, the neighbours' values `divided` by their covariance matrix, and the
    `variance`. The (m, 5) slopes of the variance and of the estimate are in the logs of both sills,
    of both lengths, and of a stretch of the frame's first axis at the expense of its second.
    """

    weights: NDArray[np.float64]
    divided: NDArray[np.float64]
    variance: NDArray[np.float64]
    variance_slopes: NDArray[np.float64]
    estimate_slopes: NDArray[np.float64]


def kriging_sensitivity(
    points: ArrayLike,
    targets: ArrayLike,
    neighbours: ArrayLike,
    values: ArrayLike,
    *,
    noise: ArrayLike,
    frames: ArrayLike,
    sill: Sequence[float],
    length: Sequence[float],
) -> Sensitivity:
    """As `kriging_weights`, with two structures and (m, k) `values` at the neighbours."""
    chosen = _array("neighbours", neighbours, np.int64, ndim=2)
    count, k = chosen.shape
    found = _zeros((count, 2 * k + 11), np.float64)
    _core.kriging_sensitivity(
        _points("points", points),
        _points("targets", targets),
        _array("frames", frames, np.float64, ndim=3),
        chosen,
        _array("noise", noise, np.float64, ndim=2),
        _array("values", values, np.float64, ndim=2),
        list(sill),
        list(length),
        found,
    )
    weights, divided, variance, *slopes = np.split(found, np.cumsum([k, k, 1, 5]), axis=1)
    return Sensitivity(weights, divided, variance[:, 0], *slopes)


def flow_line_sums(steps: ArrayLike, fields: ArrayLike, weights: ArrayLike) -> NDArray[np.float32]:
    """Sum up to six (field, row, col) fields along the flow line through each cell.

    `steps` is (2, row, col): how far one step goes in rows and in columns. `weights` is (step,
    sum). The result is (direction, sum, field, row, col), with downstream first. Steps and fields
    are interpolated bilinearly, and are zero where NaN or off the grid, so a line stops there.
    """
    moves = _array("steps", steps, np.float32, ndim=3)
    values = _array("fields", fields, np.float32, ndim=3)
    if moves.shape != (2, *values.shape[1:]):
        raise ValueError(f"steps of shape {moves.shape} do not fit fields of {values.shape}")
    table = _array("weights", weights, np.float32, ndim=2)
    sums = _zeros((*values.shape[1:], 2, table.shape[1], len(values)), np.float32)
    _core.flow_line_sums(np.concatenate([moves, values]), table, sums)
    return sums.transpose(2, 3, 4, 0, 1)


def random_fields(
    points: ArrayLike, frames: ArrayLike, levels: ArrayLike, keys: ArrayLike
) -> NDArray[np.float32]:
    """Return (point, key) values of random fields, one field for each 32-bit key.

    Each row of `levels` is a radius, a spacing and a sigma. Noise on a lattice of that spacing is
    averaged with weights (1 - (d / radius)^2)^2, and scaled to that sigma. A point's (2, 2) frame
    multiplies offsets before d is taken. No value depends on the other points or keys.
    """
    places, members = _points("points", points), _array("keys", keys, np.uint32, ndim=1)
    values = _zeros((len(places), len(members)), np.float32)
    _core.random_fields(
        places,
        _array("frames", frames, np.float64, ndim=3),
        _array("levels", levels, np.float64).reshape(-1, 3).tolist(),
        members,
        values,
    )
    return values


def _array(name: str, value: ArrayLike, dtype: DTypeLike, ndim: int | None = None) -> NDArray[Any]:
    """Return `value` contiguous, aligned and of `dtype`, copying only if it is not."""
    try:
        array = np.asarray(value)
        whole = np.dtype(dtype).kind == "i"
        if array.size and array.dtype.kind not in ("iu" if whole else "biufO"):
            raise TypeError(f"its dtype is {array.dtype}")
        array = np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED"])
    except (TypeError, ValueError, OverflowError, MemoryError) as error:
        raise ValueError(f"{name} cannot be read as {np.dtype(dtype)}: {error}") from None
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-dimensional, not of shape {array.shape}")
    return array


def _points(name: str, value: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    array = _array(name, value, dtype)
    if array.shape != (0,) and array.shape[1:] != (2,):
        raise ValueError(f"{name} must have shape (n, 2), not {array.shape}")
    return array.reshape(-1, 2)


def _structures(name: str, value: ArrayLike) -> NDArray[np.float64]:
    array = np.atleast_1d(_array(name, value, np.float64))
    if array.shape not in ((1,), (2,)):
        raise ValueError(f"{name} must be one or two numbers, not {value!r}")
    return array


def _zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    try:
        return np.zeros(shape, dtype)
    except (MemoryError, ValueError):
        raise ValueError(f"a result of shape {shape} does not fit in memory") from None


def _real(name: str, value: float) -> float:
    return float(_array(name, value, np.float64, ndim=0))


def _whole(name: str, value: int, least: int = -(2**63)) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, not {value!r}") from None
    if not least <= number < 2**63:
        raise ValueError(f"{name} must be at least {least} and under 2**63, not {number}")
    return number


def _pair(name: str, value: Sequence[int], least: int = -(2**63)) -> tuple[int, int]:
    try:
        rows, cols = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be two integers, not {value!r}") from None
    return _whole(name, rows, least), _whole(name, cols, least)
