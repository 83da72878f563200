"""Puts a raster on the region's grid, a window at a time.

A cell is the mean of n x n bilinear samples, with n source cells to a side: plain interpolation
when refining, and an average when coarsening. Planes come through exactly. Classes take the nearest
cell. A cell is a hole if less than half of it has data. No value depends on the window asked for.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from pyproj import CRS

from bedres.grids.crs_label import crs_label
from bedres.grids.grid import Grid, Window, sample
from bedres.sources import crs
from bedres.sources.rasters import lattice
from bedres.sources.rasters.layouts import Axes, Axis, Pair, inside, nearest_cell, spread
from bedres.sources.rasters.mesh import Mesh
from bedres.sources.rasters.overlap import enclosing, footprint
from bedres.sources.rasters.raster import Raster

_MOST_CELLS = 2**22  # of the source, in one read
_MOST_KEPT = 2**25  # cells of a mean over time that are worked out once and kept
_TOLERANCE = 1e-3  # of a source cell


class Resampler:
    """The raster must overlap the grid."""

    def __init__(self, raster: Raster, grid: Grid, *, nearest: bool = False) -> None:
        self._raster, self._grid, self._nearest = raster, grid, nearest
        self._needed = footprint(raster, grid)
        self._kept: np.ndarray | None = None
        layout, target = raster.layout, CRS(grid.crs)
        self._to_source = crs.transform(target, layout.crs)
        self._reprojects = not crs.coincide(
            target, layout.crs, *grid.coordinates(*spread(grid.shape, 3))
        )
        self._axes = layout if isinstance(layout, Axes) and not self._reprojects else None
        self._shift = self._find_shift()
        self.cell_size = self._cell_size()
        self._samples = 1 if nearest else max(1, math.ceil(grid.spacing / self.cell_size - 0.1))
        self._fine = replace(grid, spacing=grid.spacing / self._samples)

    @property
    def copies(self) -> bool:
        """Whether the raster's cells are the grid's own."""
        return self._shift is not None

    def __str__(self) -> str:
        if self.copies:
            return "already on the grid"
        how = "nearest cell" if self._nearest else "averaged" if self._samples > 1 else "bilinear"
        moved = f" in {crs_label(self._raster.layout.crs)}" if self._reprojects else ""
        if isinstance(self._raster.layout, Mesh):
            moved = " on a curvilinear grid"
        return f"{how} from {self.cell_size:.4g} m cells{moved}"

    def _find_shift(self) -> tuple[int, int] | None:
        def shift(axis: Axis, centres: np.ndarray) -> int | None:
            first = round(float(axis.index(centres[:1])[0]))
            misfit = axis.value(first + np.arange(len(centres))) - centres
            # The grid's own coordinates may have come from single precision.
            rounding = min(np.spacing(np.abs(centres).max().astype("f4")), 0.02 * axis.pitch)
            return first if np.abs(misfit).max() <= max(axis.slack, rounding) else None

        if self._axes is None:
            return None
        down, across = shift(self._axes.y, self._grid.y), shift(self._axes.x, self._grid.x)
        return None if down is None or across is None else (down, across)

    def _cell_size(self) -> float:
        """Return the usual size of the source's cells on the grid, in metres."""
        if self._axes:
            return min(self._axes.x.pitch, self._axes.y.pitch)
        layout = self._raster.layout
        rows, cols = spread(self._needed.shape, 9)
        rows, cols = rows + self._needed.top, cols + self._needed.left
        to_grid = crs.transform(layout.crs, CRS(self._grid.crs))
        here, below, beside = (
            np.array(to_grid(*layout.coordinates(rows + down, cols + across)))
            for down, across in ((0, 0), (1, 0), (0, 1))
        )
        areas = np.hypot(*(below - here)) * np.hypot(*(beside - here))
        return math.sqrt(np.median(areas[areas > 0])) if (areas > 0).any() else self._grid.spacing

    def read(self, window: Window) -> np.ndarray:
        if self._shift is None:
            return mean(self.sums(window))
        down, across = self._shift
        top, left, bottom, right = window
        wanted = Window(top + down, left + across, bottom + down, right + across)
        present = wanted.clip(self._raster.window)
        if present == wanted:
            return self._source(wanted)
        values = np.full(window.shape, np.nan)
        if not present.empty:
            values[present.within(wanted)] = self._source(present)
        return values

    def sums(self, window: Window) -> np.ndarray:
        """Return each cell's weighted total and its share with data. Those of tiles add up."""
        if self.copies:
            return sums_of(self.read(window))
        fine = Window(*(edge * self._samples for edge in window))
        ratio = max(self._samples, self._grid.spacing / self.cell_size)
        if math.prod(window.shape) * ratio**2 > _MOST_CELLS and max(window.shape) > 1:
            sums = np.empty((2, *window.shape))
            for part in window.blocks(-(-max(window.shape) // 2)):
                sums[:, *part.within(window)] = self.sums(part)
            return sums
        return self._along_axes(self._axes, fine) if self._axes else self._point_by_point(fine)

    def _source(self, window: Window) -> np.ndarray:
        needed = self._needed
        keep = self._raster.steps > 1 and math.prod(needed.shape) <= _MOST_KEPT
        if not keep or window.clip(needed) != window:
            return self._raster.read(window)
        if self._kept is None:
            self._kept = self._raster.read(needed)
        return self._kept[window.within(needed)]

    def _along_axes(self, axes: Axes, fine: Window) -> np.ndarray:
        """Resample rows, then columns, which is far quicker and possible within one CRS."""
        x, y = self._fine.coordinates(
            np.arange(fine.top, fine.bottom), np.arange(fine.left, fine.right)
        )
        rows, cols = self._tidy(*axes.locate(x, y))
        source = enclosing(rows, cols).clip(self._raster.window)
        if source.empty:
            return np.zeros([2, *(size // self._samples for size in fine.shape)])
        values = self._source(source)
        known = np.isfinite(values)
        total, weight = np.where(known, values, 0.0), known.astype(float)
        for index, size, start in (
            (rows, axes.shape[0], source.top),
            (cols, axes.shape[1], source.left),
        ):
            total, weight = (self._blend(a, index, size, start).T for a in (total, weight))
        return np.array([total, weight])

    def _blend(self, values: np.ndarray, index: np.ndarray, size: int, start: int) -> np.ndarray:
        """Interpolate along the first axis, and average the samples of each cell."""
        within = (index >= -0.5) & (index <= size - 0.5)
        at = np.clip(index - start, 0, len(values) - 1)
        low = at.astype(np.intp)
        high, share = np.minimum(low + 1, len(values) - 1), at - low
        values = np.ascontiguousarray(values)
        blend = (
            values[low] * ((1 - share) * within)[:, None] + values[high] * (share * within)[:, None]
        )
        return _pool(blend, self._samples)

    def _point_by_point(self, fine: Window) -> np.ndarray:
        layout = self._raster.layout

        def locate(x: np.ndarray, y: np.ndarray) -> Pair:
            return layout.locate(*self._to_source(x, y))

        rows, cols = self._tidy(*lattice.evaluate(locate, self._fine, fine, _TOLERANCE))
        within = inside(rows, cols, layout.shape)
        samples = np.full(fine.shape, np.nan)
        if within.any():
            rows, cols = rows[within], cols[within]
            source = enclosing(rows, cols).clip(self._raster.window)
            values, rows, cols = self._source(source), rows - source.top, cols - source.left
            hole = np.isnan(values[nearest_cell(rows, cols, source.shape)])
            samples[within] = np.where(hole, np.nan, sample(values, rows, cols))
        return np.array(
            [_pool(_pool(a, self._samples).T, self._samples).T for a in sums_of(samples)]
        )

    def _tidy(self, rows: np.ndarray, cols: np.ndarray) -> Pair:
        """Round off the noise that would otherwise decide ties, and snap classes to a cell."""
        rows, cols = (np.round(index * 2**24) / 2**24 for index in (rows, cols))
        return (np.floor(rows + 0.5), np.floor(cols + 0.5)) if self._nearest else (rows, cols)


def _pool(values: np.ndarray, count: int) -> np.ndarray:
    """Average each `count` rows, adding them in order so that the array's shape changes no bit."""
    return sum((values[i::count] for i in range(1, count)), values[::count]) / count


def sums_of(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    return np.array([np.where(known, values, 0.0), known], float)


def mean(sums: np.ndarray) -> np.ndarray:
    total, weight = sums
    return np.divide(total, weight, out=np.full(total.shape, np.nan), where=weight > 0.5 - 1e-9)
