"""Each member's volume of grounded ice, and how the volumes are spread."""

from __future__ import annotations

import numpy as np

from bedres.output.bed_file import Attributes
from bedres.output.glacier_sums import ABOVE_FLOTATION, VOLUME, GlacierSums
from bedres.output.glacier_table import POINTS

TITLES = {"volume": "Volume", "volume_above_flotation": "Volume above flotation"}


def totals_of(sums: GlacierSums) -> np.ndarray:
    """Return, in km3 on the ground, the grounded ice and the part of it above flotation."""
    return sums.values[:, [VOLUME, ABOVE_FLOTATION]].sum(axis=0) / 1e9


def summary(volumes: np.ndarray) -> Attributes:
    """Return the 5, 50 and 95% points of (member, kind) volumes, under names that say so."""
    return {
        f"{name}_km3_p{point:02d}": float(np.percentile(values, point))
        for name, values in zip(TITLES, volumes.T, strict=True)
        for point in POINTS
        if np.isfinite(values).all()
    }


def describe(volumes: np.ndarray) -> str:
    """Return a table of the members' volumes, which ends with their points."""
    rows = [(str(number), values) for number, values in enumerate(volumes)]
    rows += [(f"{point}%", np.percentile(volumes, point, axis=0)) for point in POINTS]
    header = "Member" + "".join(f"{title + ' (km3)':>30}" for title in TITLES.values())
    lines = [f"{label:<6}" + "".join(f"{value:>30.7g}" for value in row) for label, row in rows]
    if np.isnan(volumes).any():
        lines.append("Flotation needs heights above sea level. Give the manifest a [geoid].")
    return "\n".join([header, *lines])
