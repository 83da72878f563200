"""A north-up grid of square cells, and windows into it.

Arrays are indexed (row, col), and row 0 is the northern edge: y descends. Cell centres lie at
whole rows and columns.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyproj


class Window(NamedTuple):
    """Rows top to bottom and columns left to right, ends excluded. It may overhang the grid."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def around(cls, windows: Sequence[Window]) -> Window:
        """Return the smallest window that holds all of these."""
        tops, lefts, bottoms, rights = zip(*windows, strict=True)
        return cls(min(tops), min(lefts), max(bottoms), max(rights))

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def empty(self) -> bool:
        return min(self.shape) <= 0

    def grow(self, cells: int) -> Window:
        return Window(self.top - cells, self.left - cells, self.bottom + cells, self.right + cells)

    def clip(self, other: Window) -> Window:
        """Return the part that lies in `other`."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Window(top, left, min(self.bottom, other.bottom), min(self.right, other.right))

    def within(self, outer: Window) -> tuple[slice, slice]:
        """Return the slices that cut this window from an array that covers `outer`."""
        return self.counted_from(outer).slices

    def counted_from(self, outer: Window) -> Window:
        """Return this window in the rows and columns of an array that covers `outer`."""
        top, left = outer.top, outer.left
        return Window(self.top - top, self.left - left, self.bottom - top, self.right - left)

    def blocks(self, size: int) -> Iterator[Window]:
        """Cover the window, row by row, with blocks that do not overlap."""
        for top in range(self.top, self.bottom, size):
            for left in range(self.left, self.right, size):
                yield Window(top, left, top + size, left + size).clip(self)


@dataclass(frozen=True)
class Grid:
    """`west` and `north` are outer edges, in metres of the projected `crs` (WKT)."""

    crs: str
    spacing: float
    west: float
    north: float
    rows: int
    cols: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.cols

    @property
    def window(self) -> Window:
        return Window(0, 0, self.rows, self.cols)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Outer edges: xmin, ymin, xmax, ymax."""
        south, east = self.north - self.rows * self.spacing, self.west + self.cols * self.spacing
        return self.west, south, east, self.north

    @property
    def x(self) -> np.ndarray:
        return self.west + (np.arange(self.cols) + 0.5) * self.spacing

    @property
    def y(self) -> np.ndarray:
        return self.north - (np.arange(self.rows) + 0.5) * self.spacing

    def shares_projection(self, other: Grid) -> bool:
        """Tell whether this grid's corners have the same coordinates in the other's CRS.

        One projection can be spelt in many WKTs, so their texts do not tell.
        """
        if self.crs == other.crs:
            return True
        west, south, east, north = self.bounds
        corners = [west, west, east, east], [south, north, south, north]
        move = pyproj.Transformer.from_crs(self.crs, other.crs, always_xy=True)
        return np.allclose(move.transform(*corners), corners, rtol=0, atol=self.spacing / 100)

    def has_cells_of(self, other: Grid) -> bool:
        return replace(other, crs=self.crs) == self and self.shares_projection(other)

    def cell_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the row-major numbers of the cells that hold some places, or lie nearest."""
        rows, cols = self.locate(x, y)
        return nearest_cell(rows, self.rows) * self.cols + nearest_cell(cols, self.cols)

    def locate(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the fractional (row, col) of map coordinates."""
        return (self.north - y) / self.spacing - 0.5, (x - self.west) / self.spacing - 0.5

    def coordinates(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the map coordinates (x, y) of fractional rows and columns."""
        return self.west + (cols + 0.5) * self.spacing, self.north - (rows + 0.5) * self.spacing

    def subgrid(self, window: Window) -> Grid:
        west = self.west + window.left * self.spacing
        north = self.north - window.top * self.spacing
        return Grid(self.crs, self.spacing, west, north, *window.shape)


def sample(field: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Interpolate the last two axes bilinearly, from those of the four corners that have a value.

    Points beyond the outer cell centres take the value at the edge.

    >>> sample(np.array([[0.0, 2.0], [np.nan, np.nan]]), np.array([0.5]), np.array([0.25]))
    array([0.5])
    """
    return Stencil(field.shape[-2:], rows, cols)(field)


class Stencil:
    """Does what `sample` does, at the same points of any number of fields of one `shape`."""

    def __init__(self, shape: tuple[int, ...], rows: np.ndarray, cols: np.ndarray) -> None:
        height, width = shape
        rows, cols = np.clip(rows, 0, height - 1), np.clip(cols, 0, width - 1)
        top, left = rows.astype(np.intp), cols.astype(np.intp)
        bottom, right = np.minimum(top + 1, height - 1), np.minimum(left + 1, width - 1)
        down, across = rows - top, cols - left
        self.corners = np.stack([top, top, bottom, bottom]), np.stack([left, right, left, right])
        self._shares = np.stack(
            [row * col for row in (1 - down, down) for col in (1 - across, across)], dtype=float
        )
        self._weight = self._shares.sum(axis=0)

    def __call__(self, field: np.ndarray) -> np.ndarray:
        if field.ndim > 2:
            shape = *field.shape[:-2], self._shares.shape[1]
            return np.array([self(layer) for layer in field]).reshape(shape)
        values = field[self.corners]
        known = np.isfinite(values)
        if known.all():
            return (self._shares * values).sum(axis=0) / self._weight
        shares = self._shares * known
        total, weight = (shares * np.where(known, values, 0)).sum(axis=0), shares.sum(axis=0)
        return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)


def nearest_cell(position: np.ndarray, size: int) -> np.ndarray:
    """Return the index of the cell that holds each fractional position along an axis."""
    return np.clip(np.floor(position + 0.5), 0, size - 1).astype(np.int64)


def spread(values: np.ndarray, cells: np.ndarray, elsewhere: float = np.nan) -> np.ndarray:
    """Return a grid that has the values at its True `cells`."""
    field = np.full(cells.shape, elsewhere, np.float32)
    field[cells] = values
    return field
