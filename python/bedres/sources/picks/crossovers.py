"""Reports the differences in thickness where radar lines cross.

A line is a run of consecutive rows of a file, with no wide gap. A file whose rows are in another
order has none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.kernels.kdtree import KDTree
from bedres.region.region import Picks
from bedres.sources.notes import Notes

_WIDEST_GAP = 5.0  # usual steps of a file
_NEAREST = 6  # picks, among which the next on a line usually is
_SAMPLED = 200  # picks of a file that show its order
_SHORTEST_SEGMENT = 10.0  # m, which leaves out the jitter of positions
_LEAST_SINE = 0.3  # of the angle between two lines that cross
_PAIRED = 8  # nearest segments that each is tried against
_AT_ONCE = 2**17  # segments


class Crossovers(NamedTuple):
    """The (x, y) `places` where lines cross, and the later less the earlier thickness."""

    places: np.ndarray
    difference: np.ndarray


def report_crossovers(picks: Picks, files: np.ndarray, notes: Notes) -> None:
    """`files` holds each pick's, in order."""
    places, difference = crossovers(picks, files)
    if len(places):
        size = np.abs(difference)
        x, y = places[size.argmax()]
        notes.say(
            f"[[picks]] lines cross at {len(size):,} place(s), where they differ by a median of "
            f"{np.median(size):.1f} m, an RMS of {np.sqrt(np.mean(size**2)):.1f} m, and at most "
            f"{size.max():.1f} m (x {x:.0f}, y {y:.0f})"
        )


def crossovers(picks: Picks, files: np.ndarray) -> Crossovers:
    """Cut the lines into segments of one length, and intersect those that lie close together."""
    points = np.column_stack([picks.x, picks.y])
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    usual = _usual_steps(points, steps, files)
    joined = steps < _WIDEST_GAP * usual
    if not joined.any():
        return Crossovers(np.empty((0, 2)), np.empty(0))
    # A gap counts as a metre, so that every pick has a place of its own along the track.
    along = np.r_[0, np.cumsum(np.where(joined, steps, 1.0))]
    first, last = (along[np.flatnonzero(np.diff(np.r_[0, joined, 0]) == edge)] for edge in (1, -1))
    counts = np.ceil((last - first) / max(np.median(steps[joined]), _SHORTEST_SEGMENT)).astype(int)
    line = np.repeat(np.arange(len(first)), counts)
    length = (last - first)[line] / counts[line]
    start = first[line] + length * (np.arange(len(line)) - (np.cumsum(counts) - counts)[line])

    def place(distance: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(distance, along, axis) for axis in points.T])

    pairs, shares = _intersections(place(start), place(start + length))
    earlier, later = start[pairs] + shares * length[pairs]
    thickness = np.interp([earlier, later], along, picks.thickness)
    return Crossovers(place(earlier), thickness[1] - thickness[0])


def _usual_steps(points: np.ndarray, steps: np.ndarray, files: np.ndarray) -> np.ndarray:
    """Return, for each step, the median of its file. It is 0 in a file that follows no lines."""
    usual = np.zeros(len(steps))
    for rows in np.split(np.arange(len(files)), np.flatnonzero(files[1:] != files[:-1]) + 1):
        moves = rows[:-1][steps[rows[:-1]] > 0]
        if len(moves) > _NEAREST:
            sample = points[moves[:: 1 + len(moves) // _SAMPLED]]
            around = KDTree(points[moves]).query(sample, _NEAREST)[0][:, -1]
            if (step := np.median(steps[moves])) <= np.median(around):
                usual[rows[:-1]] = step
    return usual


def _intersections(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (2, crossing) segments that cross, and how far along each they do, from 0 to 1."""
    middle, span = (start + end) / 2, end - start
    tree, size, found = KDTree(middle), np.linalg.norm(span, axis=1), []
    for some in np.array_split(np.arange(len(middle)), 1 + len(middle) // _AT_ONCE):
        near = tree.query(middle[some], _PAIRED)[1]
        one, other = np.repeat(some, _PAIRED), near.ravel()
        apart = other > one + 1
        one, other = one[apart], other[apart]
        steep = np.abs(_cross(span[one], span[other])) > _LEAST_SINE * size[one] * size[other]
        found.append([one[steep], other[steep]])
    one, other = pairs = np.hstack(found)
    offset = start[other] - start[one]
    shares = np.array([_cross(offset, span[other]), _cross(offset, span[one])])
    # Rounded, so that lines which cross at the very end of a segment count once.
    shares = np.round(shares / _cross(span[one], span[other]), 6)
    inside = ((shares >= 0) & (shares < 1)).all(axis=0)
    return pairs[:, inside], shares[:, inside]


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]
