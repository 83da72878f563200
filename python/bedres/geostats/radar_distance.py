"""The distance to radar, in which a pick's noise counts as distance.

    d = min over the picks of sqrt(d_i^2 + a_i^2),      (C(a_i) / sill)^2 = sill / (sill + noise_i)

So a noisy pick tells as much of its own place as an exact one would from a_i away, and a pick that
has no weight is not there.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy  # Loads `spatial` on first use, which a clean survey never comes to.

from bedres.geostats.kriging import AnisotropicCovariance
from bedres.kernels.kdtree import KDTree

_NEGLIGIBLE = 0.25  # cells of a_i


class RadarDistance:
    """For picks at (row, col) `points`, with this variance of `noise` beyond the nugget."""

    def __init__(
        self, points: np.ndarray, noise: np.ndarray, covariance: AnisotropicCovariance
    ) -> None:
        sill = sum(covariance.sills)
        lags = np.r_[0, np.geomspace(_NEGLIGIBLE, 20 * max(covariance.ranges), 200)]
        lost = (covariance.semivariance(lags) - covariance.nugget) / sill
        lag = np.interp(1 - np.sqrt(sill / (sill + noise)), lost, lags)
        self._raised = np.column_stack([points, np.where(lag > _NEGLIGIBLE, lag, 0)])
        self._noisy = KDTree(points[lag > _NEGLIGIBLE])

    @cached_property
    def _tree(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self._raised, balanced_tree=False)

    def at(self, targets: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Return d in cells, given the distance to the `nearest` pick of any kind."""
        if not len(self._noisy) or not len(targets):
            return nearest
        low, high = np.array([(axis.min(), axis.max()) for axis in targets.T]).T
        reach = np.hypot(*(high - low)) / 2 + 1.001 * nearest.max() + 0.001
        if self._noisy.query([(low + high) / 2], 1)[0].item() > reach:
            return nearest
        # `nearest` may be in single precision.
        further = self._noisy.query(targets, 1)[0][:, 0] <= 1.001 * nearest + 0.001
        distance = nearest.copy()
        if further.any():
            distance[further] = self._tree.query(np.pad(targets[further], ((0, 0), (0, 1))))[0]
        return distance
