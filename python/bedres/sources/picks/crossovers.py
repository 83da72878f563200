"""Reports the differences in thickness where radar lines cross.

A line is a run of consecutive rows of a file, with no wide gap. In a file whose rows are in another
order, the longest lines are traced from the positions alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.grids.tiling import square_keys
from bedres.kernels.kdtree import KDTree
from bedres.region.flight_lines import longest_lines
from bedres.region.region import Picks
from bedres.runtime.workers import by_pieces
from bedres.sources.notes import Notes

_WIDEST_GAP = 5.0  # usual steps of a file
_NEAREST = 6  # picks, among which the next on a line usually is
_SAMPLED = 200  # picks of a file that show its order
_SHORTEST_SEGMENT = 10.0  # m, which leaves out the jitter of positions
_LEAST_SINE = 0.3  # of the angle between two lines that cross
_PAIRED = 8  # nearest segments that each is tried against
_MEETING = 1.0  # spacings of the points, within which two traced lines meet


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
    points = np.column_stack([picks.x, picks.y])
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    usual, in_order = _usual_steps(points, steps, files)
    traced, thickness, joined = _traced(points[~in_order], picks.thickness[~in_order])
    return _of_lines(
        np.vstack([points, traced]),
        np.concatenate([picks.thickness, thickness]),
        np.concatenate([steps < _WIDEST_GAP * usual, joined]),
    )


def _traced(points: np.ndarray, thickness: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return points along lines, their thickness, and whether each is joined to the one before.

    A point where two lines meet may belong to either, so it is left out of both.
    """
    if len(points) < _NEAREST:
        return np.empty((0, 2)), np.empty(0), np.empty(0, bool)
    sample = points[:: 1 + len(points) // _SAMPLED]
    side = max(np.median(KDTree(points).query(sample, 2)[0][:, 1]), _SHORTEST_SEGMENT)
    square = np.unique(square_keys((points // side).astype(np.int64)), return_inverse=True)[1]
    x, y, mean = (np.bincount(square, one) / np.bincount(square) for one in (*points.T, thickness))
    points = np.column_stack([x, y])
    lines = longest_lines(points / side)
    index = np.concatenate([np.empty(0, int), *lines])
    number = np.repeat(np.arange(len(lines)), [len(line) for line in lines])
    distance, near = KDTree(points[index]).query(points[index], min(_PAIRED, max(len(index), 1)))
    alone = ~np.any((distance < _MEETING * side) & (number[near] != number[:, None]), axis=1)
    return points[index[alone]], mean[index[alone]], np.diff(number[alone], prepend=-1) == 0


def _of_lines(points: np.ndarray, thickness: np.ndarray, joined: np.ndarray) -> Crossovers:
    """Cut the lines into segments of one length, and intersect those that lie close together."""
    if not joined.any():
        return Crossovers(np.empty((0, 2)), np.empty(0))
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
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
    both = np.interp([earlier, later], along, thickness)
    return Crossovers(place(earlier), both[1] - both[0])


def _usual_steps(
    points: np.ndarray, steps: np.ndarray, files: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each step, the median of its file, and for each pick whether its file follows
    lines. The first is 0 in one that does not.
    """
    usual, in_order = np.zeros(len(steps)), np.zeros(len(files), bool)
    for rows in np.split(np.arange(len(files)), np.flatnonzero(files[1:] != files[:-1]) + 1):
        moves = rows[:-1][steps[rows[:-1]] > 0]
        if len(moves) > _NEAREST:
            sample = points[moves[:: 1 + len(moves) // _SAMPLED]]
            around = KDTree(points[moves]).query(sample, _NEAREST)[0][:, -1]
            if (step := np.median(steps[moves])) <= np.median(around):
                usual[rows[:-1]], in_order[rows] = step, True
    return usual, in_order


def _intersections(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (2, crossing) segments that cross, and how far along each they do, from 0 to 1."""
    middle, span = (start + end) / 2, end - start
    tree, size = KDTree(middle), np.linalg.norm(span, axis=1)

    def candidates(piece: slice) -> np.ndarray:
        some = np.arange(*piece.indices(len(middle)))
        one, other = np.repeat(some, _PAIRED), tree.query(middle[piece], _PAIRED)[1].ravel()
        apart = other > one + 1
        one, other = one[apart], other[apart]
        steep = np.abs(_cross(span[one], span[other])) > _LEAST_SINE * size[one] * size[other]
        return np.column_stack([one[steep], other[steep]])

    one, other = pairs = by_pieces(candidates, len(middle)).T
    offset = start[other] - start[one]
    shares = np.array([_cross(offset, span[other]), _cross(offset, span[one])])
    # Rounded, so that lines which cross at the very end of a segment count once.
    shares = np.round(shares / _cross(span[one], span[other]), 6)
    inside = ((shares >= 0) & (shares < 1)).all(axis=0)
    return pairs[:, inside], shares[:, inside]


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]
