"""Each member's volume of grounded ice, and how the volumes are spread."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bedres.constants import GROUNDED
from bedres.output.bed_file import Attributes
from bedres.output.glacier_sums import VOLUME, above_flotation
from bedres.output.glacier_table import POINTS

TITLES = {"volume": "Volume", "volume_above_flotation": "Volume above flotation"}


def block_volumes(layers: Mapping[str, np.ndarray], spacing: float) -> np.ndarray:
    """Return, in km3, the grounded ice in a block of a bed and the part of it above flotation.

    >>> block = {"thickness": [1000.0, 100], "bed": [-500.0, -400], "mask": [GROUNDED] * 2}
    >>> block_volumes({name: np.array(values) for name, values in block.items()}, 1000).round(3)
    array([1.1  , 0.442])
    """
    ice = (layers["mask"] == GROUNDED) & np.isfinite(layers["thickness"])
    thickness = layers["thickness"][ice]
    above = above_flotation(thickness, layers["bed"][ice])
    return np.array([thickness.sum(dtype=float), above.sum(dtype=float)]) * spacing**2 / 1e9


def summary(volumes: np.ndarray) -> Attributes:
    """Return the 5, 50 and 95% points of (member, kind) volumes, under names that say so."""
    return {
        f"{name}_km3_p{point:02d}": float(np.percentile(values, point))
        for name, values in zip(TITLES, volumes.T, strict=True)
        for point in POINTS
    }


def true_summary(sums: np.ndarray) -> Attributes:
    """Return the points of the total volume on the ground, from each member's `GlacierSums`."""
    totals = sums[..., VOLUME].sum(axis=1) / 1e9
    return {
        f"true_volume_km3_p{point:02d}": float(np.percentile(totals, point)) for point in POINTS
    }


def describe(volumes: np.ndarray) -> str:
    """Return a table of the members' volumes, which ends with their points."""
    rows = [(str(number), values) for number, values in enumerate(volumes)]
    rows += [(f"{point}%", np.percentile(volumes, point, axis=0)) for point in POINTS]
    header = "Member" + "".join(f"{title + ' (km3)':>30}" for title in TITLES.values())
    lines = [f"{label:<6}" + "".join(f"{value:>30.7g}" for value in row) for label, row in rows]
    return "\n".join([header, *lines])
