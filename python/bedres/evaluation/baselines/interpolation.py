"""Baselines that use the picks alone: the prior, inverse distance weighting, residual kriging."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np

from bedres.geostats.variogram import Variogram
from bedres.grids.grid import Window
from bedres.kernels.kdtree import KDTree
from bedres.mapping.bed import Estimate
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region

_IDW_NEIGHBOURS = (8, 16, 32)  # cells of picks
_IDW_POWERS = (1, 2, 3)  # of the distance
_MOST_LEFT_OUT = 20_000  # cells of picks
_EXACT_HIT = 1e-9  # cells
_KRIGING_NEIGHBOURS = 32  # cells of picks
_TARGETS_AT_ONCE = 2**16  # cells


@dataclass(frozen=True)
class Prior:
    """The prior unchanged, with the error that it states."""

    region: Region

    def estimate(self, window: Window) -> Estimate:
        stated = "prior_error" in self.region.fields
        sigma = self.region.read("prior_error", window) if stated else None
        return Estimate(np.zeros(window.shape, np.float32), sigma)


def shepard(distance: np.ndarray, values: np.ndarray, power: float) -> np.ndarray:
    """Weigh each row of neighbours by distance^-power. Exact hits take all the weight.

    >>> shepard(np.array([[1.0, 2.0], [0.0, 1.0]]), np.array([[10.0, 20.0], [3.0, 9.0]]), 2)
    array([12.,  3.])
    """
    hit, weight = distance <= _EXACT_HIT, np.maximum(distance, _EXACT_HIT) ** -power
    weight = np.where(hit.any(axis=1, keepdims=True), hit, weight)
    return (weight * values).sum(axis=1) / weight.sum(axis=1)


class InverseDistance:
    """Interpolates the bed itself, with the neighbours and power that leave-one-out favours."""

    def __init__(self, region: Region, radar: LocatedPicks) -> None:
        cells = radar.per_cell()
        self._region, self._tree, self._bed = region, KDTree(cells.points), cells.bed
        left_out = slice(None, None, 1 + len(cells) // _MOST_LEFT_OUT)
        # Each cell's nearest point is itself.
        distance, index = self._tree.query(cells.points[left_out], max(_IDW_NEIGHBOURS) + 1)
        tried = []
        for k, power in product(_IDW_NEIGHBOURS, _IDW_POWERS):
            guess = shepard(distance[:, 1 : k + 1], cells.bed[index[:, 1 : k + 1]], power)
            tried.append((float(np.sqrt(np.mean((guess - cells.bed[left_out]) ** 2))), k, power))
        rmse, self._k, self._power = min(tried)
        self.fit: dict[str, Any] = {
            "neighbours": self._k,
            "power": self._power,
            "leave_one_out_rmse": rmse,
        }

    def estimate(self, window: Window) -> Estimate:
        ice, targets = _ice_cells(self._region, window)
        parts = np.array_split(targets, 1 + len(targets) // _TARGETS_AT_ONCE)
        near = (self._tree.query(part, self._k) for part in parts)
        change = self._region.read("prior", window)
        change[ice] -= np.concatenate([shepard(d, self._bed[i], self._power) for d, i in near])
        return Estimate(change)


class Kriging:
    """Kriges the picks' departure from the prior: about zero or, if `ordinary`, a local mean."""

    def __init__(self, region: Region, radar: LocatedPicks, *, ordinary: bool) -> None:
        cells = radar.per_cell()
        self._region, self._ordinary = region, ordinary
        self._tree, self._residual = KDTree(cells.points), cells.residual
        self.variogram = Variogram.fit(cells.points, cells.residual, structures=1)
        self.fit: dict[str, Any] = asdict(self.variogram)

    def estimate(self, window: Window) -> Estimate:
        ice, targets = _ice_cells(self._region, window)
        change, sigma = np.full((2, *window.shape), np.nan, np.float32)
        change[ice], variance = self.variogram.krige(
            self._tree,
            self._residual,
            targets,
            _KRIGING_NEIGHBOURS,
            ordinary=self._ordinary,
            taper=False,
        )
        sigma[ice] = np.sqrt(variance + self.variogram.nugget)
        return Estimate(change, sigma)


def _ice_cells(region: Region, window: Window) -> tuple[np.ndarray, np.ndarray]:
    ice = region.read("mask", window) > 0
    return ice, np.argwhere(ice) + np.array([window.top, window.left], float)
