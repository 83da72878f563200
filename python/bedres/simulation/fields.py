"""Random fields with a given covariance, and what is left of them once picks are honoured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array

from bedres.geostats.kriging import AnisotropicCovariance, PickTree
from bedres.kernels.kriging import kriging_weights
from bedres.kernels.noise import random_fields

MOST_STRETCH = 2.5  # of lengths along the flow
_RADII = 0.75 * 2.0 ** np.arange(14)  # cells, of the levels
_WHITE = 0.01  # cells: a radius so small that it gives white noise
# Nodes along the shorter half-axis of a level's ellipse. With fewer, its lattice would show.
_NODES = 1.5
_TARGETS_AT_ONCE = 4096  # cells


class Places(NamedTuple):
    """(row, col) `points` counted from the map's origin, and the (2, 2) `frames` there."""

    points: np.ndarray
    frames: np.ndarray

    @classmethod
    def unstretched(cls, points: np.ndarray) -> Places:
        return cls(points, np.broadcast_to(np.eye(2), (len(points), 2, 2)))

    def select(self, which: np.ndarray | slice) -> Places:
        return Places(self.points[which], self.frames[which])


def frames_of(grain: np.ndarray, stretch: float) -> np.ndarray:
    """Return frames that make lengths `stretch` times as long along the flow, and shorter across.

    `grain` is (cos, sin) of twice the flow's angle from south to east, for each place. Averaged
    over ice that flows in many directions, it shrinks, and so does the stretch.
    """
    size = np.hypot(*grain.T) + 1e-12
    power = np.log(stretch) * np.minimum(size, 1)
    even, (cos, sin) = np.cosh(power), grain.T * np.sinh(power) / size
    return np.column_stack([even - cos, -sin, -sin, even + cos]).reshape(-1, 2, 2)


def member_keys(seed: int, stream: int, members: Sequence[int]) -> np.ndarray:
    """Return a key that depends on nothing but the seed, the stream and the member's number."""
    states = [
        np.random.SeedSequence(seed, spawn_key=(stream, k)).generate_state(1) for k in members
    ]
    return np.concatenate(states)


@dataclass(frozen=True)
class RandomField:
    """Rows of (radius, spacing, sigma), as `random_fields` takes them."""

    levels: np.ndarray

    @classmethod
    def of(cls, radii: np.ndarray, variances: np.ndarray, stretch: float = 1.0) -> RandomField:
        spacing = radii / (_NODES * max(stretch, 1 / stretch))
        return cls(np.column_stack([radii, spacing, np.sqrt(variances)])[variances > 0])

    @classmethod
    def like(cls, covariance: AnisotropicCovariance) -> RandomField:
        """Mix the levels so that their variogram is that of the two structures."""
        lags = np.geomspace(0.5, 5 * max(covariance.ranges), 80)
        wanted = covariance.semivariance(lags) - covariance.nugget
        unit, correlation = _level_correlation()
        basis = 1 - np.interp(lags[:, None] / _RADII, unit, correlation)
        # The last row holds the levels to the sill.
        system = np.vstack([basis / wanted[:, None], np.full(len(_RADII), 3 / wanted[-1])])
        variances, _ = scipy.optimize.nnls(system, np.append(np.ones(len(lags)), 3), maxiter=10_000)
        return cls.of(_RADII, variances, covariance.stretch)

    def at(self, places: Places, keys: np.ndarray) -> np.ndarray:
        return random_fields(places.points, places.frames, self.levels, keys)


@cache
def _level_correlation() -> tuple[np.ndarray, np.ndarray]:
    """Return lags in units of a level's radius, and its correlation at them."""
    axis = np.linspace(-1, 1, 81)
    weights = np.maximum(1 - axis[:, None] ** 2 - axis**2, 0) ** 2
    overlap = [np.sum(weights[shift:] * weights[: len(axis) - shift]) for shift in range(len(axis))]
    return axis + 1, np.array(overlap) / overlap[0]


@dataclass(frozen=True)
class Survey:
    """The `places` of the picks, their `tree` on the grid, and each one's `noise` variance beyond
    the nugget. `origin` is the grid's first cell, counted from the map's origin.
    """

    covariance: AnisotropicCovariance
    places: Places
    noise: np.ndarray
    tree: PickTree
    origin: tuple[int, int]
    neighbours: int


class ConditionedField:
    """Conditioning by kriging (Journel and Huijbregts 1978), of a random field Z at some targets.

        error(x) = Z(x) - sum_i w_i (Z(x_i) + noise_i)

    That is distributed as the error of kriging is, with its `variance`. The weights are the same
    for every member, so they are solved once. `distance` is to the nearest pick, in cells.
    """

    def __init__(self, survey: Survey, targets: Places) -> None:
        self.targets, self.field = targets, RandomField.like(survey.covariance)
        starts = range(0, len(targets.points), _TARGETS_AT_ONCE)
        pieces = [_solve(survey, targets.select(slice(i, i + _TARGETS_AT_ONCE))) for i in starts]
        picks, weights, self.variance, self.distance = map(
            np.concatenate, zip(*pieces, strict=True)
        )
        real = picks >= 0
        used = np.flatnonzero(np.bincount(picks[real], minlength=len(survey.noise)))
        column = np.zeros(len(survey.noise), np.int32)
        column[used] = np.arange(len(used))
        ends = np.append(0, np.cumsum(real.sum(axis=1)))
        shape = len(picks), len(used)
        self._weights = csr_array((weights[real], column[picks[real]], ends), shape)
        self._picks = survey.places.select(used)
        self._nugget = np.float32(survey.covariance.nugget**0.5)
        self._noise = np.sqrt(survey.covariance.nugget + survey.noise[used, None], dtype=np.float32)

    def draw(self, keys: np.ndarray) -> np.ndarray:
        """Return (target, member) values."""
        measured = self.field.at(self._picks, keys)
        # A pick may lie at a cell's very centre, and still does not share its white noise.
        measured += self._noise * _white_noise(self._picks.points + 1e6, keys)
        values = self.field.at(self.targets, keys)
        values += self._nugget * _white_noise(self.targets.points, keys)
        values -= self._weights @ measured
        return values


def _white_noise(points: np.ndarray, keys: np.ndarray) -> np.ndarray:
    return RandomField.of(np.array([_WHITE]), np.ones(1)).at(Places.unstretched(points), keys)


def _solve(survey: Survey, targets: Places) -> tuple[np.ndarray, ...]:
    covariance = survey.covariance
    near = survey.tree.query(targets.points - survey.origin, survey.neighbours)
    weights, variance = kriging_weights(
        survey.places.points,
        targets.points,
        near.picks,
        noise=covariance.own_noise(survey.noise, near),
        frames=targets.frames,
        sill=covariance.sills,
        length=covariance.ranges,
    )
    picks = near.picks.astype(np.int32)
    return picks, weights.astype(np.float32), variance + covariance.nugget, near.distance
