"""Finds picks that are probably wrong: a lone wild one, or a stretch on another reflector.

A real trough is unexpected too, but the bed slopes into it. So picks are joined into runs wherever
neighbours agree, and only a run that is cut off by a step, or stands alone, is put to the test. A
run that the other picks miss by far is an *outlier* if its neighbours contradict it: if its mean
step to them is at least half of what it is missed by. Otherwise it is a *surprise*, and is
believed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from bedres.constants import SIGMA_PER_MAD
from bedres.geostats.kriging import (
    AnisotropicCovariance,
    Neighbours,
    PickTree,
    Weights,
)
from bedres.grids.grid import Grid
from bedres.kernels.kdtree import KDTree
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region
from bedres.runtime.workers import by_pieces, pieces, side_by_side

_LINKS = 4  # nearest picks that each is joined to
_LONGEST_LINK = 12.0  # cells of the grid that the picks are averaged on
_STEP_SIGMAS = 4.5  # between two picks, which break their link
_LONE = 2  # cells of picks in a run that counts as lone
_LONGEST_RUN = 64  # cells of picks in a run that can be an outlier
_BETWEEN_STEPS = 3.0  # sigmas from the other picks' kriging, for a run cut off at both ends
_LONE_SIGMAS = 4.0  # for a lone run
_BEHIND_ONE_STEP = 8.0  # sigmas, for a run behind one step, as at the wall of a real trough
# An outlier's noise is this many times its squared departure, so that it hardly counts.
_DISCOUNT = 30.0
_NEIGHBOURS = 48  # cells of picks that are kriged from
_AROUND = 25  # cells of picks that give the usual step
# The shape of the covariance that is assumed before any is fitted.
_SCREEN = AnisotropicCovariance(nugget=0.04, sills=(0.0, 4.0), ranges=(1.0, 200.0), stretch=1.0)


@dataclass(frozen=True)
class Residuals:
    """What a trend leaves at the picks, and each pick's own `noise` variance, both in
    units of the local amplitude. `factor` is the calibrated factor on a variance at each pick.
    """

    covariance: AnisotropicCovariance
    points: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    factor: np.ndarray

    def weights(self, targets: np.ndarray, flow: np.ndarray, near: Neighbours) -> Weights:
        return self.covariance.weights(self.points, self.noise, targets, flow, near)

    def discounted(self, discount: np.ndarray) -> Residuals:
        """Return them with more noise: each pick's `discount` times the total variance."""
        return replace(self, noise=self.noise + discount * self.covariance.total)


class Missed(NamedTuple):
    """Some `picks` that the others miss by far. Each trend model has a `departure` there, in local
    amplitudes, and all miss by at least so many `sigmas`.
    """

    picks: np.ndarray
    departure: list[np.ndarray]
    sigmas: np.ndarray

    def noise(self, trend_model: int, count: int) -> np.ndarray:
        noise = np.zeros(count)
        noise[self.picks] = _DISCOUNT * np.square(self.departure[trend_model])
        return noise

    def spilled_noise(self, trend_model: int, points: np.ndarray) -> np.ndarray:
        """As `noise`, but a cell beside an outlier may be off by half as much: a wild stretch
        seldom ends on the edge of a cell.
        """
        noise = self.noise(trend_model, len(points))
        if not len(self.picks):
            return noise
        distance, nearest = KDTree(points[self.picks]).query(points, 1)
        beside = np.square(self.departure[trend_model][nearest[:, 0]] / 2) * (distance[:, 0] < 1.5)
        return np.maximum(noise, beside)


class _Links(NamedTuple):
    """The (pick, link) `distance` to the `other` picks nearest to each, and the `tree` of all."""

    tree: KDTree
    distance: np.ndarray
    other: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> _Links:
        tree = KDTree(points)
        distance, other = (np.empty((len(points), _LINKS), kind) for kind in ("f4", "i4"))

        def link(piece: slice) -> None:
            found = _nearest(tree, points[piece], _LINKS + 1)
            distance[piece], other[piece] = (part[:, 1:] for part in found)

        side_by_side(link, pieces(len(points)))
        return cls(tree, distance, other)


class _Tested(NamedTuple):
    """Each pick's `departure` from what the other runs predict, which is NaN unless its run is
    missed by far; that in `sigmas`; and whether its neighbours have `contradicted` the run.
    """

    departure: np.ndarray
    sigmas: np.ndarray
    contradicted: np.ndarray


def outliers_and_surprises(
    all_residuals: Sequence[Residuals], tree: PickTree, flow: np.ndarray, discount: np.ndarray
) -> tuple[Missed, Missed]:
    """An outlier must be one for every trend model: the prior may know of a real step.

    Picks with a `discount` of over 1, as on a margin, are tested as they are. To the others they
    are witnesses only with that discount.
    """
    points = all_residuals[0].points
    if not len(points):
        none = Missed(np.empty(0, int), [np.empty(0) for _ in all_residuals], np.empty(0))
        return none, none
    links = _Links.of(points)

    def test(residuals: Residuals) -> _Tested:
        inland = _test_runs(residuals.discounted(discount), links, tree, flow)
        if discount.max() <= 1:
            return inland
        both = zip(_test_runs(residuals, links, tree, flow), inland, strict=True)
        return _Tested(*(np.where(discount > 1, *pair) for pair in both))

    found = side_by_side(test, all_residuals)
    far = np.all([np.isfinite(one.departure) for one in found], axis=0)
    contradicted = np.all([one.contradicted for one in found], axis=0)

    def missed(chosen: np.ndarray) -> Missed:
        sigmas = np.min([np.abs(one.sigmas[chosen]) for one in found], axis=0)
        return Missed(np.flatnonzero(chosen), [one.departure[chosen] for one in found], sigmas)

    return missed(far & contradicted), missed(far & ~contradicted)


def screen(
    grid: Grid, points: np.ndarray, series: Sequence[np.ndarray], discount: np.ndarray
) -> np.ndarray:
    """Return the indices of the outliers and the surprises before there is a model, which could
    learn them by heart.

    A pick must stand out in each of the `series`, such as thickness and misfit to the prior.
    """
    if len(points) < 2:
        return np.empty(0, int)
    all_residuals, none = [], np.zeros(len(points))
    distance, around = KDTree(points).query(points, min(_AROUND, len(points)))
    gamma = _SCREEN.total - _SCREEN.sills[1] * np.exp(-distance[:, 1] / _SCREEN.ranges[1])
    for values in series:
        steps = np.abs(values - values[around[:, 1]]) / np.sqrt(2 * gamma)
        usual = SIGMA_PER_MAD * np.median(steps) + 1e-6
        local = np.maximum(SIGMA_PER_MAD * np.median(steps[around], axis=1) / usual, 1)
        all_residuals.append(
            Residuals(_SCREEN, points, (values - np.median(values)) / usual, none, local**2)
        )
    tree, flow = PickTree(points, grid), np.zeros_like(points)
    found = outliers_and_surprises(all_residuals, tree, flow, discount)
    return np.concatenate([missed.picks for missed in found])


def _test_runs(residuals: Residuals, links: _Links, tree: PickTree, flow: np.ndarray) -> _Tested:
    count = len(residuals.points)
    found = _Tested(np.full(count, np.nan), np.zeros(count), np.zeros(count, bool))
    run, limit = _runs(residuals, links)
    which = np.flatnonzero(np.isfinite(limit))
    _, number, size = np.unique(run[which], return_inverse=True, return_counts=True)

    def over_run(values: np.ndarray) -> np.ndarray:
        return (np.bincount(number, values, len(size)) / size)[number]

    beside = links.other[which]
    outward = (run[beside] != run[which, None]) & (links.distance[which] <= _LONGEST_LINK)
    steps = np.abs(residuals.values[which, None] - residuals.values[beside]) * outward
    step = over_run(steps.sum(axis=1)) / np.maximum(over_run(outward.sum(axis=1)), 1e-9)

    targets = residuals.points[which]
    near = tree.query(targets, _NEIGHBOURS)
    others = np.where(run[near.picks] == run[which, None], -1, near.picks)
    # The second round judges each run without the pull of those that the first found wild.
    for _ in range(2):
        wild = np.nan_to_num(found.departure) * found.contradicted
        noise = residuals.noise + _DISCOUNT * np.square(wild)
        weights = residuals.covariance.weights(
            residuals.points, noise, targets, flow[which], near._replace(picks=others)
        )
        missed = residuals.values[which] - weights.apply(residuals.values)
        sigmas = missed / np.sqrt(
            residuals.factor[which] * weights.variance + residuals.noise[which]
        )
        found.departure[which] = np.where(np.abs(over_run(sigmas)) > limit[which], missed, np.nan)
        found.sigmas[which] = sigmas
        found.contradicted[which] = step >= np.abs(over_run(missed)) / 2
    return found


def _runs(residuals: Residuals, links: _Links) -> tuple[np.ndarray, np.ndarray]:
    """Return each pick's run, and the sigmas beyond which that run is missed by far.

    Two neighbours d apart are in one run unless there is a step between them:

        |z_i - z_j| > 4.5 sqrt(2 gamma(d) + noise_i + noise_j)
    """
    points, covariance, (tree, distance, other) = residuals.points, residuals.covariance, links
    values, noise = residuals.values.astype(np.float32), residuals.noise.astype(np.float32)

    def step_sigmas(piece: slice) -> np.ndarray:
        lags = np.minimum(distance[piece], _LONGEST_LINK) * max(covariance.stretch, 1)
        variance = 2 * covariance.semivariance(lags) + noise[piece, None] + noise[other[piece]]
        return np.abs(values[piece, None] - values[other[piece]]) / np.sqrt(variance)

    sigmas = by_pieces(step_sigmas, len(points))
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


@dataclass(frozen=True)
class SuspectPicks:
    """Cells of picks, the thickness `expected` at each, and whether they are `believed`."""

    cells: LocatedPicks
    expected: np.ndarray
    believed: bool

    def rows(self, region: Region) -> list[dict[str, float]]:
        """Return them in map coordinates, the wildest first."""
        x, y = region.grid.coordinates(self.cells.rows, self.cells.cols)
        columns = {"x": x, "y": y, "thickness": self.cells.thickness, "expected": self.expected}
        order = np.argsort(-np.abs(self.cells.thickness - self.expected))
        return [
            {name: round(float(values[i]), 1) for name, values in columns.items()}
            | {"believed": int(self.believed)}
            for i in order
        ]
