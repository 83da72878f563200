"""What the default method learns from: features at the training picks, and folds of those picks
that leave gaps as wide as the real ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from bedres.fitting import regimes
from bedres.fitting.folds import wide_folds
from bedres.fitting.levels import fitted_transform
from bedres.geostats.kriging import levels
from bedres.geostats.outliers import screen
from bedres.grids.grid import Grid, Window
from bedres.grids.tiling import blocks, square_numbers
from bedres.learning.standardising import Standardiser
from bedres.learning.training_picks import PATCH, training_picks
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region
from bedres.region.splits import Split
from bedres.runtime.block_cache import Layers
from bedres.runtime.workers import in_parallel, side_by_side
from bedres.stages.conditioning.prior_marks import IceSample, sample_ice
from bedres.stages.lengths import (
    BLOCK,
    SAMPLES,
    SQUARE,
    sounding_shares,
    whole_cells,
)
from bedres.stages.say import inland_share, margin_noise, say
from bedres.stages.settings import DefaultSettings
from bedres.stages.trend.features import raw_columns, unfitted_features
from bedres.stages.trend.transform import SqrtTransform
from bedres.stages.trend.trend_model import PIECE

# Beyond this many cells of picks, some squares keep all theirs and the rest only a thin spread.
MOST_CELLS = 300_000
_TURNED_AT_ONCE = 256  # rows, which stay in the cache
_STUDIED = 12  # patches on which the CNN and the finished map are validated


class Sample(NamedTuple):
    """The (cell, channel) `table` of features at some `points`."""

    table: np.ndarray
    points: np.ndarray


@dataclass(frozen=True)
class TrainingData:
    """The training picks of a `region`, as their means by cell, with all that fitting needs of
    them.

    `every_cell` lies in `every_fold` and in `every_square`, which are taken as independent of each
    other. Folds are squares of `fold_side` cells. Of a very large survey, only the cells that are
    `sampled` have a row in the (cell, channel) `table` of features. Those are the `cells`, and all
    else is given for them. An `outlier` gets so large an error that nothing is learned from it.

    The CNN and the map are validated on the `studied` patches. `ice` is a sample of all the ice,
    and `around` one of the features beside the picks.
    """

    region: Region
    settings: DefaultSettings
    split: Split
    every_cell: LocatedPicks
    every_fold: np.ndarray
    every_square: np.ndarray
    fold_side: int
    sampled: np.ndarray
    table: np.ndarray
    features: Standardiser
    transform: SqrtTransform
    outlier: np.ndarray
    studied: list[Window]
    ice: IceSample
    around: Sample

    @property
    def grid(self) -> Grid:
        return self.region.grid

    @property
    def cells_a_length(self) -> float:
        return self.features.cells_a_length(self.grid)

    @property
    def fold_models(self) -> int:
        """Fold model m learns from every fold but fold m."""
        return self.settings.train.folds if self.settings.train.ensemble else 1

    @cached_property
    def cells(self) -> LocatedPicks:
        return self.every_cell[self.sampled]

    def rows(self, which: np.ndarray) -> np.ndarray:
        """Return some rows of the `table`, laid out by channel as the kernels read them."""
        found = np.empty((self.table.shape[1], len(which)), np.float32)
        for start in range(0, len(which), _TURNED_AT_ONCE):
            piece = slice(start, start + _TURNED_AT_ONCE)
            found[:, piece] = self.table[which[piece]].T
        return found.T

    @cached_property
    def points(self) -> np.ndarray:
        return self.cells.points

    @cached_property
    def fold(self) -> np.ndarray:
        return self.every_fold[self.sampled]

    @cached_property
    def square(self) -> np.ndarray:
        return self.every_square[self.sampled]

    @cached_property
    def share(self) -> np.ndarray:
        says = say(self.cells.error, self.mean, self.inland)
        return sounding_shares(self.points, self.cells_a_length) * says

    @cached_property
    def inland(self) -> np.ndarray:
        return inland_share(raw_columns(self.table))

    @property
    def soundings(self) -> float:
        return float(self.share.sum())

    @cached_property
    def _regime_soundings(self) -> np.ndarray:
        return self.features.regime_shares(self.grid, self.points) @ self.share

    def emphasis(self, points: np.ndarray) -> np.ndarray:
        shares = self.features.regime_shares(self.grid, points)
        return regimes.emphasis(shares, self._regime_soundings)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.transform.mean_at(self.grid, self.points, self.table)

    @cached_property
    def root(self) -> np.ndarray:
        return self.transform.root(self.cells.thickness, self.mean)

    @cached_property
    def root_error(self) -> np.ndarray:
        """Each pick's error on the root scale, as far as it is to tell of inland ice."""
        stated = self.cells.error / self.transform.metres_per_unit(self.root, self.mean)
        return np.where(self.outlier, 30.0, np.sqrt(stated**2 + margin_noise(self.inland)))

    @cached_property
    def flow(self) -> np.ndarray:
        raw = raw_columns(self.table)
        return np.column_stack([raw["raw.south"], raw["raw.east"]])


def build_training_data(
    region: Region, settings: DefaultSettings, split: Split, length: float
) -> TrainingData:
    """`length` is the unit of length, in metres."""
    cells, without = training_picks(region, split).per_cell(), settings.train.without
    grid, random = region.grid, np.random.default_rng(settings.train.seed)
    features = unfitted_features(region, length)
    cells_a_length = features.cells_a_length(grid)
    square = square_numbers(grid, cells.points, whole_cells(SQUARE, cells_a_length))
    order = random.permutation(square.max() + 1)
    enough = np.searchsorted(np.cumsum(np.bincount(square)[order]), MOST_CELLS)
    dense = np.isin(square, order[: enough + 1])
    sampled = np.flatnonzero(dense | (levels(cells.points, grid) == 2))
    features, table, around = _read_table(
        region, features, split, cells[sampled], random, by_regime="regimes" not in without
    )
    ice = sample_ice(region, cells)
    folds, seed = settings.train.folds, settings.train.seed
    fold, side = wide_folds(cells.points, ice.distance, folds, cells_a_length, seed)
    tabled = cells[sampled]
    transform = fitted_transform(grid, tabled, table, cells_a_length, region.has_prior)
    if "local mean" in without:
        transform = replace(transform, mean=transform.mean.flat())

    mean = transform.mean_at(grid, tabled.points, table)
    series = [
        transform.root(tabled.thickness, mean),
        *([tabled.residual] if region.has_prior else []),
    ]
    outlier = np.zeros(len(tabled), bool)
    discount = margin_noise(inland_share(raw_columns(table)))
    outlier[screen(grid, tabled.points, series, discount)] = True

    patches = [patch for patch in blocks(grid, PATCH) if len(cells.inside(patch))]
    return TrainingData(
        region=region,
        settings=settings,
        split=split,
        every_cell=cells,
        every_fold=fold,
        every_square=square,
        fold_side=side,
        sampled=sampled,
        table=table,
        features=features,
        transform=transform,
        outlier=outlier,
        studied=[patches[index] for index in random.permutation(len(patches))[:_STUDIED]],
        ice=ice,
        around=around,
    )


def _read_table(
    region: Region,
    features: Standardiser,
    split: Split,
    cells: LocatedPicks,
    random: np.random.Generator,
    *,
    by_regime: bool,
) -> tuple[Standardiser, np.ndarray, Sample]:
    """Return the standardiser, and the standardised (cell, channel) features at the picks and at a
    sample of the ice around them. Its statistics come half from each.
    """
    grid, cells_a_length = region.grid, features.cells_a_length(region.grid)
    around = whole_cells(SQUARE, cells_a_length)
    picked = [block for block in blocks(grid, BLOCK) if len(cells.inside(block))]
    share = min(1.0, SAMPLES / len(cells))
    step = ceil(1 / share)
    names = [name for name, _ in features.raw(region, Window(0, 0, 1, 1))]
    table = np.empty((len(cells), len(names)), np.float32)

    def read(block: Window, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Fill the block's rows of the table. Return samples of its ice, and their places."""
        here = cells.inside(block)
        window = cells.around(here).grow(around).clip(block.grow(1)).clip(grid.window)
        ice = np.flatnonzero((region.read("mask", window) > 0) & split.train_core(window))
        some = random.choice(ice, ceil(share * len(here)) if len(ice) else 0)
        some_rows, some_cols = np.divmod(some, window.shape[1])
        samples, at_picks = [], cells.stencil(window, here)
        needed = np.zeros(window.shape, bool)
        needed[at_picks.corners] = needed[some_rows, some_cols] = True
        for channel, (_, values) in enumerate(features.raw(region, window, needed)):
            table[here, channel] = at_picks(values)
            samples.append(values[some_rows, some_cols])
        return np.array(samples), np.array([some_rows + window.top, some_cols + window.left], float)

    jobs = list(zip(picked, random.spawn(len(picked)), strict=True))
    found = in_parallel(lambda job: read(*job), jobs, "Features at the picks")
    on_ice, places = (np.hstack(part) for part in zip(*found, strict=True))
    seen, points = table[::step].T, cells.points[::step]
    samples = np.hstack([seen, on_ice])
    features = features.fitted(names, samples)
    shared = features.standardise(seen)[: features.shared].T
    weight = sounding_shares(cells.points, cells_a_length)[::step] * step
    if by_regime and (others := regimes.find_regimes(grid, points, shared, weight, cells_a_length)):
        features = features.by_regime(others, samples, grid, np.vstack([points, places.T]))
        shares = features.regime_shares(grid, cells.points)[1:]
        table = np.hstack([shares.T, table], dtype=np.float32)
        on_ice = np.vstack([features.regime_shares(grid, places.T)[1:], on_ice])
    for start in range(0, len(table), SAMPLES):
        piece = table[start : start + SAMPLES]
        piece[:] = features.standardise(piece.T).T
    return features.ranged(table[::step].T), table, Sample(features.standardise(on_ice).T, places.T)


def in_pieces(work: Callable[[np.ndarray], Layers], which: np.ndarray) -> Layers:
    """Return `work(which)` for some rows of the table, without ever copying all of them."""
    found = side_by_side(work, np.array_split(which, 1 + len(which) // PIECE))
    return found[0]._make(np.concatenate(layer, axis=-1) for layer in zip(*found, strict=True))
