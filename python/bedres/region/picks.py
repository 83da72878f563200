"""Radar picks located on a region's grid, as departures from its prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bedres.grids.grid import Grid, Stencil, Window
from bedres.grids.tiling import ranges, stable_order
from bedres.region.region import Picks, Region
from bedres.runtime.threads import Each, in_turn
from bedres.runtime.workers import by_pieces, pieces, side_by_side

_BLOCK = 1024  # cells a side
_AVERAGED = (
    "rows",
    "cols",
    "thickness",
    "error",
    "residual",
    "prior_thickness",
    "bed",
    "shared_error",
)


def in_cell_order(grid: Grid, picks: Picks) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising numbers of the cells that hold the picks, and the picks' order in that."""
    cell = by_pieces(lambda piece: grid.cell_at(picks.x[piece], picks.y[piece]), len(picks))
    order = stable_order(cell)
    return cell[order], order


@dataclass(frozen=True)
class LocatedPicks:
    """Picks in grid coordinates, ordered by the `cell` (row-major) that holds each.

    `residual` is the radar's `thickness` less the prior's, which is `prior_thickness`; both are
    NaN in a region without a prior. `error` is the survey's own one sigma, or 0 if it gives none.
    A second-hand pick has its error as `shared_error` instead: its neighbours have much the same.
    """

    cell: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    thickness: np.ndarray
    error: np.ndarray
    residual: np.ndarray
    prior_thickness: np.ndarray
    bed: np.ndarray
    shared_error: np.ndarray
    width: int

    @classmethod
    def placed(cls, grid: Grid, picks: Picks) -> LocatedPicks:
        """Put picks on a grid, and leave NaN all that needs its fields."""
        return cls._in_order(grid, picks)[0]

    @classmethod
    def _in_order(cls, grid: Grid, picks: Picks) -> tuple[LocatedPicks, np.ndarray]:
        cell, order = in_cell_order(grid, picks)
        rows, cols = np.empty((2, len(picks)))
        thickness, error, shared, residual, prior, bed = np.empty((6, len(picks)), np.float32)

        def fill(piece: slice) -> None:
            own = picks[order[piece]]
            rows[piece], cols[piece] = grid.locate(own.x, own.y)
            thickness[piece], stated = own.thickness, np.nan_to_num(own.error)
            error[piece], shared[piece] = stated * ~own.second_hand, stated * own.second_hand
            residual[piece] = prior[piece] = bed[piece] = np.nan

        side_by_side(fill, pieces(len(picks)))
        placed = cls(
            cell=cell,
            rows=rows,
            cols=cols,
            thickness=thickness,
            error=error,
            residual=residual,
            prior_thickness=prior,
            bed=bed,
            shared_error=shared,
            width=grid.cols,
        )
        return placed, order

    @classmethod
    def locate(cls, region: Region, picks: Picks, each: Each = in_turn) -> LocatedPicks:
        """Compare picks with the region's prior, block by block. Those off its data drop out."""
        grid = region.grid
        located, order = cls._in_order(grid, picks)
        held = {block: located.inside(block) for block in grid.window.blocks(_BLOCK)}
        picked = [block for block, here in held.items() if len(here)]

        def read(block: Window) -> list[np.ndarray]:
            """Return the surface at a block's picks, and the prior's thickness."""
            window = block.grow(1).clip(grid.window)
            surface, at_picks = region.read("surface", window), located.stencil(window, held[block])
            thickness = [surface - region.read("prior", window)] if region.has_prior else []
            return [at_picks(layer) for layer in (surface, *thickness)]

        def compare(job: tuple[Window, list[np.ndarray]]) -> None:
            here, found = held[job[0]], job[1]
            measured = picks.thickness[order[here]]
            located.bed[here] = found[0] - measured
            if region.has_prior:
                located.prior_thickness[here] = found[1]
                located.residual[here] = measured - located.prior_thickness[here]

        side_by_side(compare, list(zip(picked, each(read, picked, "Locating picks"), strict=True)))
        return located[np.isfinite(located.residual if region.has_prior else located.bed)]

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, which: np.ndarray) -> LocatedPicks:
        """Select by mask or by rising indices."""
        if which.dtype == bool and which.all():
            return self
        chosen = {name: getattr(self, name)[which] for name in ("cell", *_AVERAGED)}
        return replace(self, **chosen)

    def joined(self, other: LocatedPicks) -> tuple[LocatedPicks, np.ndarray]:
        """Return both in one, and the order in which that has these picks and then the `other`."""
        order = np.argsort(np.concatenate([self.cell, other.cell]), kind="stable")
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])[order]
            for name in ("cell", *_AVERAGED)
        }
        return replace(self, **columns), order

    @property
    def second_hand(self) -> np.ndarray:
        return self.shared_error > 0

    @property
    def points(self) -> np.ndarray:
        return np.column_stack([self.rows, self.cols])

    def per_cell(self) -> LocatedPicks:
        """Average the picks of each cell, so that dense sampling does not outvote sparse."""
        is_first = np.diff(self.cell, prepend=-1) > 0
        cell, index = self.cell[is_first], np.cumsum(is_first) - 1
        count = np.bincount(index)
        found = side_by_side(
            lambda name: np.bincount(index, getattr(self, name)) / count, _AVERAGED
        )
        means: dict[str, Any] = dict(zip(_AVERAGED, found, strict=True))
        return replace(self, cell=cell, **means)

    def inside(self, window: Window) -> np.ndarray:
        """Return the indices of the picks whose cell lies in the window."""
        starts = np.arange(window.top, window.bottom) * self.width
        edges = np.clip([window.left, max(window.left, window.right)], 0, self.width)
        first, last = np.searchsorted(self.cell, starts + edges[:, None])
        return ranges(first, last)

    def around(self, which: np.ndarray) -> Window:
        """Return the smallest window that holds the cells of some of the picks."""
        rows, cols = np.divmod(self.cell[which], self.width)
        return Window(int(rows.min()), int(cols.min()), int(rows.max()) + 1, int(cols.max()) + 1)

    def picked(self, window: Window) -> np.ndarray:
        """Return True at each cell of the window that holds a pick."""
        rows, cols = np.divmod(self.cell[self.inside(window)], self.width)
        mask = np.zeros(window.shape, bool)
        mask[rows - window.top, cols - window.left] = True
        return mask

    def sample(self, field: np.ndarray, window: Window, which: np.ndarray) -> np.ndarray:
        """Interpolate, at some of the picks, a field that covers `window`."""
        return self.stencil(window, which)(field)

    def stencil(self, window: Window, which: np.ndarray) -> Stencil:
        return Stencil(window.shape, self.rows[which] - window.top, self.cols[which] - window.left)
