"""Sorts the separate surveys of a region into regimes: kinds of ice, such as an ice sheet
and the glaciers beside it.

Measured against one mean and spread, the features of the smaller kind would all look extreme, and
its picks would be outvoted. So each regime has its own statistics and its own part in the fitting.
A connected survey is never cut: a change of scale across it would hide a real gradient from the
trend. There `local_regression` follows the ice.
"""

from __future__ import annotations

import numpy as np
import scipy

from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid
from bedres.grids.tiling import squares
from bedres.stages.lengths import FEW_SOUNDINGS, SQUARE, whole_cells

_MOST = 4  # regimes
# Two regimes must narrow the features' spreads by this much, as a mean of logs.
_UNLIKE = 0.1


def find_regimes(
    grid: Grid, points: np.ndarray, table: np.ndarray, share: np.ndarray, cells_a_length: float
) -> list[SmoothField]:
    """Return where each regime but the largest lies, as a share from 0 to 1.

    `table` holds the standardised (pick, channel) features at the `points`, and `share` the
    soundings that each counts for. A regime is a normal distribution of the features. The one that
    gains most by it is halved, until none gains enough.
    """
    side = whole_cells(SQUARE, cells_a_length)
    survey = _surveys(squares(grid, points, side))
    count = np.bincount(survey, share)
    moments = np.array(
        [[np.bincount(survey, share * one**power) for one in table.T] for power in (1, 2)]
    )
    moments = (moments / count).swapaxes(1, 2)
    regime = np.zeros(len(count), int)
    for new in range(1, _MOST):
        members = [np.flatnonzero(regime == old) for old in range(new)]
        halves = [_halve(count[one], moments[:, one]) for one in members]
        best = int(np.argmax([gain for gain, _ in halves]))
        gain, moved = halves[best]
        if gain < _UNLIKE:
            break
        regime[members[best][moved]] = new
    smaller = np.argsort(-np.bincount(regime, count), kind="stable")[1:]
    return [SmoothField.nearest(grid, points, regime[survey] == one, side) for one in smaller]


def _surveys(square: np.ndarray) -> np.ndarray:
    """Number the connected groups of squares from 0, and return that of each pick's `square`."""
    rows, cols = (square - square.min(axis=0)).T
    picked = np.zeros((rows.max() + 1, cols.max() + 1), bool)
    picked[rows, cols] = True
    return scipy.ndimage.label(picked, np.ones((3, 3)))[0][rows, cols] - 1


def _normal(count: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each channel's mean and variance, from the surveys' first and second moments."""
    mean, square = np.average(moments, axis=1, weights=count)
    # A channel that is constant in a regime must not decide alone.
    return mean, square - mean**2 + 0.01


def _halve(count: np.ndarray, moments: np.ndarray) -> tuple[float, np.ndarray]:
    """Part surveys of so many soundings in two, by classification EM (Celeux and Govaert 1992).

        gain = mean over both parts and all channels of log(sigma of their even mix / its sigma)

    Return that, and which surveys form one part. It starts from their first principal component.
    """
    mean, variance = _normal(count, moments)
    away = (moments[0] - mean) / np.sqrt(variance)
    _, _, components = np.linalg.svd(away * np.sqrt(count)[:, None], full_matrices=False)
    moved = away @ components[0] > 0
    for _ in range(20):
        if moved.all() or not moved.any():
            return 0.0, moved
        parts = [_normal(count[one], moments[:, one]) for one in (~moved, moved)]
        surprise = np.array(
            [(np.log(v) + (moments[1] - 2 * m * moments[0] + m * m) / v).mean(1) for m, v in parts]
        )
        moved = surprise[1] < surprise[0]
    means, variances = np.swapaxes(parts, 0, 1)
    gain = float(np.mean(np.log((variances.mean(axis=0) + means.var(axis=0)) / variances)) / 2)
    enough = min(count[moved].sum(), count[~moved].sum()) >= 2 * FEW_SOUNDINGS
    return gain * enough, moved


def emphasis(shares: np.ndarray, soundings: np.ndarray) -> np.ndarray:
    """Return how many times a place comes up in fitting, given the (regime, place) `shares`.

        emphasis = sqrt(the most soundings of a regime / its own)

    So a regime's part in the fitting grows as the root of its soundings, as it would alone.
    """
    return np.sqrt(soundings.max() / np.maximum(soundings, 1e-9)) @ shares
