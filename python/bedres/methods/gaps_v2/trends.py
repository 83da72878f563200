"""The trend at some cells, before any pick is honoured: from the trend models and the CNN."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import Reading
from bedres.geostats.kriging import AnisotropicCovariance
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid, Window, spread
from bedres.kernels.arguments import as_rows
from bedres.learning.calibration import familiarity
from bedres.learning.standardising import Standardiser
from bedres.methods.gaps_v2.calibration import GapCalibration
from bedres.methods.gaps_v2.trend_models import PIECE, PRIOR, SURFACE, TrendModel


class Parts(NamedTuple):
    """A trend at some cells, on the root scale. `learned` and `cnn` are already faded
    by the `familiarity` of the inputs.
    """

    start: np.ndarray
    learned: np.ndarray
    cnn: np.ndarray
    scale: np.ndarray
    familiarity: np.ndarray


def parts_of(
    trend_model: TrendModel,
    features: Standardiser,
    table: np.ndarray,
    cnn: np.ndarray,
    *,
    fades_novel: bool,
) -> Parts:
    """Return the mean of the fold models' parts for a (cell, channel) table.

    `cnn` is the CNN's (fold, cell) correction in metres.
    """
    found = []
    for piece in np.array_split(table, 1 + len(table) // PIECE):
        channels = as_rows("table", piece.T)
        trend = trend_model.evaluate(channels.T).mean(axis=1)
        novelty = (
            features.novelty(channels[: trend_model.inputs])
            if fades_novel
            else np.zeros_like(trend[0])
        )
        found.append([*trend, familiarity(novelty)])
    start, learned, scale, kept = np.hstack(found)
    correction = cnn.mean(axis=0) / trend_model.scale.metres_per_unit(start + learned)
    return Parts(start, kept * learned, kept * correction, scale, kept)


def trend_models_of(network: FoldNetworks) -> Mapping[str, TrendModel]:
    return {name: one for name, one in network.trend_models.items() if isinstance(one, TrendModel)}


class Trends(NamedTuple):
    """For each trend model, the trend and the local scale of its error, both on the root scale, and
    the familiarity of its inputs. Then the direction of flow. Without a prior model, its three are
    1.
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
        return self.flow_at(slice(None)).astype(float)

    def flow_at(self, which: slice | tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the (south, east) direction of flow at some cells, and zero off the ice."""
        return np.nan_to_num(np.column_stack([self.south[which], self.east[which]]))


@dataclass(frozen=True)
class TrendModels:
    """The trend models that map a region.

    trend = start + familiarity (mlp weight x the MLP's part + cnn weight x the CNN's)
    """

    trend_models: Mapping[str, TrendModel]
    features: Standardiser
    calibration: GapCalibration
    fades_novel: bool

    @property
    def uses_cnn(self) -> bool:
        return any(self.calibration.trend_models[name].cnn > 0 for name in self.trend_models)

    def covariance(self, name: str) -> AnisotropicCovariance:
        return self.trend_models[name].covariance()

    def _trends(self, reading: Reading, at_cells: Callable[[SmoothField], np.ndarray]) -> Trends:
        layers: list[np.ndarray] = []
        cnn = self.calibration.cnn_scale * reading.cnn
        for name in (SURFACE, PRIOR):
            if name not in self.trend_models:
                layers += [np.ones(len(reading.table), np.float32)] * 3
                continue
            weights = self.calibration.trend_models[name]
            parts = parts_of(
                self.trend_models[name],
                self.features,
                reading.table,
                cnn,
                fades_novel=self.fades_novel,
            )
            trend = parts.start + at_cells(weights.mlp) * parts.learned + weights.cnn * parts.cnn
            layers += [trend, parts.scale, parts.familiarity]
        return Trends(*layers, *reading.table[:, -2:].T)

    def trends_over(self, reading: Reading, grid: Grid, window: Window, ice: np.ndarray) -> Trends:
        """Return the trends as grids, given the reading of a window's `ice`, and NaN elsewhere."""
        found = self._trends(reading, lambda field: field.over(grid, window)[ice])
        return Trends(*(spread(layer, ice) for layer in found))
