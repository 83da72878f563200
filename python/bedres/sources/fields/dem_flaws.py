"""Mends the surface of the ice where a DEM has a cloud, a pit or a void."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from bedres.geometry import distance_to

# A blunder has sheer sides: a step between two cells of at least so many metres, and this slope.
_SHEER = 30.0  # m
_SHEER_SLOPE = 1.0
_ALL_ROUND = 0.9  # of the cells around a blunder lie close to one plane
_LARGEST_BLUNDER = 4e6  # m2
# Further than this from any known ice, a hole is not filled.
_FARTHEST_FILL = 1000.0  # m
# The error of a filled height, for each metre from the nearest known one.
_FILL_ERROR = 0.05

Box = tuple[slice, slice]


class Mended(NamedTuple):
    """The `surface`, where it had a `blunder` or a `void`, and the one-sigma `error` of what was
    filled in there, in metres.
    """

    surface: np.ndarray
    blunder: np.ndarray
    void: np.ndarray
    error: np.ndarray


def mended(surface: np.ndarray, ice: np.ndarray, spacing: float) -> Mended:
    """A hole that reaches the edge of the arrays may be where the DEM ends, and stays."""
    blunder = _blunders(surface, ice, spacing)
    holes, filled = np.isnan(surface) | blunder, surface.copy()
    error = np.zeros(surface.shape, np.float32)
    for box, hole in patches(holes, where=holes & ice):
        known = ice[box] & ~holes[box]
        if hole[[0, -1]].any() or hole[:, [0, -1]].any():
            continue
        # Rock beside the ice is steeper, and is drawn on only to fill rock.
        wanted = scipy.ndimage.binary_propagation(known, mask=known | (hole & ice[box])) & hole
        distance = spacing * distance_to(known)
        if wanted.any() and distance[wanted].max() <= _FARTHEST_FILL:
            filled[box][hole] = np.nan
            filled[box][wanted] = _interpolated(filled[box], wanted, known)
            rock = hole & ~wanted
            if rock.any():
                filled[box][rock] = _interpolated(filled[box], rock, np.isfinite(filled[box]))
            error[box][hole] = _FILL_ERROR * distance[hole]
    return Mended(filled, blunder & (error > 0), np.isnan(surface) & (error > 0), error)


def patches(
    cells: np.ndarray, where: np.ndarray, margin: int = 3, fewest: int = 1
) -> Iterator[tuple[Box, np.ndarray]]:
    """Yield each connected patch of `cells` that has at least the `fewest` cells `where` is True.

    It comes as a box with a `margin` around it, and its cells in that box.
    """
    if not where.any():
        return
    labels, _ = scipy.ndimage.label(cells)
    boxes = scipy.ndimage.find_objects(labels)
    for number in np.flatnonzero(np.bincount(labels[where & cells]) >= fewest):
        rows, cols = (slice(max(s.start - margin, 0), s.stop + margin) for s in boxes[number - 1])
        yield (rows, cols), labels[rows, cols] == number


def rim(patch: np.ndarray, cells: int = 1) -> np.ndarray:
    return scipy.ndimage.binary_dilation(patch, iterations=cells) & ~patch


def _blunders(surface: np.ndarray, ice: np.ndarray, spacing: float) -> np.ndarray:
    """Find patches of ice that stand above all around them on sheer sides, or below."""
    step, sheer = max(_SHEER, _SHEER_SLOPE * spacing), np.zeros(surface.shape, bool)
    down, across = (np.abs(np.diff(surface, axis=axis)) > step for axis in (0, 1))
    sheer[1:] |= down
    sheer[:-1] |= down
    sheer[:, 1:] |= across
    sheer[:, :-1] |= across
    found = np.zeros(surface.shape, bool)
    for box, sides in patches(sheer, where=sheer & ice, fewest=4):
        patch, heights = scipy.ndimage.binary_fill_holes(sides), surface[box]
        if patch.sum() * spacing**2 > _LARGEST_BLUNDER or ice[box][patch].mean() < 0.5:
            continue
        around = rim(patch) & np.isfinite(heights)
        inner = scipy.ndimage.binary_erosion(patch) & np.isfinite(heights)
        if not (around.any() and inner.any()):
            continue
        relief = heights - _plane(heights, around)
        excess = abs(np.median(relief[inner]))
        if excess > 2 * step and np.mean(np.abs(relief[around]) < excess / 3) >= _ALL_ROUND:
            found[box] |= patch
    return found


def _plane(heights: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the plane that fits the `known` heights best."""
    terms = np.dstack([np.ones(heights.shape), *np.indices(heights.shape)])
    return terms @ np.linalg.lstsq(terms[known], heights[known])[0]


def _interpolated(heights: np.ndarray, wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the `wanted` heights: a plane through the `known` ones around, and a departure from it
    that solves Laplace's equation. Each cell's is then the mean of its neighbours'.
    """
    plane = _plane(heights, known & rim(wanted, 2))
    used = wanted | known
    number = np.cumsum(used).reshape(used.shape) - 1
    down, across = used[1:] & used[:-1], used[:, 1:] & used[:, :-1]
    first = np.concatenate([number[:-1][down], number[:, :-1][across]])
    second = np.concatenate([number[1:][down], number[:, 1:][across]])
    links = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (used.sum(),) * 2)
    laplacian = scipy.sparse.csgraph.laplacian((links + links.T).tocsr()).tocsr()[wanted[used]]
    given = laplacian[:, known[used]] @ (heights - plane)[known]
    return plane[wanted] + scipy.sparse.linalg.spsolve(laplacian[:, wanted[used]].tocsc(), -given)
