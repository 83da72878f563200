"""Kriging that reaches across the gaps between flight lines, and further along the flow.

The nearest picks to a point all lie on the nearest line, and say nothing of the far side of a gap.
So picks are dealt into three levels, ever more thinly spread, and each level gives its own nearest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bedres.grids.grid import Grid
from bedres.grids.tiling import groups, map_origin, square_keys, squares
from bedres.kernels.kdtree import KDTree
from bedres.kernels.kriging import KrigingSystem, Level, krige_levels, kriging_weights, with_stretch
from bedres.runtime.workers import by_pieces, pieces, side_by_side

# A pick rises a level if it is the nearest to the middle of its square of this many cells.
_LEVEL_SIDES = (3, 9)
_BAND = 16  # rows of the widest squares, in one job
_LEVELS = len(_LEVEL_SIDES) + 1

_ORDINARY_LENGTH = 50.0  # cells: the exponential range of ordinary kriging, unless one is given
_ORDINARY_NUGGET = 0.01  # share of the sill
_UNKNOWN_MEAN_SILL = 1e4  # sills: a constant so uncertain is an unknown mean
_UNKNOWN_MEAN_LENGTH = 1e12  # cells


class Neighbours(NamedTuple):
    """For each target: the `picks` that are its neighbours, with -1 for none; the `fade` of each,
    which is noise, as a share of the sill, that grows as it leaves the neighbourhood; and the
    `distance` to the nearest.
    """

    picks: np.ndarray
    fade: np.ndarray
    distance: np.ndarray


def levels(points: np.ndarray, grid: Grid) -> np.ndarray:
    """Return each point's level. The squares are fixed to the map, not to the grid's corner."""
    level, widest = np.zeros(len(points), np.int8), _LEVEL_SIDES[-1]
    if len(pieces(len(points))) == 1:
        return _levels(points, grid)
    # No square crosses from one band of rows to the next.
    band = by_pieces(lambda piece: squares(grid, points[piece], widest)[:, 0] // _BAND, len(points))

    def fill(here: np.ndarray) -> None:
        level[here] = _levels(points[here], grid)

    side_by_side(fill, groups(band - band.min()))
    return level


def _levels(points: np.ndarray, grid: Grid) -> np.ndarray:
    placed = [axis + origin + 0.5 for axis, origin in zip(points.T, map_origin(grid), strict=True)]
    level = np.zeros(len(points), np.int8)
    for number, side in enumerate(_LEVEL_SIDES):
        index = np.flatnonzero(level == number)
        own = np.array([axis[index] for axis in placed])
        square = np.floor(own / side)
        off_centre = np.square(own - (square + 0.5) * side).sum(axis=0)
        # Of equally central points, the first wins.
        rank = np.rint(off_centre * 1e6).astype(np.int64) << 32 | index
        key = square_keys(square.T.astype(np.int64))
        order = np.argsort(key)
        starts = np.flatnonzero(np.diff(key[order], prepend=key[order[:1]] - 1))
        level[np.minimum.reduceat(rank[order], starts) & (2**32 - 1)] = number + 1
    return level


class PickTree:
    """Finds neighbours among the (row, col) `points`, or among those of them that are `visible`."""

    def __init__(self, points: np.ndarray, grid: Grid, visible: np.ndarray | None = None) -> None:
        chosen = np.arange(len(points)) if visible is None else np.flatnonzero(visible)
        level = levels(points[chosen], grid)
        members = [chosen[level == number] for number in range(_LEVELS)]
        self._points = points
        self._levels = [Level(KDTree(points[own]), own) for own in members]

    def query(self, targets: np.ndarray, count: int) -> Neighbours:
        """Return `count` neighbours, of which the thinner levels give the larger shares."""
        indices, fades = [], []
        nearest = np.full(len(targets), np.inf)
        for (tree, own), share in zip(self._levels, _shares(count), strict=True):
            distance, index = tree.query(targets, share + 1)
            indices.append(_at(own, index[:, :-1], missing=-1))
            fades.append(_fade(distance))
            nearest = np.minimum(nearest, distance[:, 0])
        return Neighbours(np.hstack(indices), np.hstack(fades), nearest)

    def krige(
        self, fields: Sequence[KrigingSystem], targets: np.ndarray, flow: np.ndarray, count: int
    ) -> np.ndarray:
        """Return the layers of `krige_levels`, from the neighbours that `query` would give."""
        return krige_levels(self._points, self._levels, _shares(count), fields, targets, flow)


def _shares(count: int) -> list[int]:
    return [max((count + number) // _LEVELS, 1) for number in range(_LEVELS)]


def _fade(distance: np.ndarray) -> np.ndarray:
    """Return noise, in sills, that is infinite at the last of these sorted distances d.

        fade = (max(0, d^2 - q) / (d_last^2 - d^2))^2 / 4,      q = (3 d_first^2 + d_last^2) / 4

    So a neighbour has no weight as it leaves the neighbourhood, and no map has a step.
    """
    square = np.square(np.minimum(distance, 1e9))
    first, inner, rim = square[:, :1], square[:, :-1], square[:, -1:]
    excess = np.maximum(inner - (first + (rim - first) / 4), 0)
    return np.square(excess / (rim - inner + 1e-6 * rim + 1e-9)) / 4


class Weights(NamedTuple):
    """Kriging weights, and the variance that a new pick would have about the estimate."""

    picks: np.ndarray
    weight: np.ndarray
    variance: np.ndarray

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Krige values that are given at every point."""
        return np.einsum("ij,ij->i", self.weight, _at(values, self.picks))


def _at(values: np.ndarray, picks: np.ndarray, missing: int = 0) -> np.ndarray:
    """Return the values at the picks. The index of a missing pick is -1."""
    if picks.min(initial=0) >= 0:
        return values[picks]
    if not len(values):
        return np.full(picks.shape, missing, values.dtype)
    return np.where(picks < 0, missing, values[picks])


@dataclass(frozen=True)
class AnisotropicCovariance:
    """A nugget and two nested exponential structures, with geometric anisotropy along the flow.

        C(d) = sum of sill exp(-d / range),      d^2 = (along / stretch)^2 + (across stretch)^2

    Ranges are in cells. See Chiles and Delfiner (2012), Geostatistics, chapter 2.
    """

    nugget: float
    sills: tuple[float, float]
    ranges: tuple[float, float]
    stretch: float

    @property
    def total(self) -> float:
        return self.nugget + sum(self.sills)

    def semivariance(self, lags: np.ndarray) -> np.ndarray:
        """Return gamma(d) = nugget + sum of sill (1 - exp(-d / range))."""
        structures = zip(self.sills, self.ranges, strict=True)
        short, long = (sill * -np.expm1(-lags / length) for sill, length in structures)
        return self.nugget + (short + long)

    def own_noise(self, noise: np.ndarray, near: Neighbours) -> np.ndarray:
        """Return each neighbour's noise variance, given each point's `noise` beyond the nugget."""
        return self.nugget + self.total * near.fade + _at(noise, near.picks)

    def weights(
        self,
        points: np.ndarray,
        noise: np.ndarray,
        targets: np.ndarray,
        flow: np.ndarray,
        near: Neighbours,
    ) -> Weights:
        """Simple kriging: w = C^-1 c, and variance = sill + nugget - c' w.

        `noise` is each point's variance beyond the nugget, and `flow` each target's (row, col)
        direction of flow, of length 1 or, where there is none, less. A third column is a factor on
        the stretch.
        """
        flow = with_stretch(flow)
        along = flow[:, :2, None] * flow[:, None, :2]
        stretch = self.stretch * flow[:, 2, None, None].astype(float)
        frames = stretch * np.eye(2) + (1 / stretch - stretch) * along
        weight, variance = kriging_weights(
            points,
            targets,
            near.picks,
            noise=self.own_noise(noise, near),
            frames=frames,
            sill=self.sills,
            length=self.ranges,
        )
        return Weights(near.picks, weight, variance + self.nugget)

    def field(self, values: np.ndarray, noise: np.ndarray) -> KrigingSystem:
        """Return what `PickTree.krige` needs to krige one or more series as `weights` would."""
        return KrigingSystem(
            values=np.array(values, np.float32, order="C", ndmin=2),
            noise=noise.astype(np.float32),
            sills=self.sills,
            lengths=self.ranges,
            stretch=self.stretch,
            nugget=self.nugget,
            fade_scale=self.total,
            mean_variance=0.0,
        )


def ordinary_weights(
    points: np.ndarray, targets: np.ndarray, near: Neighbours, length: float = _ORDINARY_LENGTH
) -> Weights:
    """Ordinary kriging, as a compilation of radar does it: isotropic, about a local mean."""
    weight, variance = kriging_weights(
        points,
        targets,
        near.picks,
        noise=_ORDINARY_NUGGET + near.fade,
        frames=np.broadcast_to(np.eye(2), (len(targets), 2, 2)),
        sill=(1.0, _UNKNOWN_MEAN_SILL),
        length=(length, _UNKNOWN_MEAN_LENGTH),
    )
    return Weights(near.picks, weight, variance + _ORDINARY_NUGGET)


def ordinary_system(
    series: Sequence[np.ndarray], noise: np.ndarray | float = 0.0, length: float = _ORDINARY_LENGTH
) -> KrigingSystem:
    """Return what `PickTree.krige` needs to krige each series as `ordinary_weights` would.

    Each pick may have `noise` of its own, in sills.
    """
    return KrigingSystem(
        values=np.array(series, np.float32),
        noise=np.full(len(series[0]), noise, np.float32),
        sills=[1.0],
        lengths=[length],
        stretch=1.0,
        nugget=_ORDINARY_NUGGET,
        fade_scale=1.0,
        mean_variance=_UNKNOWN_MEAN_SILL,
    )


def block_folds(
    grid: Grid, points: np.ndarray, side: int, count: int, most: int = 200_000
) -> list[tuple[np.ndarray, Neighbours]]:
    """Spatial block cross-validation: return hidden points and their neighbours among the rest.

    Each square is hidden once. Of more than `most` points, an even sample is hidden.
    """
    row, col = squares(grid, points, side).T
    colour = 2 * (row % 2) + col % 2

    def fold(hidden: np.ndarray) -> tuple[np.ndarray, Neighbours]:
        targets = np.flatnonzero(hidden)[:: 1 + len(points) // most]
        return targets, PickTree(points, grid, ~hidden).query(points[targets], count)

    colours = (colour == one for one in range(4))
    return side_by_side(fold, [hidden for hidden in colours if hidden.any() and not hidden.all()])
