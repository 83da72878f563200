"""The training set of the residual method: the prior's misfit at the picks, and its statistics."""

from __future__ import annotations

from math import prod

import numpy as np

from bedres.constants import SIGMA_PER_MAD
from bedres.errors import BedresError
from bedres.grids.tiling import blocks
from bedres.learning.features import FeatureStack
from bedres.learning.standardising import Standardiser
from bedres.learning.training_set import PATCH, TrainingSet, bed_slope, training_cells
from bedres.methods.residual.bandpass import BANDPASS
from bedres.methods.residual.features import PAPER
from bedres.region.reader import Region
from bedres.region.splits import Split, validation_folds
from bedres.settings import FeatureSettings, Settings

_WITH_RADAR = 96  # patches with radar that statistics and validation read, at most
_WITHOUT_RADAR = 16  # patches without radar
_CELLS_A_PATCH = 8192  # sampled for the statistics
_FEWEST_SAMPLES = 256  # cells


def feature_stack(settings: FeatureSettings) -> FeatureStack:
    return PAPER if settings.stack == "paper" else BANDPASS


def build_training_set(region: Region, settings: Settings, split: Split) -> TrainingSet:
    """Take the target of the networks from the residual r = h_radar - h_prior, in metres.

    target = (r - median(r)) / (1.4826 MAD(r))          (Tama et al. 2026)
    """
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
    features = Standardiser.unfitted(feature_stack(settings.features), settings.features, region)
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
    features = features.fitted(list(raw), np.hstack(on_ice))
    features = features.ranged(features.standardise(table))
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
        mlp_width=settings.model.fine_channels,
        steep_slope=max(float(np.percentile(slope, percentile)) if len(slope) else 0.0, 1e-6),
    )
