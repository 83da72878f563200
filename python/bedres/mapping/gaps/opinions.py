"""Each expert's opinion: its trusted trend, plus kriging of what that leaves at the picks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bedres.gap_kriging import FlowCovariance
from bedres.grid import Grid, Window, spread
from bedres.learning.gaps.error_model import GROWTH_CELLS, GapCalibration
from bedres.learning.gaps.experts import PRIOR, SURFACE, Expert
from bedres.learning.gaps.trends import Reading, parts_of
from bedres.learning.standardising import Standardiser
from bedres.regional import RegionalField


class Trends(NamedTuple):
    """For each expert, the trend and the local scale of its error, both on the root scale, and the
    familiarity of its inputs. Then the direction of flow. Without a prior expert, its three are 1.
    """

    surface: np.ndarray
    surface_scale: np.ndarray
    surface_familiarity: np.ndarray
    prior: np.ndarray
    prior_scale: np.ndarray
    prior_familiarity: np.ndarray
    south: np.ndarray
    east: np.ndarray

    def of(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if name == SURFACE:
            return self.surface, self.surface_scale, self.surface_familiarity
        return self.prior, self.prior_scale, self.prior_familiarity

    def select(self, which: np.ndarray | tuple[np.ndarray, ...]) -> Trends:
        return Trends(*(layer[which] for layer in self))

    @property
    def flow(self) -> np.ndarray:
        return np.nan_to_num(np.column_stack([self.south, self.east])).astype(float)


@dataclass(frozen=True)
class Panel:
    """The experts that map a region: one `member` of each, or the mean of all."""

    experts: Mapping[str, Expert]
    features: Standardiser
    calibration: GapCalibration
    wary: bool
    member: int | None = None

    @property
    def uses_deep(self) -> bool:
        return any(self.calibration.experts[name].deep > 0 for name in self.experts)

    def covariance(self, name: str) -> FlowCovariance:
        return self.experts[name].covariance(self.member)

    def trends(self, reading: Reading, grid: Grid, points: np.ndarray) -> Trends:
        return self._trends(reading, lambda field: field.at(grid, points))

    def _trends(self, reading: Reading, at_cells: Callable[[RegionalField], np.ndarray]) -> Trends:
        layers: list[np.ndarray] = []
        deep = self.calibration.deep_scale * reading.deep
        for name in (SURFACE, PRIOR):
            if name not in self.experts:
                layers += [np.ones(len(reading.table), np.float32)] * 3
                continue
            trust = self.calibration.experts[name]
            parts = parts_of(
                self.experts[name],
                self.features,
                reading.table,
                deep,
                wary=self.wary,
                member=self.member,
            )
            trend = parts.start + at_cells(trust.fine) * parts.learned + trust.deep * parts.deep
            layers += [trend, parts.scale, parts.familiarity]
        return Trends(*layers, *reading.table[:, -2:].T)

    def trends_over(self, reading: Reading, grid: Grid, window: Window, ice: np.ndarray) -> Trends:
        """Return the trends as grids, given the reading of a window's `ice`, and NaN elsewhere."""
        found = self._trends(reading, lambda field: field.over(grid, window)[ice])
        return Trends(*(spread(layer, ice) for layer in found))


class Opinion(NamedTuple):
    """A thickness, its one-sigma error, and the share of that error's variance that is no noise."""

    thickness: np.ndarray
    sigma: np.ndarray
    free: np.ndarray


def opinion(
    panel: Panel,
    name: str,
    trends: Trends,
    kriged: np.ndarray,
    variance: np.ndarray,
    distance: np.ndarray,
    factor: np.ndarray,
) -> Opinion:
    """Put an expert's trend and its `kriged` leftover together, `distance` cells from radar."""
    calibration, covariance = panel.calibration, panel.covariance(name)
    trend, scale, familiarity = trends.of(name)
    root = trend + scale * calibration.experts[name].kriging * kriged
    thickness = calibration.scale.thickness(root)
    reach = 1 + np.minimum(distance, calibration.tested) / GROWTH_CELLS
    sigma = scale * np.sqrt(variance * factor) * reach ** calibration.experts[name].growth
    sigma = sigma * calibration.scale.metres_per_unit(root)

    # Where validation cannot speak, the error grows to that of the expert's start. Near a pick,
    # kriging holds it down whatever the trend.
    if name == PRIOR and calibration.prior is not None:
        untested_error: np.ndarray | float = calibration.prior.rmse
    else:
        untested_error = calibration.blind_error(thickness)
    free = np.clip(1 - covariance.nugget / variance, 0, 1)
    in_gap = -np.expm1(-distance / GROWTH_CELLS)
    share = in_gap * calibration.untested(distance, familiarity)
    extra = share * np.maximum(np.square(untested_error) - sigma**2, 0)
    total = sigma**2 + extra
    return Opinion(thickness, np.sqrt(total), (free * sigma**2 + extra) / total)
