"""Means, derivatives and sums over the cells around each cell of a grid with holes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from math import ceil

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bedres import _core
from bedres.kernels.arguments import (
    as_array,
    as_pair,
    as_real,
    as_rows,
    as_whole,
    zeros,
)


def blur(fields: ArrayLike, sigma: float, radius: int) -> NDArray[np.float32]:
    """Blur the last two axes with a Gaussian, normalised over 2 * radius + 1 taps.

    NaN, and cells beyond the edge, count as zero. Given `radius` cells of halo, a cell has the
    same bits wherever the array was cut.
    """
    source = as_array("fields", fields, np.float32)
    if source.ndim < 2:
        raise ValueError(f"fields must have at least 2 dimensions, not shape {source.shape}")
    stack = source.reshape(math.prod(source.shape[:-2]), *source.shape[-2:])
    blurred, gaussian = (
        np.empty_like(stack),
        (as_real("sigma", sigma), as_whole("radius", radius, least=0)),
    )
    for field, out in zip(stack, blurred, strict=True):
        _core.blur(field, *gaussian, False, (0, 0), out)
    return blurred.reshape(source.shape)


def smooth(
    field: ArrayLike,
    sigma: float,
    radius: int | None = None,
    within: tuple[int, int, int, int] | None = None,
) -> NDArray[np.float32]:
    """Gaussian mean of the values within `radius` cells (three sigma by default); NaN if none.

    It is found for all cells, or only `within` a (top, left, bottom, right) window.
    """
    source = as_rows("field", field)
    cells = as_whole("radius", radius or ceil(3 * sigma), least=0)
    top, left, bottom, right = within or (0, 0, *source.shape)
    mean = np.empty((bottom - top, right - left), np.float32)
    _core.blur(source, as_real("sigma", sigma), cells, True, (top, left), mean)
    return mean


def edge_gradient(field: ArrayLike) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return (d/dx, d/dy) per cell: central differences, and one-sided beside NaN or the edge.

    >>> edge_gradient([[1, 2, 5]])[0].tolist()
    [[1.0, 2.0, 3.0]]
    """
    source = as_array("field", field, np.float32, ndim=2)
    east, north = np.empty_like(source), np.empty_like(source)
    _core.edge_gradient(source, east, north)
    return east, north


def slope_along(field: ArrayLike, direction: Sequence[ArrayLike]) -> NDArray[np.float32]:
    """Return the scalar product of the `edge_gradient` with an (east, north) direction."""
    return _derivative([field], direction)


def bend_along(slope: Sequence[ArrayLike], direction: Sequence[ArrayLike]) -> NDArray[np.float32]:
    """Return the second derivative in a direction, of the field whose gradient is `slope`."""
    return _derivative(slope, direction)


def _derivative(fields: Sequence[ArrayLike], direction: Sequence[ArrayLike]) -> NDArray[np.float32]:
    *grids, east, north = _grids([*fields, *direction])
    derivative = np.empty_like(east)
    _core.derivative_along(grids, east, north, derivative)
    return derivative


def flow_line_sums(
    steps: Sequence[ArrayLike],
    fields: Sequence[ArrayLike],
    weights: ArrayLike,
    corner: Sequence[int],
    starts: ArrayLike,
) -> NDArray[np.float32]:
    """Sum up to six fields along the flow line through each True cell of `starts`.

    That covers a window of the grid from its `corner` on, and the other sums there are zero.
    The two `steps` say how far one goes in rows and in columns. `weights` is (step, sum). The
    result is (direction, sum, field, row, col), with downstream first. Steps and fields are
    interpolated bilinearly, and are zero where NaN or off the grid, so a line stops there.
    """
    layers, table = _grids([*steps, *fields]), as_array("weights", weights, np.float32, ndim=2)
    rows, cols = shape = layers[0].shape
    # NumPy asks for large pages, which spare the lines many a miss.
    room = np.empty((rows + 3, cols + 3, 8), np.float32)
    chosen = as_array("starts", starts, np.bool_, ndim=2)
    sums = zeros((2, table.shape[1], len(fields), *chosen.shape), np.float32)
    first = as_pair("corner", corner, least=0)
    _core.flow_line_sums(layers, shape, table, first, chosen.view(np.uint8), room, sums)
    return sums


def _grids(fields: Sequence[ArrayLike]) -> list[NDArray[np.float32]]:
    grids = [as_array("each field", field, np.float32, ndim=2) for field in fields]
    if len(shapes := {grid.shape for grid in grids}) > 1:
        raise ValueError(f"the fields differ in shape: {sorted(shapes)}")
    return grids


def raised_distance(heights: ArrayLike) -> NDArray[np.float32]:
    """Return, for each cell, the least sqrt(d^2 + height^2) over all cells, at a distance d.

    All are in cells. A cell whose height is infinite is no site.

    >>> raised_distance([[0, np.inf, np.inf, np.inf, 3]])
    array([[0., 1., 2., 3., 3.]], dtype=float32)
    """
    source = as_array("heights", heights, np.float32, ndim=2)
    distance = zeros(source.shape, np.float32)
    _core.raised_distance(source, distance)
    return distance
