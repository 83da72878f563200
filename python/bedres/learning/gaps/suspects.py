"""Finds picks that are probably wrong: a lone wild one, or a stretch on another reflector.

A real trough is unexpected too, but the bed slopes into it. So picks are joined into runs wherever
neighbours agree, and only a run that is cut off by a step, or stands alone, is put to the test.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from bedres.constants import SIGMA_PER_MAD
from bedres.gap_kriging import FlowCovariance, Neighbours, PickTree, Weights
from bedres.geometry import KDTree
from bedres.grid import Grid

# A pick is joined to so many nearest, within so many cells, unless so many sigma lie between them.
_LINKS, _LONGEST_LINK, _STEP_SIGMAS = 4, 12.0, 4.5
# In cells of picks: a run that counts as lone, and the longest that can be suspect.
_LONE, _LONGEST_RUN = 2, 64
# A run is suspect if, on average, it lies so many sigma from what the other picks predict: if steps
# cut it off at both ends; if it is lone; and if it has one step, as the wall of a real trough does.
_BETWEEN_STEPS, _LONE_SIGMAS, _BEHIND_ONE_STEP = 3.0, 4.0, 8.0
# A suspect pick's noise is this many times its squared departure, so that it hardly counts.
_DISCOUNT = 30.0
_NEIGHBOURS, _AROUND = 48, 25
# The shape of the covariance that is assumed before any is fitted.
_SCREEN = FlowCovariance(nugget=0.04, sills=(0.0, 4.0), lengths=(1.0, 200.0), stretch=1.0)


@dataclass(frozen=True)
class Leftover:
    """What an expert's trend leaves at the picks, and each pick's own `noise` variance, both in
    units of the local scale. `factor` is the calibrated factor on a variance at each pick.
    """

    covariance: FlowCovariance
    points: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    factor: np.ndarray

    def weights(self, targets: np.ndarray, flow: np.ndarray, near: Neighbours) -> Weights:
        return self.covariance.weights(self.points, self.noise, targets, flow, near)


class Suspects(NamedTuple):
    """The suspect `picks`, and for each expert its `departure` in the local scale."""

    picks: np.ndarray
    departure: list[np.ndarray]

    def noise(self, expert: int, count: int) -> np.ndarray:
        noise = np.zeros(count)
        noise[self.picks] = _DISCOUNT * np.square(self.departure[expert])
        return noise


class _Links(NamedTuple):
    """The (pick, link) `distance` to the `other` picks nearest to each, and the `tree` of all."""

    tree: KDTree
    distance: np.ndarray
    other: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> _Links:
        tree = KDTree(points)
        distance, other = _nearest(tree, points, _LINKS + 1)
        return cls(tree, distance[:, 1:].astype(np.float32), other[:, 1:].astype(np.int32))


def find_suspects(leftovers: Sequence[Leftover], tree: PickTree, flow: np.ndarray) -> Suspects:
    """A pick is suspect only if every expert finds it so: the prior may know of a real step."""
    points = leftovers[0].points
    if not len(points):
        return Suspects(np.empty(0, int), [np.empty(0) for _ in leftovers])
    links = _Links.of(points)
    found = [_departures(leftover, links, tree, flow) for leftover in leftovers]
    index = np.flatnonzero(np.all(np.isfinite(found), axis=0))
    return Suspects(index, [departure[index] for departure in found])


def screen(grid: Grid, points: np.ndarray, series: Sequence[np.ndarray]) -> np.ndarray:
    """Find suspects before there is a model, which could learn them by heart. Return their indices.

    A pick must stand out in each of the `series`, such as thickness and misfit to the prior.
    """
    leftovers, none = [], np.zeros(len(points))
    distance, around = KDTree(points).query(points, min(_AROUND, len(points)))
    gamma = _SCREEN.total - _SCREEN.sills[1] * np.exp(-distance[:, 1] / _SCREEN.lengths[1])
    for values in series:
        steps = np.abs(values - values[around[:, 1]]) / np.sqrt(2 * gamma)
        usual = SIGMA_PER_MAD * np.median(steps) + 1e-6
        local = np.maximum(SIGMA_PER_MAD * np.median(steps[around], axis=1) / usual, 1)
        leftovers.append(
            Leftover(_SCREEN, points, (values - np.median(values)) / usual, none, local**2)
        )
    return find_suspects(leftovers, PickTree(points, grid), np.zeros_like(points)).picks


def _departures(leftover: Leftover, links: _Links, tree: PickTree, flow: np.ndarray) -> np.ndarray:
    """Return each suspect pick's departure from what the rest predict, and NaN for the others."""
    departure = np.full(len(leftover.points), np.nan)
    run, limit = _runs(leftover, links)
    which = np.flatnonzero(np.isfinite(limit))
    targets = leftover.points[which]
    near = tree.query(targets, _NEIGHBOURS)
    others = np.where(run[near.picks] == run[which, None], -1, near.picks)
    # The second round judges each run without the pull of those that the first found wild.
    for _ in range(2):
        noise = leftover.noise + _DISCOUNT * np.square(np.nan_to_num(departure))
        weights = leftover.covariance.weights(
            leftover.points, noise, targets, flow[which], near._replace(picks=others)
        )
        missed = leftover.values[which] - weights.apply(leftover.values)
        sigmas = missed / np.sqrt(leftover.factor[which] * weights.variance + leftover.noise[which])
        _, number, size = np.unique(run[which], return_inverse=True, return_counts=True)
        wild = np.abs(np.bincount(number, sigmas, len(size)) / size)[number] > limit[which]
        departure[which] = np.where(wild, missed, np.nan)
    return departure


def _runs(leftover: Leftover, links: _Links) -> tuple[np.ndarray, np.ndarray]:
    """Return each pick's run, and the sigmas beyond which that run is suspect, if any."""
    points, covariance, (tree, distance, other) = leftover.points, leftover.covariance, links
    values, noise = leftover.values.astype(np.float32), leftover.noise.astype(np.float32)
    gamma = covariance.semivariance(
        np.minimum(distance, _LONGEST_LINK) * max(covariance.stretch, 1)
    )
    sigmas = np.abs(values[:, None] - values[other]) / np.sqrt(
        2 * gamma + noise[:, None] + noise[other]
    )
    joined = distance <= _LONGEST_LINK
    first, link = np.nonzero(joined & (sigmas > _STEP_SIGMAS))
    # A step must also stand out from the usual difference between the picks around.
    _, around = _nearest(tree, points[first], _AROUND)
    usual = SIGMA_PER_MAD * np.median(sigmas[around, 0], axis=1)
    step = sigmas[first, link] > _STEP_SIGMAS * usual
    first, link = first[step], link[step]
    joined[first, link] = False
    ends = other[joined], np.r_[0, np.cumsum(joined.sum(axis=1))].astype(np.int32)
    graph = csr_array((np.ones(len(ends[0])), *ends), (len(points),) * 2)
    _, run = connected_components(graph, directed=False)
    size = np.bincount(run)
    second = other[first, link]
    cut = run[first] != run[second]
    at_steps = np.union1d(first[cut], second[cut])
    short = size[run] <= _LONGEST_RUN
    whole = _extent(points[short], run[short], len(size))
    stepped = _extent(points[at_steps], run[at_steps], len(size))
    limit = np.where(stepped >= whole / 2, _BETWEEN_STEPS, _BEHIND_ONE_STEP)
    limit[np.isnan(stepped)] = np.inf
    limit[(size <= _LONE) & (limit > _LONE_SIGMAS)] = _LONE_SIGMAS
    limit[size > _LONGEST_RUN] = np.inf
    return run, limit[run]


def _extent(points: np.ndarray, run: np.ndarray, runs: int) -> np.ndarray:
    """Return the diagonal of the box around each run's points, or NaN if it has none."""
    low, high = np.full((2, runs, 2), np.nan)
    np.fmin.at(low, run, points)
    np.fmax.at(high, run, points)
    return np.hypot(*(high - low).T)


def _nearest(tree: KDTree, targets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """As `KDTree.query`, but the nearest pick stands in for those that are missing."""
    distance, index = tree.query(targets, count)
    return distance, np.where(index < 0, index[:, :1], index)
