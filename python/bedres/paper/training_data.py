"""The training picks, and the statistics that normalise the network's inputs and its output.

Only picks and cells in the split's train core count.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice
from math import prod
from typing import NamedTuple

import numpy as np

from bedres.constants import SIGMA_PER_MAD
from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.grids.physics import gradient
from bedres.grids.tiling import blocks
from bedres.learning.features import FeatureStack
from bedres.learning.standardising import Standardiser
from bedres.learning.training_picks import PATCH, training_cells
from bedres.paper.features import PAPER
from bedres.paper.settings import PaperSettings
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region
from bedres.region.splits import Split

# The statistics of a large region come from a sample of it.
_WITH_RADAR = 96  # patches, at most
_WITHOUT_RADAR = 16  # patches, at most
_CELLS_A_PATCH = 8192
_FEWEST_SAMPLES = 256  # cells
# A prior that fits most picks exactly has a MAD of zero, and could not be corrected.
_LEAST_SIGMA = 1.0  # m


@dataclass(frozen=True)
class TrainingData:
    """`picks` are all the training picks, and `cells` their means by cell.

    The network's output r stands for a correction of `mu` + `sigma` r metres. `steep_slope` is the
    slope of the prior bed, in metres a cell, at which the pull towards it has fallen by e.
    """

    region: Region
    settings: PaperSettings
    split: Split
    picks: LocatedPicks
    cells: LocatedPicks
    features: Standardiser
    mu: float
    sigma: float
    steep_slope: float


def training_data(region: Region, settings: PaperSettings, split: Split) -> TrainingData:
    picks, cells = training_cells(region, split)
    if not region.has_prior:
        raise BedresError(
            f"{region.path}: has no prior, and the paper's method only corrects one. Add [prior] "
            "to the manifest, or use the default preset."
        )
    sample = sample_features(PAPER, region, settings, split, cells)
    steep = np.percentile(sample.bed_slope, settings.loss.prior_slope_percentile)
    mu, sigma = robust_statistics(picks.residual)
    return TrainingData(
        region, settings, split, picks, cells, sample.features, mu, sigma, max(float(steep), 1e-6)
    )


def robust_statistics(residual: np.ndarray) -> tuple[float, float]:
    """Return mu = median(r) and sigma = 1.4826 median(|r - mu|), in metres.

    >>> np.round(robust_statistics(np.array([0.0, 10.0, 20.0, 30.0, 900.0])), 1).tolist()
    [20.0, 14.8]
    """
    mu = float(np.median(residual))
    return mu, max(SIGMA_PER_MAD * float(np.median(np.abs(residual - mu))), _LEAST_SIGMA)


def bed_slope(prior: np.ndarray) -> np.ndarray:
    """Return |grad b| in metres a cell, and zero where it is unknown."""
    return np.nan_to_num(np.hypot(*gradient(prior)))


class FeatureSample(NamedTuple):
    """The `features` with their statistics, and the `bed_slope` at the ice that gave those.

    `table` holds the standardised features as (cell, channel), at the cells of picks that `sampled`
    indexes.
    """

    features: Standardiser
    bed_slope: np.ndarray
    sampled: np.ndarray
    table: np.ndarray


def sample_features(
    stack: FeatureStack, region: Region, settings: PaperSettings, split: Split, cells: LocatedPicks
) -> FeatureSample:
    """Take each channel's mean and standard deviation over the ice of the train core."""
    random = np.random.default_rng(settings.train.seed)
    features = Standardiser.unfitted(stack, region, fourier_bands=settings.features.fourier_bands)
    # Thinning every patch alike keeps each one's weight in proportion to its ice.
    share = _CELLS_A_PATCH / min(PATCH**2, prod(region.grid.shape))
    on_ice, at_picks, sampled = [], [], []
    for patch in _sampled_patches(region, split, cells, random):
        window = patch.grow(1).clip(region.grid.window)
        named = dict(features.raw(region, window))
        channels = np.stack([*named.values(), bed_slope(region.read("prior", window))])
        rows, cols = np.nonzero(_training_ice(region, split, patch))
        kept = random.random(len(rows)) < share
        on_ice.append(channels[:, *patch.within(window)][:, rows[kept], cols[kept]])
        sampled.append(cells.inside(patch))
        at_picks.append(cells.sample(channels, window, sampled[-1]).astype(np.float32))
    if sum(part.shape[1] for part in on_ice) < _FEWEST_SAMPLES:
        on_ice += at_picks
    samples, slopes = np.split(np.hstack(on_ice), [-1])
    features = features.fitted(list(named), samples)
    table = features.standardise(np.hstack(at_picks)[:-1]).T
    return FeatureSample(features, slopes[0], np.concatenate(sampled), np.ascontiguousarray(table))


def _sampled_patches(
    region: Region, split: Split, cells: LocatedPicks, random: np.random.Generator
) -> list[Window]:
    patches = blocks(region.grid, PATCH)
    patches = [patches[index] for index in random.permutation(len(patches))]
    with_radar = [patch for patch in patches if len(cells.inside(patch))]
    others = (
        patch
        for patch in patches
        if not len(cells.inside(patch)) and _training_ice(region, split, patch).any()
    )
    return [*with_radar[:_WITH_RADAR], *islice(others, _WITHOUT_RADAR)]


def _training_ice(region: Region, split: Split, patch: Window) -> np.ndarray:
    return (region.read("mask", patch) > 0) & split.train_core(patch)
