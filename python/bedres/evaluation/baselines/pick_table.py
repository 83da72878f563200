"""The features at the training picks, for baselines that learn one cell at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bedres.grids.grid import Window
from bedres.learning.features import FeatureStack
from bedres.learning.standardising import Standardiser
from bedres.learning.training_picks import training_cells
from bedres.paper.settings import PaperSettings
from bedres.paper.training_data import robust_statistics, sample_features
from bedres.region.region import Region
from bedres.region.splits import Split, validation_folds


@dataclass(frozen=True)
class PickTable:
    """Each row of the `table` is a cell of picks, at one of the `points` and in a spatial `fold`.

    Its `residual` is the radar's thickness less the prior's in metres, whose robust centre and
    spread are `mu` and `sigma`.
    """

    region: Region
    seed: int
    features: Standardiser
    table: np.ndarray
    points: np.ndarray
    fold: np.ndarray
    residual: np.ndarray
    mu: float
    sigma: float

    @classmethod
    def of(
        cls, stack: FeatureStack, region: Region, settings: PaperSettings, split: Split, folds: int
    ) -> PickTable:
        picks, cells = training_cells(region, split)
        seed = settings.train.seed
        fold, _ = validation_folds(*np.divmod(cells.cell, cells.width), folds, seed)
        features, _, sampled, table = sample_features(stack, region, settings, split, cells)
        at_picks = cells.points[sampled], fold[sampled], cells.residual[sampled]
        return cls(
            region,
            seed,
            features,
            table.astype(float),
            *at_picks,
            *robust_statistics(picks.residual),
        )

    def read(self, window: Window, wanted: np.ndarray) -> np.ndarray:
        """Return such a table for the `wanted` cells of a window."""
        return self.features.read(self.region, window)[:, wanted].T.astype(float)
