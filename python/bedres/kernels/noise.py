"""Random fields whose values are fixed to the map."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bedres import _core
from bedres.kernels.arguments import (
    as_array,
    as_points,
    zeros,
)


def random_fields(
    points: ArrayLike, frames: ArrayLike, levels: ArrayLike, keys: ArrayLike
) -> NDArray[np.float32]:
    """Return (point, key) values of random fields, one field for each 32-bit key.

    Each row of `levels` is a radius, a spacing and a sigma. Noise on a lattice of that spacing is
    averaged with weights (1 - (d / radius)^2)^2, and scaled to that sigma. A point's (2, 2) frame
    multiplies offsets before d is taken. No value depends on the other points or keys.
    """
    places, members = as_points("points", points), as_array("keys", keys, np.uint32, ndim=1)
    values = zeros((len(places), len(members)), np.float32)
    _core.random_fields(
        places,
        as_array("frames", frames, np.float64, ndim=3),
        as_array("levels", levels, np.float64).reshape(-1, 3).tolist(),
        members,
        values,
    )
    return values
