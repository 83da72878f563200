"""The training set of the `gaps` method: features at picks from all of the region, and folds that
leave gaps as wide as those in the ice.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from bedres.geostats.kriging import levels
from bedres.geostats.outliers import screen
from bedres.grids.grid import Grid, Window
from bedres.grids.overview import Overview
from bedres.grids.tiling import blocks, square_numbers
from bedres.kernels.kdtree import KDTree
from bedres.learning.standardising import Standardiser
from bedres.learning.training_set import PATCH, TrainingSet, training_picks
from bedres.methods.gaps import regimes
from bedres.methods.gaps.features import STACK
from bedres.methods.gaps.lengths import PROVINCE, SQUARE, sounding_shares, whole_cells
from bedres.methods.gaps.transform import SqrtTransform
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Region
from bedres.region.splits import Split
from bedres.runtime.workers import two_at_a_time
from bedres.settings import Settings

# Beyond this many cells of picks, some squares keep all theirs and the rest only a thin spread.
MOST_CELLS = 300_000
_STUDIED = 12  # patches on which the CNN and the finished map are validated
BLOCK = 1024  # cells a side
SAMPLES = 50_000  # cells that give a statistic


class Sample(NamedTuple):
    """The (cell, channel) `table` of features at some `points`."""

    table: np.ndarray
    points: np.ndarray


@dataclass(frozen=True)
class TrainingData:
    """The picks of a training set that have a row in its table, as the trend models need them.

    An `outlier` is given so large an error that nothing is learned from it. `ice_distance` is a
    sample, over all the ice, of the distance in cells to a training pick, and `ice_stated` the
    prior's stated error at the same places, if it has one. `around` is a sample of the ice beside
    the picks. Folds are squares of `fold_side` cells.
    """

    training_set: TrainingSet
    scale: SqrtTransform
    outlier: np.ndarray
    ice_distance: np.ndarray
    ice_stated: np.ndarray | None
    around: Sample
    fold_side: int

    @property
    def grid(self) -> Grid:
        return self.training_set.region.grid

    @property
    def length(self) -> float:
        """The cells in a unit of length."""
        return self.training_set.features.cells_a_length(self.grid)

    @cached_property
    def cells(self) -> LocatedPicks:
        return self.training_set.cells[self.training_set.sampled]

    @cached_property
    def points(self) -> np.ndarray:
        return self.cells.points

    @cached_property
    def fold(self) -> np.ndarray:
        return self.training_set.fold[self.training_set.sampled]

    @cached_property
    def square(self) -> np.ndarray:
        return self.training_set.block[self.training_set.sampled]

    @cached_property
    def share(self) -> np.ndarray:
        return sounding_shares(self.points, self.length)

    @property
    def soundings(self) -> float:
        return float(self.share.sum())

    @cached_property
    def _regime_soundings(self) -> np.ndarray:
        return self.training_set.features.regime_shares(self.grid, self.points) @ self.share

    def emphasis(self, points: np.ndarray) -> np.ndarray:
        shares = self.training_set.features.regime_shares(self.grid, points)
        return regimes.emphasis(shares, self._regime_soundings)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.scale.mean_at(self.grid, self.points, self.training_set.table)

    @cached_property
    def root(self) -> np.ndarray:
        return self.scale.root(self.cells.thickness, self.mean)

    @cached_property
    def root_error(self) -> np.ndarray:
        stated = self.cells.error / self.scale.metres_per_unit(self.root, self.mean)
        return np.where(self.outlier, 30.0, stated)

    @property
    def flow(self) -> np.ndarray:
        return self.training_set.table[:, -2:]


def build_training_data(
    region: Region, settings: Settings, split: Split, length: float
) -> TrainingData:
    """`length` is the unit of length, in metres."""
    cells = training_picks(region, split).per_cell()
    grid, random = region.grid, np.random.default_rng(settings.train.seed)
    features = Standardiser.unfitted(STACK, settings.features, region, length)
    cells_a_length = features.cells_a_length(grid)
    square = square_numbers(grid, cells.points, whole_cells(SQUARE, cells_a_length))
    order = random.permutation(square.max() + 1)
    enough = np.searchsorted(np.cumsum(np.bincount(square)[order]), MOST_CELLS)
    dense = np.isin(square, order[: enough + 1])
    sampled = np.flatnonzero(dense | (levels(cells.points, grid) == 2))
    features, table, around = _read_table(region, features, split, cells[sampled], random)
    distance, stated = sample_ice(region, cells)
    fold, side = wide_folds(
        grid, cells.points, distance, settings.train.folds, cells_a_length, random
    )
    tabled = cells[sampled]
    scale = SqrtTransform.fitted(grid, tabled, table, cells_a_length, region.has_prior)

    mean = scale.mean_at(grid, tabled.points, table)
    series = [scale.root(tabled.thickness, mean), *([tabled.residual] if region.has_prior else [])]
    outlier = np.zeros(len(tabled), bool)
    outlier[screen(grid, tabled.points, series)] = True

    patches = [patch for patch in blocks(grid, PATCH) if len(cells.inside(patch))]
    training_set = TrainingSet(
        region=region,
        settings=settings,
        split=split,
        cells=cells,
        fold=fold,
        block=square,
        studied=[patches[index] for index in random.permutation(len(patches))[:_STUDIED]],
        sampled=sampled,
        table=table,
        features=features,
    )
    return TrainingData(training_set, scale, outlier, distance, stated, around, side)


def wide_folds(
    grid: Grid,
    points: np.ndarray,
    distance: np.ndarray,
    folds: int,
    length: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, int]:
    """Deal squares of picks into folds of about equal size. Return those, and the squares' side.

    A square is as wide as it must be to leave its picks as far from other radar as most of the ice
    is, given as a sample of `distance`. It is narrower only if a fold would be nearly empty.
    """
    side = whole_cells(
        np.clip(2.5 * np.percentile(distance, 85) / length, SQUARE, 3 * PROVINCE), length
    )
    while True:
        square = square_numbers(grid, points, side, random.integers(side, size=2))
        counts = np.bincount(square)
        owner, held = np.zeros(len(counts), int), np.zeros(folds, int)
        for number in np.argsort(-counts * random.uniform(0.7, 1.3, len(counts))):
            owner[number] = held.argmin()
            held[owner[number]] += counts[number]
        if side == 1 or (held.min() > held.mean() / 3 and held.max() < 1.8 * held.mean()):
            return owner[square], side
        side = side * 7 // 8


def _read_table(
    region: Region,
    features: Standardiser,
    split: Split,
    cells: LocatedPicks,
    random: np.random.Generator,
) -> tuple[Standardiser, np.ndarray, Sample]:
    """Return the standardiser, and the standardised (cell, channel) features at the picks and at a
    sample of the ice around them. Its statistics come half from each.
    """
    grid, length = region.grid, features.cells_a_length(region.grid)
    around = whole_cells(SQUARE, length)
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
    found = two_at_a_time(lambda job: read(*job), jobs, "Features at the picks")
    on_ice, places = (np.hstack(part) for part in zip(*found, strict=True))
    seen, points = table[::step].T, cells.points[::step]
    samples = np.hstack([seen, on_ice])
    features = features.fitted(names, samples)
    shared = features.standardise(seen)[: features.shared].T
    weight = sounding_shares(cells.points, length)[::step] * step
    if others := regimes.find_regimes(grid, points, shared, weight, length):
        features = features.by_regime(others, samples, grid, np.vstack([points, places.T]))
        shares = features.regime_shares(grid, cells.points)[1:]
        table = np.hstack([shares.T, table], dtype=np.float32)
        on_ice = np.vstack([features.regime_shares(grid, places.T)[1:], on_ice])
    for start in range(0, len(table), SAMPLES):
        piece = table[start : start + SAMPLES]
        piece[:] = features.standardise(piece.T).T
    return features.ranged(table[::step].T), table, Sample(features.standardise(on_ice).T, places.T)


def sample_ice(region: Region, cells: LocatedPicks) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the `ice_distance` and `ice_stated` of `TrainingData`."""
    grid = region.grid
    overview = Overview(grid, ceil((prod(grid.shape) / (5 * SAMPLES)) ** 0.5))
    names = [name for name in ("mask", "prior_error") if name in region.fields]
    for block in grid.window.blocks(BLOCK):
        overview.add(block, region.read_all(names, block))
    ice = overview.layers["mask"] > 0
    places = np.argwhere(ice) * overview.step if ice.any() else cells.points
    distance, _ = KDTree(cells.points).query(places, 1)
    stated = overview.layers["prior_error"][ice] if len(names) > 1 and ice.any() else None
    return distance[:, 0], stated
