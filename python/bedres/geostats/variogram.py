"""A robust empirical variogram, and an exponential model fitted to it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy

from bedres.kernels.kdtree import KDTree
from bedres.kernels.kriging import krige

# Lags and ranges are in cells.
_LAG_EDGES = np.concatenate([[0], np.geomspace(1.2, 96, 14)])
_LENGTHS = np.geomspace(1, 64, 13)
_ANCHORS = 4000  # points that are sampled
_PARTNERS = 48  # neighbours of each, at each thinning
_FEWEST_PAIRS = 20  # in a bin of lags
# Radar is never exact, and a cell is wider than its footprint.
_LEAST_NUGGET = 0.02  # share of the sill


@dataclass(frozen=True)
class Variogram:
    """gamma(d) = nugget + sum of sill (1 - exp(-d / range)), with d in cells."""

    nugget: float
    sills: tuple[float, ...]
    ranges: tuple[float, ...]

    @property
    def sill(self) -> float:
        return sum(self.sills)

    @classmethod
    def fit(cls, points: np.ndarray, values: np.ndarray, structures: int = 2) -> Variogram:
        """Fit by weighted least squares, relative to each lag's own semivariance."""
        lag, gamma, pairs = empirical(points, values)
        if len(lag) < 3 or not gamma.any():
            return cls(max(float(np.mean(values**2)), 1e-6), (0.0,), (1.0,))
        # Pairs share their points, so a lag with thousands is not much surer than one with fewer.
        weight = np.sqrt(np.minimum(pairs, 1000)) / np.maximum(gamma, 0.1 * gamma.max())
        fits = []
        # A range that the lags do not span cannot be told from a trend.
        for lengths in combinations(_LENGTHS[: max(3, sum(lag[-1] / 2 >= _LENGTHS))], structures):
            design = np.column_stack(
                [np.ones_like(lag), *(-np.expm1(-lag / one) for one in lengths)]
            )
            parts, misfit = scipy.optimize.nnls(design * weight[:, None], gamma * weight)
            fits.append((misfit, parts.tolist(), [float(one) for one in lengths]))
        _, (nugget, *sills), best = min(fits)
        return cls(max(nugget, _LEAST_NUGGET * sum(sills)), tuple(sills), tuple(best))

    def krige(
        self,
        tree: KDTree,
        values: np.ndarray,
        targets: np.ndarray,
        neighbours: int,
        *,
        ordinary: bool = False,
        taper: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate and its variance, which leaves out the nugget."""
        # Picks that are pure noise leave ordinary kriging its local mean, which needs some sill.
        sills = (_LEAST_NUGGET * self.nugget,) if ordinary and not self.sill else self.sills
        return krige(
            tree,
            values,
            targets,
            sill=sills,
            length=self.ranges,
            nugget=self.nugget,
            k=neighbours,
            ordinary=ordinary,
            taper=taper,
        )


def empirical(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean lag, the robust semivariance and the number of pairs N of each bin of lags.

        gamma = mean(sqrt|z_i - z_j|)^4 / (2 (0.457 + 0.494 / N))      (Cressie and Hawkins 1980)

    A sample of points is paired with its nearest neighbours among all points, then among ever
    thinner samples of them, so that long lags are seen at a cost that does not grow with the data.
    """
    order = np.random.default_rng(0).permutation(len(points))
    anchors, lags, roots = order[:_ANCHORS], [], []
    partners = order[::-1]
    for _ in range(5):
        distance, index = KDTree(points[partners]).query(points[anchors], _PARTNERS)
        real = (index >= 0) & (partners[index] != anchors[:, None])
        lags.append(distance[real])
        roots.append(np.sqrt(np.abs(values[partners[index]] - values[anchors, None]))[real])
        if len(partners) <= _PARTNERS:
            break
        partners = partners[: max(len(partners) // 5, _PARTNERS)]
    lag, root = np.concatenate(lags), np.concatenate(roots)
    bins = np.searchsorted(_LAG_EDGES, lag, side="right") - 1
    pairs, lag_sum, root_sum = (
        np.bincount(bins, weights, len(_LAG_EDGES))[:-1] for weights in (None, lag, root)
    )
    kept = pairs >= _FEWEST_PAIRS
    pairs = pairs[kept]
    gamma = 0.5 * (root_sum[kept] / pairs) ** 4 / (0.457 + 0.494 / pairs)
    return lag_sum[kept] / pairs, gamma, pairs
