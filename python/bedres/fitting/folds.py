"""Deals squares of picks into folds, which leave gaps as wide as the real ones.

The squares are laid out from the picks themselves, so it does not matter where on a map they lie.
"""

from __future__ import annotations

import numpy as np

from bedres.geostats.kriging import Neighbours, PickTree
from bedres.grids.grid import Grid
from bedres.grids.tiling import square_keys
from bedres.stages.lengths import PROVINCE, SQUARE, whole_cells

_STREAM = 7  # of random numbers, among those that one seed starts
# The sides of the squares in further draws, as shares of the folds' own.
_REDRAWN_SIDES = (1, 0.5, 1, 0.5, 1)
_MOST_REDRAWN = 15_000  # hidden picks in all of those


def _numbered_squares(points: np.ndarray, side: int, shift: np.ndarray) -> np.ndarray:
    """Return the number of each point's square. The points' centre lies a `shift` of sides into
    one.
    """
    found = np.floor((points - points.mean(axis=0)) / side + shift + 1e-6).astype(np.int64)
    return np.unique(square_keys(found), return_inverse=True)[1]


def wide_folds(
    points: np.ndarray, distance: np.ndarray, folds: int, cells_a_length: float, seed: int
) -> tuple[np.ndarray, int]:
    """Return folds of about equal size, and the side of their squares.

    A square is as wide as it must be to leave its picks as far from other radar as most of the ice
    is, given as a sample of `distance`. It is narrower only if a fold would be nearly empty.
    """
    side = whole_cells(
        np.clip(2.5 * np.percentile(distance, 85) / cells_a_length, SQUARE, 3 * PROVINCE),
        cells_a_length,
    )
    while True:
        fold = _dealt(points, side, folds, np.random.default_rng([seed + _STREAM, side]))
        held = np.bincount(fold, minlength=folds)
        if side == 1 or (held.min() > held.mean() / 3 and held.max() < 1.8 * held.mean()):
            return fold, side
        side = side * 7 // 8


def _dealt(points: np.ndarray, side: int, folds: int, random: np.random.Generator) -> np.ndarray:
    """Each square in turn, the fuller ones first, goes to the fold that has fewest."""
    square = _numbered_squares(points, side, random.random(2))
    counts = np.bincount(square)
    owner, held = np.zeros(len(counts), int), np.zeros(folds, int)
    for number in np.argsort(-counts * random.uniform(0.7, 1.3, len(counts))):
        owner[number] = held.argmin()
        held[owner[number]] += counts[number]
    return owner[square]


def redrawn(
    grid: Grid, points: np.ndarray, held: np.ndarray, side: int, count: int, seed: int
) -> list[Neighbours]:
    """Hide the `held` picks in other squares, and return their `count` neighbours in each draw.

    A small survey has few squares, and what one draw of them hides decides its errors. A large one
    gets fewer of these draws, or none.
    """
    draws = []
    for number, share in enumerate(_REDRAWN_SIDES[: _MOST_REDRAWN // len(held)]):
        random = np.random.default_rng([seed, side, number + 1])
        fold = _dealt(points, max(round(share * side), 1), 5, random)
        if not fold.any():
            continue
        parts = [
            PickTree(points, grid, fold != one).query(points[held[fold[held] == one]], count)
            for one in np.unique(fold[held])
        ]
        back = np.argsort(np.argsort(fold[held], kind="stable"))
        draws.append(Neighbours(*(np.concatenate(part)[back] for part in zip(*parts, strict=True))))
    return draws
