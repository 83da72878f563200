"""The nearest points to each of many targets."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bedres import _core
from bedres.kernels.arguments import (
    as_points,
    as_whole,
    zeros,
)


class KDTree:
    """A KD-tree over a copy of (n, 2) finite points."""

    def __init__(self, points: ArrayLike) -> None:
        self._tree = _core.KDTree(as_points("points", points))

    def __len__(self) -> int:
        return len(self._tree)

    def query(self, targets: ArrayLike, k: int) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Return the (m, k) distances and indices of the points nearest to (m, 2) targets.

        They are sorted, ties by lowest index, and padded with inf and -1 if points run out.
        Queries are fastest when each target is near the one before it.

        >>> KDTree([[3, 4], [0, 1]]).query([[0, 0]], k=3)
        (array([[ 1.,  5., inf]]), array([[ 1,  0, -1]]))
        """
        places = as_points("targets", targets)
        size = len(places), as_whole("k", k, least=1)
        distance, index = zeros(size, np.float64), zeros(size, np.int64)
        self._tree.query(places, distance, index)
        return distance, index
