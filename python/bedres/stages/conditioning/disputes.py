"""Changes the map where picks show more relief, or more error, than the covariance allows.

A believed pick that the others missed by m, or z sigmas, is a *surprise*. Two picks of one cell
that differ by more than a slope of 45 degrees explains, by m, are a *contradiction*. Each adds the
variance t^2 exp(-(d / L)^2) at a distance d:

    surprise:         t^2 = m^2 (1 - 9 / z^2),      L = the covariance's short range
    contradiction:    t^2 = (m / 2)^2 - 4 s^2,      L = 2 cells

s is the error that a pick was expected to have. All are in metres.

Kriging meets a run of surprises, but smooths away much of one that stands alone. So the map is
drawn to that pick, whose stated error is e, by the share t^2 / (t^2 + e^2) exp(-(d / 4 cells)^2).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, pi

import numpy as np

from bedres.grids.grid import Grid, Window
from bedres.kernels.filters import blur
from bedres.kernels.kdtree import KDTree
from bedres.learning.features import magnitude
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks
from bedres.runtime.workers import pieces, side_by_side

_USUAL_SIGMAS = 3.0  # by which a pick may be missed, and be no surprise
_STEEPEST = 1.0  # m of thickness a metre, between two picks that agree
_CONTRADICTION_WIDTH = 2.0  # cells
_ALONE = 12.0  # cells from all picks but one


@dataclass(frozen=True)
class Disputes:
    """Some `cells` of picks, the `variance` t^2 that each adds, and its `width` L in cells."""

    cells: LocatedPicks
    variance: np.ndarray
    width: float

    def over(self, window: Window) -> np.ndarray:
        """Return the added variance. Where several disputes overlap, it is their mean."""
        return self._spread(window, self.variance)[0]

    def pull(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the thickness that the map is drawn to, and by what share."""
        share = self.variance / (self.variance + np.square(self.cells.error) + 1e-9)
        total, pull = self._spread(window, share * self.cells.thickness, share)
        return total / np.maximum(pull, 1e-9), np.minimum(pull, 1)

    def alone(self, among: LocatedPicks) -> Disputes:
        """Return those that stand alone or in a pair, `among` all the cells of picks."""
        lone = np.zeros(len(self.cells), bool)
        if len(self.cells):
            lone = KDTree(among.points).query(self.cells.points, 3)[0][:, 2] > _ALONE
        return Disputes(self.cells[lone], self.variance[lone], _ALONE / 3)

    def _spread(self, window: Window, *series: np.ndarray) -> np.ndarray:
        sigma = self.width / 2**0.5
        radius = ceil(4 * sigma)
        wide = window.grow(radius)
        here = self.cells.inside(wide)
        if not len(here):
            return np.zeros((len(series), *window.shape), np.float32)
        rows, cols = np.divmod(self.cells.cell[here], self.cells.width)
        peaks = np.zeros((1 + len(series), *wide.shape), np.float32)
        values = [np.ones(len(here)), *(one[here] for one in series)]
        peaks[:, rows - wide.top, cols - wide.left] = values
        sums = 2 * pi * sigma**2 * blur(list(peaks), sigma, radius)[:, *window.within(wide)]
        return sums[1:] / np.maximum(sums[0], 1)


def surprises(
    cells: LocatedPicks, expected: np.ndarray, sigmas: np.ndarray, width: float
) -> Disputes:
    """At these `cells` the other picks `expected` a thickness, and missed by so many `sigmas`."""
    unusual = 1 - np.square(_USUAL_SIGMAS / np.maximum(sigmas, _USUAL_SIGMAS))
    return Disputes(cells, unusual * np.square(cells.thickness - expected), width)


def contradictions(
    grid: Grid, picks_in: Callable[[np.ndarray], Picks], cells: LocatedPicks, sigma: np.ndarray
) -> Disputes:
    """Find them among the `picks_in` the `cells`, where each pick should err by `sigma`."""
    variance = np.zeros(len(cells))

    def compare(piece: slice) -> None:
        own = cells.cell[piece]
        placed = LocatedPicks.placed(grid, picks_in(own))
        cell, difference = _greatest_differences(placed, grid.spacing)
        variance[piece][np.searchsorted(own, cell)] = np.square(difference / 2)

    side_by_side(compare, pieces(len(cells)) if len(cells) else [])
    variance -= 4 * np.square(sigma)
    return Disputes(cells[variance > 0], variance[variance > 0], _CONTRADICTION_WIDTH)


def _greatest_differences(picks: LocatedPicks, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell, and m between its thickest or thinnest pick and any other of its picks."""
    is_first = np.diff(picks.cell, prepend=-1) > 0
    starts, number = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    greatest = np.zeros(len(starts))
    for extreme in (np.minimum, np.maximum):
        tied = np.flatnonzero(picks.thickness == extreme.reduceat(picks.thickness, starts)[number])
        # Of equal picks the northernmost stands, so that the order of a file does not matter.
        for place in (picks.rows, picks.cols):
            first = np.flatnonzero(np.diff(number[tied], prepend=-1))
            tied = tied[place[tied] == np.minimum.reduceat(place[tied], first)[number[tied]]]
        other = tied[np.diff(number[tied], prepend=-1) > 0][number]
        apart = spacing * magnitude(picks.rows - picks.rows[other], picks.cols - picks.cols[other])
        excess = np.abs(picks.thickness - picks.thickness[other]) - _STEEPEST * apart
        greatest = np.maximum(greatest, np.maximum.reduceat(excess, starts))
    return picks.cell[starts], greatest
