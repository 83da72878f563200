"""What training learns about a region before it starts: picks, folds and statistics.

This is the one place where picks enter training, and only those in the train core do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from bedres.constants import SIGMA_PER_MAD
from bedres.errors import BedresError
from bedres.grid import Window
from bedres.learning.standardising import Standardiser
from bedres.physics import gradient
from bedres.picks import LocatedPicks
from bedres.region import Region
from bedres.settings import Settings
from bedres.splits import Split, validation_folds
from bedres.tiling import blocks

PATCH = 256

# Statistics and validation read at most this many patches that have radar, and this many without.
_WITH_RADAR, _WITHOUT_RADAR = 96, 16
_CELLS_A_PATCH, _FEWEST_SAMPLES = 8192, 256
_FEWEST_CELLS = 10


@dataclass(frozen=True)
class TrainingSet:
    """`radar` holds the training picks and `cells` their means by cell.

    Each of `cells` has a validation `fold` and `block`. `studied` are the patches on which
    validation runs, `sampled` indexes the cells in them, and `table` (cell, channel) holds the
    features there. `offset` and `scale` are the median and 1.4826 MAD of the residual.

    The networks correct the prior or, if there is a `first_guess`, the (member, row, col) thickness
    that this makes of a stack of features.
    """

    region: Region
    settings: Settings
    split: Split
    radar: LocatedPicks
    cells: LocatedPicks
    fold: np.ndarray
    block: np.ndarray
    studied: list[Window]
    sampled: np.ndarray
    table: np.ndarray
    features: Standardiser
    offset: float
    scale: float
    steep_slope: float
    first_guess: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def members(self) -> int:
        """Member m learns from every fold but fold m."""
        return self.settings.train.folds if self.settings.train.ensemble else 1

    def fold_of(self, radar: LocatedPicks) -> np.ndarray:
        return self.fold[np.searchsorted(self.cells.cell, radar.cell)]


def training_picks(region: Region, split: Split) -> LocatedPicks:
    picks = region.picks()
    return LocatedPicks.locate(region, picks[split.trains(*region.grid.locate(picks.x, picks.y))])


def training_cells(region: Region, split: Split) -> tuple[LocatedPicks, LocatedPicks]:
    """Return the training picks and their means by cell, or refuse too few."""
    if not len(region.picks()):
        raise BedresError(
            f"{region.path}: has no picks, so there is nothing to learn from. Add [[picks]] to its "
            "manifest, or train on a surveyed region and give this one to `bedres predict`."
        )
    radar = training_picks(region, split)
    cells = radar.per_cell()
    if len(cells) < _FEWEST_CELLS:
        where = "" if split.kind == "none" else f" in the train core of the {split.kind} split"
        raise BedresError(
            f"{region.path}: only {len(cells)} cells hold a pick{where}, and training needs "
            f"{_FEWEST_CELLS}. Add picks, or use a finer grid or another split."
        )
    return radar, cells


def build_training_set(region: Region, settings: Settings, split: Split) -> TrainingSet:
    radar, cells = training_cells(region, split)
    if not region.has_prior:
        raise BedresError(
            f"{region.path}: has no prior, and features.stack = {settings.features.stack!r} only "
            "corrects one. Add [prior] to the manifest, or use the default preset."
        )
    seed = settings.train.seed
    centres = np.divmod(cells.cell, cells.width)
    fold, block = validation_folds(*centres, settings.train.folds, seed)
    offset = float(np.median(radar.residual))
    scale = max(SIGMA_PER_MAD * float(np.median(np.abs(radar.residual - offset))), 1.0)
    if settings.loss.normalised:
        # Most picks may sit on the prior that was made from them, which makes the MAD tiny.
        scale = max(scale, float(cells.residual.std()))

    random = np.random.default_rng(seed)
    patches = blocks(region.grid, PATCH)
    patches = [patches[index] for index in random.permutation(len(patches))]
    studied = [patch for patch in patches if len(cells.inside(patch))][:_WITH_RADAR]
    others = [patch for patch in patches if not len(cells.inside(patch))]
    features = Standardiser.unfitted(settings.features, region)
    on_ice, at_picks, slopes = [], [], []
    for patch in studied + others:
        ice = (region.read("mask", patch) > 0) & split.train_core(patch)
        if patch not in studied and not ice.any():
            continue
        window = patch.grow(1).clip(region.grid.window)
        raw = dict(features.raw(region, window))
        stack = np.stack(list(raw.values()))
        rows, cols = np.nonzero(ice)
        # Thinning every patch alike keeps each one's weight in proportion to its ice.
        keep = random.random(len(rows)) < _CELLS_A_PATCH / min(PATCH**2, prod(region.grid.shape))
        rows, cols = rows[keep] + patch.top - window.top, cols[keep] + patch.left - window.left
        on_ice.append(stack[:, rows, cols])
        at_picks.append(cells.sample(stack, window, cells.inside(patch)).astype(np.float32))
        slopes.append(bed_slope(region.read("prior", window))[rows, cols])
        if len(on_ice) == len(studied) + _WITHOUT_RADAR:
            break
    table = np.hstack(at_picks)
    if sum(part.shape[1] for part in on_ice) < _FEWEST_SAMPLES:
        on_ice.append(table)
    features = features.fitted(list(raw), np.hstack(on_ice), table)
    slope = np.concatenate(slopes)
    percentile = settings.loss.prior_slope_percentile
    return TrainingSet(
        region=region,
        settings=settings,
        split=split,
        radar=radar,
        cells=cells,
        fold=fold,
        block=block,
        studied=studied,
        sampled=np.concatenate([cells.inside(patch) for patch in studied]),
        table=np.ascontiguousarray(features.standardise(table).T),
        features=features,
        offset=offset,
        scale=scale,
        steep_slope=max(float(np.percentile(slope, percentile)) if len(slope) else 0.0, 1e-6),
    )


def bed_slope(prior: np.ndarray) -> np.ndarray:
    """|grad b| per cell, and zero where it is unknown."""
    return np.nan_to_num(np.hypot(*gradient(prior)))
