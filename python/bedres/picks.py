"""Radar picks located on a region's grid, as departures from its prior."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from bedres.grid import Window, nearest_cell, sample
from bedres.region import Picks, Region

_BLOCK = 1024


@dataclass(frozen=True)
class LocatedPicks:
    """Picks in grid coordinates, ordered by the `cell` (row-major) that holds each.

    `residual` is the radar's thickness less the prior's, which is `prior_thickness`.
    """

    cell: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    residual: np.ndarray
    prior_thickness: np.ndarray
    bed: np.ndarray
    width: int

    @classmethod
    def locate(cls, region: Region, picks: Picks) -> LocatedPicks:
        """Compare picks with the region's prior, block by block. Those off its data drop out."""
        grid = region.grid
        rows, cols = grid.locate(picks.x, picks.y)
        cell = nearest_cell(rows, grid.rows) * grid.cols + nearest_cell(cols, grid.cols)
        order = np.argsort(cell, kind="stable")
        residual, thickness, bed = np.full((3, len(picks)), np.nan, np.float32)
        radar = cls(cell[order], rows[order], cols[order], residual, thickness, bed, grid.cols)
        for block in grid.window.blocks(_BLOCK):
            if len(here := radar.inside(block)):
                window = block.grow(1).clip(grid.window)
                surface = region.read("surface", window)
                layers = np.stack([surface, surface - region.read("prior", window)])
                height, thickness[here] = radar.sample(layers, window, here)
                measured = picks.thickness[order[here]]
                residual[here], bed[here] = measured - thickness[here], height - measured
        return radar[np.isfinite(residual)]

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, which: np.ndarray) -> LocatedPicks:
        """Select by mask or by rising indices."""
        cell, rows, cols, residual, thickness, bed = (
            getattr(self, field.name)[which] for field in fields(self)[:-1]
        )
        return LocatedPicks(cell, rows, cols, residual, thickness, bed, self.width)

    @property
    def points(self) -> np.ndarray:
        return np.column_stack([self.rows, self.cols])

    def per_cell(self) -> LocatedPicks:
        """Average the picks of each cell, so that dense sampling does not outvote sparse."""
        cell, index, count = np.unique(self.cell, return_inverse=True, return_counts=True)
        rows, cols, residual, thickness, bed = (
            np.bincount(index, getattr(self, field.name), len(cell)) / count
            for field in fields(self)[1:-1]
        )
        return LocatedPicks(cell, rows, cols, residual, thickness, bed, self.width)

    def inside(self, window: Window) -> np.ndarray:
        """Return the indices of the picks whose cell lies in the window."""
        first, last = np.searchsorted(self.cell, np.array([window.top, window.bottom]) * self.width)
        col = self.cell[first:last] % self.width
        return first + np.flatnonzero((col >= window.left) & (col < window.right))

    def picked(self, window: Window) -> np.ndarray:
        """Return True at each cell of the window that holds a pick."""
        rows, cols = np.divmod(self.cell[self.inside(window)], self.width)
        mask = np.zeros(window.shape, bool)
        mask[rows - window.top, cols - window.left] = True
        return mask

    def sample(self, field: np.ndarray, window: Window, which: np.ndarray) -> np.ndarray:
        """Interpolate, at some of the picks, a field that covers `window`."""
        return sample(field, self.rows[which] - window.top, self.cols[which] - window.left)
