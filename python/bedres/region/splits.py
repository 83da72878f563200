"""Which cells may be learned from, and which are kept for testing or for validation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from bedres.errors import BedresError
from bedres.geometry import erode
from bedres.grids.grid import Grid, Window, nearest_cell
from bedres.kernels.kdtree import KDTree
from bedres.region.flight_lines import longest_lines
from bedres.region.pick_places import pack, unpack
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks

MEDIAN_SPLITS = ("vertical-median", "horizontal-median")
TRAINING_SPLITS = ("none", "vertical", "horizontal", *MEDIAN_SPLITS, "blocks", "lines")

# A split is lopsided if one core has less than this share of the picks in both.
_LEAST_SHARE = 0.2

# Validation blocks are this wide, or narrower until each fold has several.
_WIDEST_BLOCK = 32  # cells
_BLOCKS_A_FOLD = 6

_LINE_FOLDS = 3
# Within the first distance of a withheld line, picks are tested. That takes in a repeat of it.
# Beyond the second they are trained on.
_ON_LINE = 1.5  # cells
_OFF_LINE = 2.5  # cells


@dataclass(frozen=True)
class Split:
    """A train core and a test core on a grid of `rows` x `cols` cells.

    "vertical" trains on the west half and "horizontal" on the south half; both halves are eroded
    by `buffer` cells from the cut, which lies `cut` cells from the west or south edge, or else in
    the middle. "blocks" tests on one of `folds` sets of diagonal blocks. "lines" tests along the
    radar lines of one such set, whose cells are packed in `lines`. "none" trains everywhere.
    """

    kind: str
    rows: int
    cols: int
    buffer: int = 0
    fold: int = 0
    folds: int = 3
    block: int = 20
    cut: int | None = None
    lines: str | None = field(default=None, repr=False)

    @property
    def name(self) -> str:
        """What `--split` calls it."""
        return self.kind if self.cut is None else f"{self.kind}-median"

    @property
    def has_cut(self) -> bool:
        return self.kind in ("vertical", "horizontal")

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
        elif self.kind == "lines":
            cells = np.stack(np.broadcast_arrays(row, col), axis=-1)
            distance = _tree_of(self.lines, self.cols).query(cells.reshape(-1, 2), 1)[0]
            inside = (distance > _OFF_LINE if train else distance < _ON_LINE).reshape(
                cells.shape[:-1]
            )
        else:
            cut = self._extent // 2 if self.cut is None else self.cut
            first_half = np.arange(self._extent) < cut
            inside = erode((first_half == train)[None], self.buffer)[0][self._along(row, col)]
        return np.broadcast_to(inside, np.broadcast_shapes(row.shape, col.shape))

    def _along(self, row: np.ndarray, col: np.ndarray) -> np.ndarray:
        """Count cells from the edge on the training side."""
        return col if self.kind == "vertical" else self.rows - 1 - row

    def at_median(self, rows: np.ndarray, cols: np.ndarray) -> Split:
        """Move the cut to the edge of a cell that parts these positions most evenly."""
        along = self._along(nearest_cell(rows, self.rows), nearest_cell(cols, self.cols))
        before = np.cumsum(np.bincount(along, minlength=self._extent))
        imbalance = np.abs(2 * before - len(along))
        evenest = np.flatnonzero(imbalance == imbalance.min())
        return replace(self, cut=int(evenest[len(evenest) // 2]) + 1)

    def lopsidedness(self, rows: np.ndarray, cols: np.ndarray) -> str | None:
        """Return a warning if either core holds few of the picks at these positions."""
        train, test = int(self.trains(rows, cols).sum()), int(self.tests(rows, cols).sum())
        # Of a large survey, only a sample of the lines is withheld.
        fewest = train if self.kind == "lines" else min(train, test)
        if self.kind == "none" or fewest >= _LEAST_SHARE * (train + test):
            return None
        other = f"{self.kind}-median" if self.has_cut and self.cut is None else None
        remedy = f"--split {other} cuts at the median pick" if other else "Try another --split"
        return (
            f"The {self.name} split is lopsided: of {len(rows):,} picks, it trains on {train:,} "
            f"({train / len(rows):.0%}) and tests on {test:,} ({test / len(rows):.0%}). {remedy}."
        )

    @property
    def _extent(self) -> int:
        return self.cols if self.kind == "vertical" else self.rows

    def check_fit(self, source: object, tile_core: int) -> None:
        """Refuse a half of the grid whose train core is narrower than the core of a tile."""
        half = self._extent // 2
        if self.has_cut and self.cut is None and half - self.buffer < tile_core:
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


@lru_cache(_LINE_FOLDS)
def _tree_of(lines: str, cols: int) -> KDTree:
    return KDTree(np.column_stack(np.divmod(unpack(lines), cols)))


def line_splits(grid: Grid, picks: Picks) -> list[Split]:
    """Deal the radar lines into three sets of about equal length. Fewer lines give no set."""
    cells = LocatedPicks.placed(grid, picks).per_cell()
    sets: list[list[int]] = [[] for _ in range(_LINE_FOLDS)]
    # Rounded, or the order in which a cell's picks were summed would settle ties.
    for line in longest_lines(cells.points.round(4)):
        min(sets, key=len).extend(cells.cell[line].tolist())
    return [
        Split("lines", *grid.shape, fold=fold, folds=_LINE_FOLDS, lines=pack(np.array(own)))
        for fold, own in enumerate(sets if all(sets) else [])
    ]


NO_LINES = "the picks do not form three lines or more, so none can be withheld. Use --split blocks."


def named_split(name: str, grid: Grid, buffer: int, picks: Picks | None = None) -> Split:
    """Lines, and a cut at the median, need the `picks`, and read their positions alone."""
    if name not in TRAINING_SPLITS:
        raise BedresError(f"Unknown split {name!r}. Choose one of: {', '.join(TRAINING_SPLITS)}.")
    if name == "lines":
        assert picks is not None
        if not (splits := line_splits(grid, picks)):
            raise BedresError(f"--split lines: {NO_LINES}")
        return splits[0]
    kind = name.removesuffix("-median")
    split = Split(kind, grid.rows, grid.cols, 0 if kind == "blocks" else buffer)
    if name not in MEDIAN_SPLITS:
        return split
    assert picks is not None
    return split.at_median(*grid.locate(picks.x, picks.y))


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
