"""The trend at some cells, before any pick is honoured: from the trend models and the CNN."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from bedres.cnn.inference import Reading
from bedres.geostats.kriging import AnisotropicCovariance
from bedres.grids.grid import Grid, Window
from bedres.learning.standardising import Standardiser
from bedres.methods.gaps.calibration import GapCalibration
from bedres.methods.gaps.features import SPEED, raw_columns
from bedres.methods.gaps.local_regression import Tents
from bedres.methods.gaps.transform import SqrtTransform
from bedres.methods.gaps.trend_models import (
    PIECE,
    PRIOR,
    SURFACE,
    YIELD_STRESS,
    TrendModel,
    plastic_thickness,
)

Layers = TypeVar("Layers", bound=NamedTuple)


class Parts(NamedTuple):
    """A trend on the root scale: its `start`, what the MLP has `learned`, and how much more the
    `cnn` would add in place of the MLP's hidden layer.

    `scale` is the local size of its error.
    """

    start: np.ndarray
    learned: np.ndarray
    cnn: np.ndarray
    scale: np.ndarray


def parts_of(trend_model: TrendModel, reading: Reading, tents: Tents, mean: np.ndarray) -> Parts:
    """Return the parts of a single trend model: one fold model, or the distilled one.

    The CNN's part is the mean of its readings, and none where those are NaN. `mean` is the
    transform's local mean thickness.
    """
    start, learned, scale, gain = trend_model.evaluate(reading.table, mean).squeeze(axis=1)
    cnn = np.zeros_like(learned)
    if trend_model.name == SURFACE:
        (linear,) = trend_model.linear_term(reading.table)
        cnn = np.nan_to_num(gain * (linear + reading.cnn.mean(axis=0)) - learned)
    learned += gain * tents.apply(trend_model.coefficients, reading.table)
    return Parts(start, learned, cnn, scale)


def in_pieces(work: Callable[[np.ndarray], Layers], which: np.ndarray) -> Layers:
    """Return `work(which)` for some rows of a table, without ever copying all of them."""
    found = [work(piece) for piece in np.array_split(which, 1 + len(which) // PIECE)]
    return found[0]._make(np.concatenate(layer, axis=-1) for layer in zip(*found, strict=True))


def cell_points(window: Window, cells: np.ndarray) -> np.ndarray:
    """Return the (row, col) in the grid of a window's True cells."""
    return np.argwhere(cells) + np.array([window.top, window.left], float)


class Trends(NamedTuple):
    """For each trend model, the trend and the local scale of its error, both on the root scale.

    Without a prior model, its two are 1. Then come the `novelty` of the features, the standardised
    log of the `speed` or else 0, the direction of flow, and the local factor on the covariance's
    stretch along it. `mean` is the transform's. `cut` is the error, in metres, of a blind guess on
    ice that flows in from beyond the data: as much as the thickest ice that the slope could hold.
    """

    surface: np.ndarray
    surface_scale: np.ndarray
    prior: np.ndarray
    prior_scale: np.ndarray
    novelty: np.ndarray
    speed: np.ndarray
    south: np.ndarray
    east: np.ndarray
    stretch: np.ndarray
    mean: np.ndarray
    cut: np.ndarray

    def of(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if name == SURFACE:
            return self.surface, self.surface_scale
        return self.prior, self.prior_scale

    def select(self, which: np.ndarray | tuple[np.ndarray | slice, ...]) -> Trends:
        return Trends(*(layer[which] for layer in self))

    @property
    def flow(self) -> np.ndarray:
        return self.flow_at(slice(None)).astype(float)

    def flow_at(self, which: slice | tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the (south, east) direction of flow and the stretch. Off the ice: 0, 0 and 1."""
        direction = np.nan_to_num([self.south[which], self.east[which]])
        return np.column_stack([*direction, np.nan_to_num(self.stretch[which], nan=1)])


@dataclass(frozen=True)
class TrendModels:
    """The trend models that map a `grid`.

    trend = start + mlp weight x what was learned + cnn weight x the CNN's part
    """

    trend_models: Mapping[str, TrendModel]
    features: Standardiser
    calibration: GapCalibration
    grid: Grid

    @property
    def length(self) -> float:
        """The cells in a unit of length."""
        return self.features.cells_a_length(self.grid)

    @property
    def transform(self) -> SqrtTransform:
        return self.calibration.scale

    @property
    def uses_cnn(self) -> bool:
        return any(self.calibration.trend_models[name].cnn > 0 for name in self.trend_models)

    def covariance(self, name: str) -> AnisotropicCovariance:
        """A prior that the model did not learn with is kriged as the surface model is."""
        return self.trend_models.get(name, self.trend_models[SURFACE]).covariance(self.length)

    def only(self, fold_model: int) -> TrendModels:
        chosen = {name: one.only(fold_model) for name, one in self.trend_models.items()}
        return replace(self, trend_models=chosen)

    def trends(self, reading: Reading, points: np.ndarray) -> Trends:
        # The prior model, if there is one, reads all that the surface model reads.
        inputs = max(one.inputs for one in self.trend_models.values())
        novelty, names = self.features.novelty(reading.table[:, :inputs].T), self.features.names
        speed = reading.table[:, names.index(SPEED)] if SPEED in names else np.zeros_like(novelty)
        tents = self.calibration.lattice.tents(self.grid, points)
        mean = self.transform.mean_at(self.grid, points, reading.table).astype(np.float32)
        layers: list[np.ndarray] = []
        for name in (SURFACE, PRIOR):
            if name not in self.trend_models:
                layers += [np.ones(len(points), np.float32)] * 2
                continue
            weights = self.calibration.trend_models[name]
            parts = parts_of(self.trend_models[name], reading, tents, mean)
            added = weights.mlp * parts.learned + weights.cnn * parts.cnn
            layers += [parts.start + added, parts.scale]
        stretch = tents.stretch(self.trend_models[SURFACE].coefficients)
        south, east = reading.table[:, -2:].T
        raw = raw_columns(reading.table)
        cut = (1 - raw["raw.whole"]) * plastic_thickness(np.exp(raw["raw.log_slope"]), YIELD_STRESS)
        return Trends._make([*layers, novelty, speed, south, east, stretch, mean, cut])

    def trends_over(self, reading: Reading, window: Window, ice: np.ndarray) -> Trends:
        """Return the trends as grids, given the reading of a window's `ice`, and NaN elsewhere."""
        layers = np.full((len(Trends._fields), ice.size), np.nan, np.float32)
        cells = np.flatnonzero(ice)
        for start in range(0, len(cells), PIECE):
            piece = slice(start, start + PIECE)
            rows, cols = np.divmod(cells[piece], window.shape[1])
            points = np.array([rows + window.top, cols + window.left], float).T
            found = self.trends(Reading(reading.table[piece], reading.cnn[:, piece]), points)
            for layer, values in zip(layers, found, strict=True):
                layer[cells[piece]] = values
        return Trends(*layers.reshape(-1, *ice.shape))
