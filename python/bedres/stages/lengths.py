"""Sizes and counts in the method's unit of length."""

from __future__ import annotations

from math import ceil, expm1

import numpy as np

from bedres.kernels.kdtree import KDTree
from bedres.learning.training_picks import FEWEST_CELLS

# The side of the squares whose errors are taken as independent of each other.
SQUARE = 24  # lengths
# What varies from province to province is estimated at nodes this far apart.
PROVINCE = 80  # lengths
# So few soundings are learned by heart. Twice as many can train a CNN, or stand as a regime.
FEW_SOUNDINGS = 300.0
SAMPLES = 50_000  # cells that give a statistic
BLOCK = 1024  # cells a side that are read at once


def whole_cells(lengths: float, cells_a_length: float) -> int:
    """Return the side, in cells, of a square of so many `lengths`."""
    return max(round(lengths * cells_a_length), 1)


def ordinary_range(cells_a_length: float) -> float:
    """Return the range, in cells, of the ordinary kriging that the prior is compared with.

    With a shorter one, it would fall back to a mean in every wide gap.
    """
    return PROVINCE * cells_a_length


def sounding_shares(points: np.ndarray, cells_a_length: float) -> np.ndarray:
    """Return what each cell of picks counts for: 1 / the cells of picks within a length of track.

    Their sum is the effective count of soundings, which does not grow as the cells shrink.
    """
    distance, _ = KDTree(points).query(points, ceil(2 * cells_a_length) ** 2)
    return 1 / np.maximum(1 - distance / cells_a_length, 0).sum(axis=1)


def survey_weight(count: float) -> float:
    """Return how far a statistic of so many picks replaces its default: 1 - exp(-count / 10)."""
    return -expm1(-count / FEWEST_CELLS)
