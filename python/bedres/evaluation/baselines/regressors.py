"""Baselines from scikit-learn: the networks' features and target, one cell at a time."""

from __future__ import annotations

import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np

from bedres.errors import BedresError
from bedres.evaluation.baselines.pick_table import PickTable
from bedres.grids.grid import Window
from bedres.mapping.bed import Estimate

REGRESSORS = ("ridge", "elasticnet", "knn", "random-forest", "gradient-boosting", "svr")

_MOST_TUNED = 1500  # cells of picks
_MOST_FITTED = 20_000  # cells of picks
_MOST_FOR_SVR = 4000  # cells of picks: its cost grows with their square


def require_scikit_learn(method: str) -> None:
    if find_spec("sklearn") is None:
        raise BedresError(
            f"--methods {method}: needs scikit-learn. Install it with "
            "`pip install scikit-learn`, or choose other methods."
        )


def _candidates(name: str, seed: int, fewest: int) -> tuple[Any, dict[str, list[Any]]]:
    """Return an estimator and the values to try. `fewest` is the size of the smallest fit."""
    from sklearn import ensemble, linear_model, neighbors, svm

    choices: dict[str, tuple[Any, dict[str, list[Any]]]] = {
        "ridge": (linear_model.Ridge(), {"alpha": [0.1, 1, 10, 100, 1e3, 1e4, 1e5]}),
        "elasticnet": (
            linear_model.ElasticNet(),
            {"alpha": [0.01, 0.1, 1, 10], "l1_ratio": [0.2, 0.8]},
        ),
        "knn": (
            neighbors.KNeighborsRegressor(weights="distance"),
            {"n_neighbors": sorted({min(k, fewest) for k in (5, 15, 50, 150)})},
        ),
        "random-forest": (
            ensemble.RandomForestRegressor(60, max_features=1 / 3, random_state=seed),
            {"min_samples_leaf": [3, 20]},
        ),
        "gradient-boosting": (
            ensemble.HistGradientBoostingRegressor(
                learning_rate=0.05, max_bins=63, early_stopping=False, random_state=seed
            ),
            {"max_depth": [2, 5], "max_iter": [30, 100]},
        ),
        "svr": (svm.SVR(), {"C": [0.1, 1, 10], "gamma": [0.02, 0.2]}),
    }
    return choices[name]


class Regression:
    """Tuned on the validation folds, which lie inside the train core, then fitted on all."""

    def __init__(self, name: str, picks: PickTable) -> None:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.model_selection import GridSearchCV, PredefinedSplit

        self._picks, seed, table, fold = picks, picks.seed, picks.table, picks.fold
        target = (picks.residual - picks.mu) / picks.sigma
        order = np.random.default_rng(seed).permutation(len(table))
        tuned, fitted = (
            order[:_MOST_TUNED],
            order[: _MOST_FOR_SVR if name == "svr" else _MOST_FITTED],
        )
        estimator, grid = _candidates(name, seed, len(tuned) - int(np.bincount(fold[tuned]).max()))
        search = GridSearchCV(
            estimator,
            grid,
            scoring="neg_mean_squared_error",
            cv=PredefinedSplit(fold[tuned]),
            refit=False,
            error_score="raise",
        )
        with warnings.catch_warnings():
            # A candidate that has not converged is scored as it stands.
            warnings.simplefilter("ignore", ConvergenceWarning)
            best = search.fit(table[tuned], target[tuned]).best_params_
            self._estimator = estimator.set_params(**best).fit(table[fitted], target[fitted])
        self.fit: dict[str, Any] = {
            **best,
            "validation_rmse": float(picks.sigma * np.sqrt(-search.best_score_)),
        }

    def estimate(self, window: Window) -> Estimate:
        picks = self._picks
        ice = picks.region.read("mask", window) > 0
        change = np.zeros(window.shape, np.float32)
        if ice.any():
            change[ice] = picks.mu + picks.sigma * self._estimator.predict(picks.read(window, ice))
        return Estimate(change)
