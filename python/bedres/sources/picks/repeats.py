"""Notices a survey that was given twice."""

from __future__ import annotations

import numpy as np

from bedres.region.region import Picks
from bedres.runtime.workers import by_pieces
from bedres.sources.notes import Notes, listing

# Two copies of a sounding differ by rounding, in metres. The offset keeps round coordinates off the
# edges of the squares.
_SQUARE = 10.0  # m
_OFFSET = 3.71  # m
_THICKNESS = 3.0  # m
# Flight lines cross, so a few picks of any file lie on others.
_USUAL_SHARE = 0.2


def report_repeats(picks: Picks, files: np.ndarray, names: dict[int, str], notes: Notes) -> None:
    """Warn of files that largely repeat earlier picks. `files` holds each pick's, in order."""
    repeated = _exact_repeats(picks)
    if files[0] != files[-1]:
        repeated |= _in_earlier_file(picks, files)
    counts = np.bincount(files, weights=repeated).astype(int)
    suspects = np.flatnonzero(counts > np.maximum(_USUAL_SHARE * np.bincount(files), 2))
    if len(suspects):
        where = listing((names[int(number)] for number in suspects), 3)
        notes.warn(
            f"[[picks]] {counts[suspects].sum():,} picks in {where} repeat earlier ones, in place "
            "and thickness, and are kept. If a survey is given twice, remove one copy."
        )
    elif total := counts.sum():
        notes.say(f"[[picks]] {total:,} picks repeat earlier ones, and are kept")


def sharing_a_place(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the indices of all rows that lie just where another does, and of few others.

    Sorting by one number is far quicker than by two.
    """
    key = x + np.pi * y
    ordered = np.sort(key)
    shared = np.append(ordered[1:][np.diff(ordered) == 0], np.nan)
    return np.flatnonzero(
        by_pieces(lambda piece: shared[np.searchsorted(shared, key[piece])] == key[piece], len(key))
    )


def _exact_repeats(picks: Picks) -> np.ndarray:
    """Tell which rows equal an earlier one, but not the last: a radar may well stand still."""
    some = sharing_a_place(picks.x, picks.y)
    order = some[np.lexsort((picks.thickness[some], picks.y[some], picks.x[some]))]
    same = np.diff(order) > 1
    for column in (picks.x, picks.y, picks.thickness):
        same &= np.diff(column[order]) == 0
    repeated = np.zeros(len(picks), bool)
    repeated[order[1:]] = same
    return repeated


def _in_earlier_file(picks: Picks, files: np.ndarray) -> np.ndarray:
    """Tell which picks have a thickness that the first file to reach their square has there."""
    col, row = (((axis - _OFFSET) // _SQUARE).astype(np.int64) for axis in (picks.x, picks.y))
    _, firsts, squares = np.unique(row * 2**31 + col, return_index=True, return_inverse=True)
    earliest = files == files[firsts][squares]
    least, most = np.full(len(firsts), np.inf), np.full(len(firsts), -np.inf)
    np.minimum.at(least, squares[earliest], picks.thickness[earliest] - _THICKNESS)
    np.maximum.at(most, squares[earliest], picks.thickness[earliest] + _THICKNESS)
    return ~earliest & (picks.thickness >= least[squares]) & (picks.thickness <= most[squares])
