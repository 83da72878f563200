"""The method's unit of length, and the grid that it works on.

Ice passes on to its surface only such relief of the bed as is about as wide as the ice is thick
(Gudmundsson 2003). So every length of the method is a multiple of one unit of length, and cells
much finer than that are merged. The map is then brought back to the user's grid.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil, floor

import numpy as np
from scipy.sparse import csr_array

from bedres.constants import GROUNDED
from bedres.grids.grid import Grid, Window, sample
from bedres.grids.physics import smoothstep
from bedres.grids.tiling import groups, map_origin, ranges
from bedres.kernels.filters import blur, smooth
from bedres.learning.features import Definition
from bedres.region.inventory import GLACIER
from bedres.region.picks import in_cell_order
from bedres.region.region import Picks, Region, RegionView
from bedres.region.splits import Split
from bedres.runtime.threads import Each
from bedres.runtime.workers import by_pieces, in_parallel, readers, side_by_side
from bedres.stages.trend import glacier_flux
from bedres.stages.trend.features import FINEST

_TILE = 512  # cells a side of the user's grid that are merged at once
_ALL_ICE = 0.99999  # of the Gaussian, but for rounding
_KEPT = 2**24  # merged values that stay in memory, for each worker


def merged_cells(finest: float, spacing: float) -> int:
    """Return how many of the user's cells make the side of a working cell, if relief under `finest`
    metres wide is left out.

    >>> merged_cells(147.0, 150.0), merged_cells(147.0, 50.0)
    (1, 2)
    """
    return max(floor(finest / spacing), 1)


class WorkingRegion(RegionView):
    """The `source` region on cells that are `merged` of its own wide, with only the `given` picks.

    Its surface lacks the `detail`, under `finest` lengths wide, that the bed cannot have caused.
    So does the thickness of its picks. A merged cell is in the `mask` if any part is, and holds the
    mean over that ice. It has the fields of `glacier_flux` too.
    """

    def __init__(
        self,
        source: Region,
        given: Picks,
        length: float,
        finest: float = FINEST,
        each: Each = in_parallel,
    ) -> None:
        super().__init__(source)
        self.given, self.length, self.finest = given, length, finest
        self.merged = merged = merged_cells(finest * length, source.grid.spacing)
        self.fields, fine = (*source.fields, *glacier_flux.FIELDS), source.grid
        # Merged cells are fixed to the map, so they may overhang the north and the west edge.
        self.overhang = top, left = tuple(index % merged for index in map_origin(fine))
        self.grid = Grid(
            crs=fine.crs,
            spacing=merged * fine.spacing,
            west=fine.west - left * fine.spacing,
            north=fine.north + top * fine.spacing,
            rows=ceil((fine.rows + top) / merged),
            cols=ceil((fine.cols + left) / merged),
        )
        self._side = ceil(_TILE / merged)
        self._tile = lru_cache(_KEPT * readers() // self._side**2)(self._merge)
        self._picks = self.under_smooth_surface(given)
        self._cell, order = in_cell_order(self.grid, given)
        self._order = order.astype(np.int32)
        self.flux = glacier_flux.GlacierFlux(self, length / self.grid.spacing, each)

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        window = (window or self.grid.window).clip(self.grid.window)
        if name in glacier_flux.FIELDS:
            return self.flux.read(name, window)
        if self.merged == 1 and name != "surface":
            return self.source.read(name, window)
        values, side = np.empty(window.shape, np.float32), self._side
        lattice = Window(window.top // side * side, window.left // side * side, *window[2:])
        for top, left, _, _ in lattice.blocks(side):
            tile = Window(top, left, top + side, left + side).clip(self.grid.window)
            part = tile.clip(window)
            values[part.within(window)] = self._tile(name, tile)[part.within(tile)]
        return values

    def _read_fine(self, name: str, window: Window) -> np.ndarray:
        values = self.source.read(name, window)
        return values - self.detail(window) if name == "surface" else values

    def _merge(self, name: str, tile: Window) -> np.ndarray:
        k, (top, left) = self.merged, self.overhang
        if k == 1:
            return self._read_fine(name, tile)
        whole = Window(*(k * np.array(tile) - [top, left, top, left]).tolist())
        real = whole.clip(self.source.grid.window)

        def parts(field: str) -> np.ndarray:
            """Return a field as (row, col, part of the merged cell)."""
            padded = np.full(whole.shape, np.nan, np.float32)
            padded[real.within(whole)] = self._read_fine(field, real)
            return padded.reshape(-1, k, tile.shape[1], k).swapaxes(1, 2).reshape(*tile.shape, -1)

        values = parts(name)
        if name == "mask":
            return np.asarray((values > 0).any(axis=-1), np.float32)
        if name == "cover":
            codes = np.unique(values[np.isfinite(values)])
            counts = [np.sum(values == code, axis=-1) for code in codes]
            return codes[np.argmax(counts, axis=0)]
        ice = parts("mask") > 0
        if name == GLACIER:
            return np.fmax.reduce(np.where(ice, values, np.float32(np.nan)), axis=-1)
        used = np.isfinite(values) & (ice | ~ice.any(axis=-1, keepdims=True))
        with np.errstate(invalid="ignore"):
            return (np.sum(values, axis=-1, where=used) / used.sum(axis=-1)).astype(np.float32)

    def detail(self, window: Window) -> np.ndarray:
        """Return the surface less its Gaussian mean, on the user's grid, and 0 off the ice.

        It fades out beside an edge of the ice, where a one-sided mean takes the slope for relief.
        """
        if not self.finest:
            return np.zeros(window.shape, np.float32)
        sigma = self.finest * self.length / self.source.grid.spacing
        radius = ceil(3 * sigma)
        wide = window.grow(radius).clip(self.source.grid.window)
        surface = self.source.read("surface", wide)
        ice = (self.source.read("cover", wide) == GROUNDED) & np.isfinite(surface)
        surface[~ice], inner = np.nan, window.counted_from(wide)
        detail = surface[inner.slices] - smooth(surface, sigma, radius, inner)
        if wide != window.grow(radius) or not ice.all():
            share = blur(ice, sigma, radius)[inner.slices]
            edge = share < _ALL_ICE
            detail[edge] *= smoothstep(share[edge], 0.9, 1)
            detail[~ice[inner.slices]] = 0
        return detail

    def hidden_share(self, thickness: np.ndarray) -> np.ndarray:
        """Return the share of the `detail` that is no relief of the bed: h^2 / (h^2 + l^2)."""
        square = np.square(thickness)
        return square / (square + self.length**2)

    def under_smooth_surface(self, picks: Picks) -> Picks:
        fine, thickness = self.source.grid, picks.thickness.astype(float)

        def tile_of(piece: slice) -> np.ndarray:
            rows, cols = np.divmod(fine.cell_at(picks.x[piece], picks.y[piece]), fine.cols)
            return (rows // _TILE * fine.cols + cols // _TILE) * _TILE

        def lower(here: np.ndarray) -> None:
            top, left = divmod(int(tile[here[0]]), fine.cols)
            window = Window(top, left, top + _TILE, left + _TILE).grow(1).clip(fine.window)
            rows, cols = fine.locate(picks.x[here], picks.y[here])
            detail = sample(self.detail(window), rows - window.top, cols - window.left)
            thickness[here] -= self.hidden_share(thickness[here]) * detail

        tile = by_pieces(tile_of, len(picks))
        side_by_side(lower, groups(tile))
        return replace(picks, thickness=np.maximum(thickness, 0))

    def given_in(self, cells: np.ndarray) -> np.ndarray:
        """Return the indices of the `given` picks in these working cells, which rise."""
        first, last = (np.searchsorted(self._cell, cells + end) for end in (0, 1))
        return self._order[ranges(first, last)]

    def covering(self, window: Window) -> Window:
        """Return the working cells that `refine` needs for a window of the user's grid."""
        if self.merged == 1:
            return window
        top, left, bottom, right = (np.array(window) + self.overhang * 2) // self.merged
        return (
            Window(int(top), int(left), int(bottom) + 1, int(right) + 1)
            .grow(3)
            .clip(self.grid.window)
        )

    def refine(self, values: np.ndarray, window: Window, *, linear: bool = False) -> np.ndarray:
        """Take values over `covering(window)`, which are NaN off the ice, to the user's cells.

        Cubic convolution overshoots beside a step. What must not has to be `linear`.
        """
        if self.merged == 1:
            return values
        source = self.covering(window)
        rows, cols = (
            _interpolation_weights(
                (np.arange(start, stop) + overhang + 0.5) / self.merged - 0.5 - first, size, linear
            )
            for start, stop, overhang, first, size in zip(
                window[:2], window[2:], self.overhang, source[:2], source.shape, strict=True
            )
        )
        # Beside the ice, a cell takes the mean of the ice around it.
        filled = np.nan_to_num(np.where(np.isnan(values), smooth(values, 0.5, 2), values))
        return np.ascontiguousarray(rows @ (cols @ filled.T).T, np.float32)

    def split(self, split: Split) -> Split:
        """Return a split of the user's grid as one that takes working rows and columns."""
        return _WorkingSplit(**vars(split), merged=self.merged, overhang=self.overhang)


def working_grid(region: Region, picks: Picks, features: Definition, each: Each) -> WorkingRegion:
    """Return the region as a model with these `features` sees it."""
    length = features.length or region.grid.spacing
    return WorkingRegion(region, picks, length, features.finest, each)


@dataclass(frozen=True, kw_only=True)
class _WorkingSplit(Split):
    merged: int
    overhang: tuple[int, ...]

    def trains(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        k, (top, left) = self.merged, self.overhang
        return super().trains(k * rows + (k - 1) / 2 - top, k * cols + (k - 1) / 2 - left)


def _interpolation_weights(positions: np.ndarray, size: int, linear: bool) -> csr_array:
    """Return the (position, node) weights, which hold the ends. They are `linear`, or those of
    cubic convolution (Keys 1981):

    w(t) = 1.5 t^3 - 2.5 t^2 + 1 for t < 1,      -0.5 t^3 + 2.5 t^2 - 4 t + 2 for 1 < t < 2
    """
    nodes = np.floor(positions).astype(int)[:, None] + np.arange(-1, 3)
    t = np.abs(nodes - positions[:, None])
    if linear:
        weights = np.maximum(1 - t, 0)
    else:
        weights = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)
    starts = np.arange(0, nodes.size + 1, 4)
    columns = np.clip(nodes, 0, size - 1).ravel()
    return csr_array((weights.astype(np.float32).ravel(), columns, starts), (len(nodes), size))
