"""Where blocks and tiles lie: on a lattice fixed to the map, not to the grid's corner."""

from __future__ import annotations

from math import floor

from bedres.geometry import schedule_tiles
from bedres.grid import Grid, Window
from bedres.settings import LATTICE


def align(grid: Grid, window: Window) -> Window:
    """Grow a window to the nearest lattice lines."""
    # A quarter cell keeps the usual edges, at whole and half cells, clear of the rounding.
    row = floor(-grid.north / grid.spacing + 0.25)
    col = floor(grid.west / grid.spacing + 0.25)
    return Window(
        window.top - (window.top + row) % LATTICE,
        window.left - (window.left + col) % LATTICE,
        window.bottom + (-window.bottom - row) % LATTICE,
        window.right + (-window.right - col) % LATTICE,
    )


def blocks(grid: Grid, size: int) -> list[Window]:
    """Cut the grid along lattice lines into blocks of at most `size` cells a side."""
    return [block.clip(grid.window) for block in align(grid, grid.window).blocks(size)]


def cores(grid: Grid, core: int, stride: int, window: Window) -> list[Window]:
    """Return the cores of those of the grid's tiles that meet the window."""
    whole = align(grid, grid.window)
    found = schedule_tiles(grid.shape, core, stride, (whole.top, whole.left))
    top, left, bottom, right = found.T
    meets = (top < window.bottom) & (bottom > window.top)
    meets &= (left < window.right) & (right > window.left)
    return [Window(*corners) for corners in found[meets].tolist()]
