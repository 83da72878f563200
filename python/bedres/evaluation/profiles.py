"""The flight lines along which a report draws the bed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bedres.region.flight_lines import distance_along, longest_lines
from bedres.region.picks import LocatedPicks

_SHOWN = 4  # flight lines
_CONSIDERED = 30  # flight lines
_FEWEST_WITHHELD = 3  # cells of picks


@dataclass(frozen=True)
class Profile:
    """Maps are read at the (row, col) `stations`, which are `along` cells from the line's start.

    The radar's `bed` is known `radar_along` cells from it. Each of those picks is `withheld`,
    `seen` in training, or neither if it lies in a buffer.
    """

    stations: np.ndarray
    along: np.ndarray
    radar_along: np.ndarray
    bed: np.ndarray
    withheld: np.ndarray
    seen: np.ndarray


def choose_profiles(cells: LocatedPicks, seen: np.ndarray, withheld: np.ndarray) -> list[Profile]:
    """Of the longest lines, return those with the most withheld radar.

    `seen` and `withheld` are masks over the `cells`.
    """
    lines = sorted(longest_lines(cells.points, _CONSIDERED), key=lambda line: -withheld[line].sum())
    profiles = []
    for line in lines[:_SHOWN]:
        if withheld[line].sum() >= _FEWEST_WITHHELD:
            points = np.column_stack([cells.rows[line], cells.cols[line]])
            reached = distance_along(points)
            along = np.union1d(reached, np.arange(0, reached[-1]))
            stations = np.column_stack([np.interp(along, reached, axis) for axis in points.T])
            profiles.append(
                Profile(stations, along, reached, cells.bed[line], withheld[line], seen[line])
            )
    return profiles
