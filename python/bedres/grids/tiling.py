"""Where blocks and tiles lie: on a lattice fixed to the map, not to the grid's corner."""

from __future__ import annotations

from math import floor

import numpy as np

from bedres.constants import LATTICE
from bedres.grids.grid import Grid, Window
from bedres.kernels.tiles import schedule_tiles


def map_origin(grid: Grid) -> tuple[int, int]:
    """Return the row and column of the grid's first cell, counted from the map's origin."""
    # A quarter cell keeps the usual edges, at whole and half cells, clear of the rounding.
    return floor(-grid.north / grid.spacing + 0.25), floor(grid.west / grid.spacing + 0.25)


def align(grid: Grid, window: Window) -> Window:
    """Grow a window to the nearest lattice lines."""
    row, col = map_origin(grid)
    return Window(
        window.top - (window.top + row) % LATTICE,
        window.left - (window.left + col) % LATTICE,
        window.bottom + (-window.bottom - row) % LATTICE,
        window.right + (-window.right - col) % LATTICE,
    )


def blocks(grid: Grid, size: int) -> list[Window]:
    """Cut the grid along lattice lines into blocks of at most `size` cells a side."""
    return [block.clip(grid.window) for block in align(grid, grid.window).blocks(size)]


def cores(grid: Grid, core: int, stride: int, window: Window, shift: int = 0) -> list[Window]:
    """Return the cores of those of the grid's tiles that meet the window.

    They lie `shift` cells north and west of their usual places.
    """
    whole = align(grid, grid.window)
    found = schedule_tiles(grid.shape, core, stride, (whole.top - shift, whole.left - shift))
    top, left, bottom, right = found.T
    meets = (top < window.bottom) & (bottom > window.top)
    meets &= (left < window.right) & (right > window.left)
    return [Window(*corners) for corners in found[meets].tolist()]


def squares(grid: Grid, points: np.ndarray, side: int, shift: np.ndarray | int = 0) -> np.ndarray:
    """Return the whole (row, col) of the square, fixed to the map, that holds each point."""
    return np.floor((points + map_origin(grid) + shift + 0.5) / side).astype(np.int64)


def square_numbers(
    grid: Grid, points: np.ndarray, side: int, shift: np.ndarray | int = 0
) -> np.ndarray:
    """Number, from 0, the squares that hold a point, and return each point's number."""
    return np.unique(square_keys(squares(grid, points, side, shift)), return_inverse=True)[1]


def square_keys(found: np.ndarray) -> np.ndarray:
    """Return one integer for each (row, col) of `squares`."""
    return found[:, 0] * 2**32 + found[:, 1]


def distinct(numbers: np.ndarray) -> np.ndarray:
    """As `np.unique`, which hashes whole numbers, and so is slow if millions of them differ."""
    ordered = np.sort(numbers, axis=None)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) > 0]


def stable_order(numbers: np.ndarray) -> np.ndarray:
    """As a stable `np.argsort` of whole numbers from 0 up, in a fraction of its time."""
    if numbers.max(initial=0) >= 2**31:
        return np.argsort(numbers, kind="stable")
    return np.sort(numbers.astype(np.int64) << 32 | np.arange(len(numbers))) & (2**32 - 1)


def groups(numbers: np.ndarray) -> list[np.ndarray]:
    """Return the indices at which each of these whole numbers, from 0 up, occurs.

    >>> [group.tolist() for group in groups(np.array([7, 2, 7]))]
    [[1], [0, 2]]
    """
    order = stable_order(numbers)
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []


def ranges(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the whole numbers from each `first` up to its `last`, which is left out.

    >>> ranges(np.array([1, 5, 8]), np.array([3, 5, 9])).tolist()
    [1, 2, 8]
    """
    counts = last - first
    return np.repeat(last - np.cumsum(counts), counts) + np.arange(counts.sum())
