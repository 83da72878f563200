"""Which cells may be learned from, and which are kept for testing or for validation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bedres.errors import BedresError
from bedres.geometry import erode
from bedres.grid import Grid, Window, nearest_cell

TRAINING_SPLITS = ("none", "vertical", "horizontal")

# Validation blocks are this wide, or narrower until each fold has several.
_WIDEST_BLOCK = 32
_BLOCKS_A_FOLD = 6


@dataclass(frozen=True)
class Split:
    """A train core and a test core on a grid of `rows` x `cols` cells.

    "vertical" trains on the west half and "horizontal" on the south half; both halves are eroded
    by `buffer` cells from the cut. "blocks" tests on one of `folds` sets of diagonal blocks.
    "none" trains everywhere.
    """

    kind: str
    rows: int
    cols: int
    buffer: int = 0
    fold: int = 0
    folds: int = 3
    block: int = 20

    def trains(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Whether each (fractional) position lies in the train core."""
        return self._core(rows, cols, train=True)

    def tests(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return self._core(rows, cols, train=False)

    def train_core(self, window: Window) -> np.ndarray:
        return self.trains(*np.ogrid[window.slices])

    def test_core(self, window: Window) -> np.ndarray:
        return self.tests(*np.ogrid[window.slices])

    def _core(self, rows: np.ndarray, cols: np.ndarray, *, train: bool) -> np.ndarray:
        row, col = nearest_cell(rows, self.rows), nearest_cell(cols, self.cols)
        if self.kind == "none":
            inside = np.array(train)
        elif self.kind == "blocks":
            inside = ((row // self.block + col // self.block) % self.folds != self.fold) == train
        else:
            along = col if self.kind == "vertical" else self.rows - 1 - row
            first_half = np.arange(self._extent) < self._extent // 2
            inside = erode((first_half == train)[None], self.buffer)[0][along]
        return np.broadcast_to(inside, np.broadcast_shapes(row.shape, col.shape))

    @property
    def _extent(self) -> int:
        return self.cols if self.kind == "vertical" else self.rows

    def check_fit(self, source: object, tile_core: int) -> None:
        """Refuse a train core that is narrower than the core of a tile."""
        half = self._extent // 2
        if self.kind in ("vertical", "horizontal") and half - self.buffer < tile_core:
            remedy = (
                f"Use --set train.split_buffer={half - tile_core} or less"
                if half >= tile_core
                else "Use a smaller train.tile"
            )
            raise BedresError(
                f"{source}: half of the grid is {half} cells, too few for a buffer of "
                f"{self.buffer} and a tile core of {tile_core}. {remedy}, or a grid at least "
                f"{2 * (self.buffer + tile_core)} cells across the {self.kind} cut."
            )


def named_split(kind: str, grid: Grid, buffer: int) -> Split:
    if kind not in TRAINING_SPLITS:
        raise BedresError(f"Unknown split {kind!r}. Choose one of: {', '.join(TRAINING_SPLITS)}.")
    return Split(kind, grid.rows, grid.cols, buffer)


def validation_folds(
    rows: np.ndarray, cols: np.ndarray, folds: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Deal square blocks of picks into folds. Return each pick's fold and its block's number."""
    row, col = np.floor(rows + 0.5).astype(np.int64), np.floor(cols + 0.5).astype(np.int64)
    row, col = row - row.min(), col - col.min()
    side = _WIDEST_BLOCK
    while True:
        used, block = np.unique((row // side) * (col.max() + 1) + col // side, return_inverse=True)
        if len(used) >= _BLOCKS_A_FOLD * folds or side == 1:
            return (np.random.default_rng(seed).permutation(len(used)) % folds)[block], block
        side = side * 3 // 4
