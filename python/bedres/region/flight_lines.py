"""Finds flight lines in the picks from their positions alone, since files may list them anyhow."""

from __future__ import annotations

import numpy as np

from bedres.kernels.kdtree import KDTree

# Lines are followed from this many cells, and from fewer in a large survey, where each walk is
# long. A long line is the likeliest to hold one of them.
_SEEDS = 300  # cells
_FEWER_SEEDS = 80  # cells
_LARGE_SURVEY = 200_000  # cells of picks
_CANDIDATES = 16  # picks for each step
_STRIDE = 4  # usual spacings of the picks, in a usual step
_LONGEST_STEP = 8  # usual spacings
_HALF_WIDTH = 0.75  # cells from a line, within which a cell is on it
_VEER = 0.3  # tangent by which a step may veer besides
# The cosine of the sharpest turn that a line makes from two steps to the next two.
_SHARPEST = 0.7
_FEWEST_CELLS = 5  # in a line
# A line that shares more than this of its cells with longer ones only repeats them.
_MOST_SHARED = 0.3


def longest_lines(points: np.ndarray, count: int = _SEEDS) -> list[np.ndarray]:
    """Return up to `count` lines, longest first, each as indices into `points` in order along it.

    `points` has one (row, col) a cell. A line goes straight on at a crossing, follows a gentle
    bend, and ends at a sharp turn or a wide gap. It runs west to east or north to south. Among
    hundreds of lines, those returned are the longest of a sample. Picks thinned to a scatter give
    transects.
    """
    if len(points) < _FEWEST_CELLS:
        return []
    tree = KDTree(points)
    walks = min(_SEEDS if len(points) < _LARGE_SURVEY else _FEWER_SEEDS, len(points))
    seeds = np.sort(np.random.default_rng(0).choice(len(points), walks, replace=False))
    distance, near = tree.query(points[seeds], _FEWEST_CELLS)
    spacing = max(float(np.percentile(distance[:, 1], 75)), 1.0)
    heading = _long_axes(points[near])
    ahead = _follow(points, tree, seeds, heading, spacing)
    behind = _follow(points, tree, seeds, -heading, spacing)
    joined = (np.concatenate([back[:0:-1], on]) for back, on in zip(behind, ahead, strict=True))
    lines = [_cells_along(points, tree, _between_corners(points, walk)) for walk in joined]
    lines = [line for line in lines if len(line) >= _FEWEST_CELLS]
    # Gaps do not count, or hopping across parallel lines would make a long one.
    lines.sort(key=lambda line: -np.minimum(_steps(points[line]), max(spacing, 1.5)).sum())
    chosen: list[np.ndarray] = []
    taken = np.zeros(len(points), bool)
    for line in lines:
        if len(chosen) < count and taken[line].mean() <= _MOST_SHARED:
            taken[line] = True
            span = points[line[-1]] - points[line[0]]
            chosen.append(line if span[np.abs(span).argmax()] > 0 else line[::-1])
    return chosen


def distance_along(points: np.ndarray) -> np.ndarray:
    """Return how far each of a line's (row, col) points is from its first, in cells.

    >>> distance_along(np.array([[0, 0], [3, 4], [3, 5]]))
    array([0., 5., 6.])
    """
    return np.concatenate([[0.0], np.cumsum(_steps(points))])


def _steps(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(points, axis=0), axis=1)


def _long_axes(groups: np.ndarray) -> np.ndarray:
    """Return the direction in which each group of points is most spread."""
    centred = groups - groups.mean(axis=1, keepdims=True)
    return np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)[1][:, :, -1]


def _follow(
    points: np.ndarray, tree: KDTree, seeds: np.ndarray, first_heading: np.ndarray, spacing: float
) -> list[np.ndarray]:
    """Step on from every seed at once. Return the points that each has stepped on."""
    stride = _STRIDE * spacing
    walking, tip, heading = np.arange(len(seeds)), seeds, first_heading
    visited = [seeds]
    while len(walking):
        near = tree.query(points[tip] + stride * heading, min(_CANDIDATES, len(points)))[1]
        offset = points[near] - points[tip, None]
        along = np.einsum("nkd,nd->nk", offset, heading)
        across = np.abs(offset[..., 0] * heading[:, 1:] - offset[..., 1] * heading[:, :1])
        fits = (along > 0.5) & (along <= _LONGEST_STEP * spacing)
        fits &= across <= _HALF_WIDTH + _VEER * along
        # Always gaining ground in the first heading, a walk cannot go round in a circle.
        fits &= np.einsum("nkd,nd->nk", offset, first_heading[walking]) > 0
        best = np.where(fits, across + 0.2 * np.abs(along - stride), np.inf).argmin(axis=1)
        on = np.flatnonzero(fits.any(axis=1))
        walking, tip = walking[on], near[on, best[on]]
        heading = 0.5 * stride * heading[on] + offset[on, best[on]]
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        visited.append(np.full(len(seeds), -1))
        visited[-1][walking] = tip
    return [walk[walk >= 0] for walk in np.transpose(visited)]


def _between_corners(points: np.ndarray, walk: np.ndarray) -> np.ndarray:
    """Return the longest part with no sharp turn. From a crossing, a walk may take both lines."""
    spans = points[walk[2:]] - points[walk[:-2]]
    spans /= np.linalg.norm(spans, axis=1, keepdims=True)
    corners = 2 + np.flatnonzero(np.sum(spans[:-2] * spans[2:], axis=1) < _SHARPEST)
    ends = np.concatenate([[0], corners, [len(walk) - 1]])
    longest = np.diff(ends).argmax()
    return walk[ends[longest] : ends[longest + 1] + 1]


def _cells_along(points: np.ndarray, tree: KDTree, walk: np.ndarray) -> np.ndarray:
    """Return the points that a walk stepped on or over, in its order."""
    reached = distance_along(points[walk])
    stations = np.union1d(reached, np.arange(0, reached[-1]))
    track = np.column_stack([np.interp(stations, reached, axis) for axis in points[walk].T])
    distance, near = tree.query(track, 1)
    passed = near[distance <= _HALF_WIDTH]
    return passed[np.sort(np.unique(passed, return_index=True)[1])]
