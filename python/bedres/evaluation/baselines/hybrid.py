"""A simple correction of the prior: the mean of extra trees and of ridge with kriging."""

from __future__ import annotations

from typing import Any

import numpy as np

from bedres.evaluation.baselines.pick_table import PickTable
from bedres.geostats.variogram import Variogram
from bedres.grids.grid import Window
from bedres.kernels.kdtree import KDTree
from bedres.mapping.bed import Estimate

_MOST_FITTED = 20_000  # cells of picks
_NEIGHBOURS = 32  # cells of picks


class Hybrid:
    def __init__(self, picks: PickTable) -> None:
        from sklearn.ensemble import ExtraTreesRegressor
        from sklearn.linear_model import RidgeCV

        self._picks, seed = picks, picks.seed
        table, points, residual = picks.table, picks.points, picks.residual
        some = np.random.default_rng(seed).permutation(len(table))[:_MOST_FITTED]
        self._trees = ExtraTreesRegressor(
            80, min_samples_leaf=5, max_features=1 / 3, random_state=seed
        )
        self._trees.fit(table[some], residual[some])
        self._ridge = RidgeCV(np.geomspace(30, 1e5, 8)).fit(table[some], residual[some])
        self._left, self._tree = residual - self._ridge.predict(table), KDTree(points)
        self._variogram = Variogram.fit(points, self._left, structures=1)
        self.fit: dict[str, Any] = {"alpha": float(self._ridge.alpha_)}

    def estimate(self, window: Window) -> Estimate:
        region = self._picks.region
        ice, change = region.read("mask", window) > 0, np.zeros(window.shape, np.float32)
        if ice.any():
            table = self._picks.read(window, ice)
            targets = np.argwhere(ice) + np.array([window.top, window.left], float)
            kriged, _ = self._variogram.krige(self._tree, self._left, targets, _NEIGHBOURS)
            change[ice] = (self._trees.predict(table) + self._ridge.predict(table) + kriged) / 2
        return Estimate(change)
