"""Where tiles lie on a grid, and the mean of those that overlap."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bedres import _core
from bedres.kernels.arguments import (
    as_array,
    as_pair,
    as_points,
    as_whole,
    zeros,
)


def schedule_tiles(
    shape: Sequence[int], core: int, stride: int, origin: Sequence[int] = (0, 0)
) -> NDArray[np.int64]:
    """Return (top, left, bottom, right) of as few square cores as cover the grid, row-major.

    Their corners lie at `origin` plus multiples of `stride`. They may overhang any edge.

    >>> schedule_tiles((3, 6), core=4, stride=3).tolist()
    [[0, 0, 4, 4], [0, 3, 4, 7]]
    """
    return _core.schedule_tiles(
        as_pair("shape", shape, least=0),
        as_whole("core", core, least=1),
        as_whole("stride", stride, least=1),
        as_pair("origin", origin),
    ).reshape(-1, 4)


class Stitcher:
    """The mean of overlapping tiles on a grid. Where all tiles agree, it is exactly their value."""

    def __init__(self, shape: Sequence[int]) -> None:
        size = as_pair("shape", shape, least=0)
        self._mean, self._count = zeros(size, np.float32), zeros(size, np.uint32)
        self._lock = threading.Lock()

    def add(self, tiles: ArrayLike, corners: ArrayLike) -> None:
        """Add (n, h, w) tiles at their (n, 2) top-left corners, skipping overhang and NaN."""
        cells = as_array("tiles", tiles, np.float32, ndim=3)
        places = as_points("corners", corners, np.int64)
        if len(places) != len(cells):
            raise ValueError(f"there are {len(places)} corners for {len(cells)} tiles")
        with self._lock:
            _core.stitch_add(cells, places, self._mean, self._count)

    def mean(self) -> NDArray[np.float32]:
        """Return the mean so far, NaN where nothing has landed."""
        mean = zeros(self._mean.shape, np.float32)
        with self._lock:
            _core.stitch_finish(self._mean, self._count, mean)
        return mean
