"""A simple method that ignores the prior: ordinary kriging, plus a regression learned in gaps.

Where kriging misses a feature of the surface or the flow, it tends to miss the thickness too. Gaps
cut into the picks show by how much.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bedres.fitting.training_data import TrainingData
from bedres.geostats.kriging import Neighbours, PickTree, block_folds, ordinary_weights
from bedres.grids.grid import Window
from bedres.mapping.bed import Estimate, base_thickness

_GAP_SIDES = (12, 20, 32)  # cells
_NEIGHBOURS = 24  # cells of picks
_MOST_HIDDEN = 10_000  # cells of picks
_TARGETS_AT_ONCE = 4096  # cells


class Drift:
    """The regression is the mean of ridge regression and gradient boosting."""

    def __init__(self, picks: TrainingData) -> None:
        from sklearn.ensemble import HistGradientBoostingRegressor
        from sklearn.linear_model import RidgeCV

        self._picks, grid = picks, picks.region.grid
        self._cells = picks.cells
        self._points = points = self._cells.points
        self._table = picks.table[:, : picks.features.shared]
        self._tree = PickTree(points, grid)
        designs, errors = [], []
        widest = max(1, int(np.ptp(points, axis=0).max() / 2))
        for side in sorted({min(side, widest) for side in _GAP_SIDES}):
            for hidden, near in block_folds(grid, points, side, _NEIGHBOURS, _MOST_HIDDEN):
                kriged, design = self._missed(points[hidden], self._table[hidden], near)
                designs.append(design)
                errors.append(self._cells.thickness[hidden] - kriged)
        design, error = np.vstack(designs), np.concatenate(errors)
        self._ridge = RidgeCV(np.geomspace(30, 3e4, 7)).fit(design[:, :-2], error)
        self._trees = HistGradientBoostingRegressor(
            learning_rate=0.06,
            min_samples_leaf=50,
            max_features=1 / 3,
            max_bins=63,
            early_stopping=False,
            random_state=picks.settings.train.seed,
        ).fit(design, error)
        self.fit: dict[str, Any] = {"alpha": float(self._ridge.alpha_)}

    def _missed(
        self, targets: np.ndarray, table: np.ndarray, near: Neighbours
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the kriged thickness, and what kriging misses of each feature, then two columns of
        context: its variance and that thickness.
        """
        weights = ordinary_weights(self._points, targets, near)
        kriged = weights.apply(self._cells.thickness)
        missed = table - np.einsum("ij,ijk->ik", weights.weight, self._table[weights.picks])
        return kriged, np.column_stack([missed, weights.variance, kriged])

    def estimate(self, window: Window) -> Estimate:
        region, features = self._picks.region, self._picks.features
        ice, change = region.read("mask", window) > 0, -base_thickness(region, window)
        table = features.read(region, window)[: features.shared, ice].T
        targets, thickness = (
            np.argwhere(ice) + np.array([window.top, window.left], float),
            np.empty(len(table)),
        )
        for start in range(0, len(table), _TARGETS_AT_ONCE):
            some = slice(start, start + _TARGETS_AT_ONCE)
            near = self._tree.query(targets[some], _NEIGHBOURS)
            kriged, design = self._missed(targets[some], table[some], near)
            learned = self._ridge.predict(design[:, :-2]) + self._trees.predict(design)
            thickness[some] = kriged + learned / 2
        change[ice] += thickness
        return Estimate(change)
