"""The trend over a block, before any pick is honoured:

    trend = start + (1 - c) (a x what the MLP has learned + b x the CNN's part) + c x the analogues'

a, b and c are the weights of `Shrinkage`. There is one trend for each trend model. It is on the
root scale, on which its residuals are kriged.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.cnn.inference import Reading, read_cells
from bedres.grids.grid import Window
from bedres.mapping.bed import base_thickness
from bedres.stages.learned import Learned
from bedres.stages.say import inland_share
from bedres.stages.trend.features import SPEED, raw_columns
from bedres.stages.trend.local_terms import Tents
from bedres.stages.trend.shallow_ice import FLAT
from bedres.stages.trend.trend_model import (
    PIECE,
    PRIOR,
    SURFACE,
    YIELD_STRESS,
    TrendModel,
    plastic_thickness,
)


class Trend(NamedTuple):
    """The layers of this stage.

    For each trend model there is its trend, and the amplitude of its residuals, both on the root
    scale. Without a prior, those two of the prior model are 1. Conditioning needs the rest:

        novelty        how far the features lie outside the range at the training picks
        speed          the standardised log of the speed, or 0 if there is no velocity
        south, east    the direction of flow
        stretch        the local factor on the covariance's stretch along the flow
        mean           the local mean thickness of the root scale, in metres
        cut            the error in metres of a blind guess, on ice that flows in from beyond the
                       data: as much as the thickest ice that the slope could hold
        inland         0 at the margin of a whole glacier, and 1 away from it
    """

    surface: np.ndarray
    surface_amplitude: np.ndarray
    prior: np.ndarray
    prior_amplitude: np.ndarray
    novelty: np.ndarray
    speed: np.ndarray
    south: np.ndarray
    east: np.ndarray
    stretch: np.ndarray
    mean: np.ndarray
    cut: np.ndarray
    inland: np.ndarray

    def of(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a trend model's trend and amplitude."""
        if name == SURFACE:
            return self.surface, self.surface_amplitude
        return self.prior, self.prior_amplitude

    def select(self, which: np.ndarray | tuple[np.ndarray | slice, ...]) -> Trend:
        return Trend(*(layer[which] for layer in self))

    def flow_at(self, which: slice | tuple[np.ndarray, ...]) -> np.ndarray:
        """Return the (south, east) direction of flow and the stretch. Off the ice: 0, 0 and 1."""
        direction = np.nan_to_num([self.south[which], self.east[which]])
        return np.column_stack([*direction, np.nan_to_num(self.stretch[which], nan=1)])


def trend(learned: Learned, block: Window, needed: np.ndarray | bool = True) -> Trend:
    """Return the trend over a block. It is NaN off the ice, and where it is not `needed`."""
    return trend_of_reading(learned, read_ice(learned, block, needed), block, needed)


def read_ice(learned: Learned, block: Window, needed: np.ndarray | bool = True) -> Reading:
    """Return the features and the CNN's output at each `needed` cell of ice in a block."""
    region = learned.region
    ice = (region.read("mask", block) > 0) & needed
    cnn = learned.cnn if learned.uses_cnn else None
    return read_cells(cnn, learned.features, region, block, ice, learned.settings)


def trend_of_reading(
    learned: Learned, reading: Reading, block: Window, needed: np.ndarray | bool = True
) -> Trend:
    region = learned.region
    cells = np.flatnonzero((region.read("mask", block) > 0) & needed)
    layers = np.full((len(Trend._fields), *block.shape), np.nan, np.float32)
    mean = learned.transform.mean_of(
        reading.table, lambda field: field.over(region.grid, block).take(cells)
    )
    for start in range(0, len(cells), PIECE):
        piece = slice(start, start + PIECE)
        rows, cols = np.divmod(cells[piece], block.shape[1])
        points = np.array([rows + block.top, cols + block.left], float).T
        own_reading = Reading(reading.table[piece], reading.cnn[:, piece])
        values = trend_at(learned, own_reading, points, mean[piece])
        for layer, own in zip(layers, values, strict=True):
            layer.reshape(-1)[cells[piece]] = own
    found = Trend(*layers)
    if not region.has_prior or PRIOR in learned.trend_models:
        return found
    # A prior that the model did not learn with is its own trend.
    root = learned.transform.root(np.maximum(base_thickness(region, block), 0), found.mean)
    return found._replace(prior=root, prior_amplitude=found.surface_amplitude)


def trend_at(learned: Learned, reading: Reading, points: np.ndarray, mean: np.ndarray) -> Trend:
    """Return the trend at some (row, col) points, given their reading and `mean` thickness."""
    grid, calibration, features = learned.region.grid, learned.calibration, learned.features
    table, raw = reading.table, raw_columns(reading.table)
    tents = calibration.lattice.tents(grid, points)
    roots = {PRIOR: (np.ones_like(mean), np.ones_like(mean))}
    for name, trend_model in learned.trend_models.items():
        weights = calibration.trend_models[name]
        parts = parts_of(trend_model, reading, tents, mean, calibration.cnn_metres)
        added = weights.mlp_at(grid, points) * parts.learned + weights.cnn * parts.cnn
        added += weights.analogues * (parts.analogues - added)
        roots[name] = parts.start + added, parts.amplitude
    # The prior model, if there is one, reads all that the surface model reads.
    inputs = max(one.inputs for one in learned.trend_models.values())
    novelty, names = features.novelty(table[:, :inputs].T), features.names
    thickest = plastic_thickness(np.maximum(np.exp(raw["raw.log_slope"]), FLAT), YIELD_STRESS)
    return Trend(
        *roots[SURFACE],
        *roots[PRIOR],
        novelty=novelty,
        speed=table[:, names.index(SPEED)] if SPEED in names else np.zeros_like(novelty),
        south=raw["raw.south"],
        east=raw["raw.east"],
        stretch=tents.stretch(learned.trend_models[SURFACE].coefficients),
        mean=mean,
        cut=(1 - raw["raw.whole"]) * thickest,
        inland=inland_share(raw),
    )


class Parts(NamedTuple):
    """A trend on the root scale: its `start`, what the MLP has `learned`, what the `cnn` would add
    to that, and what the `analogues` would put in the place of both. `amplitude` is the local size
    of its residuals.
    """

    start: np.ndarray
    learned: np.ndarray
    cnn: np.ndarray
    analogues: np.ndarray
    amplitude: np.ndarray


def parts_of(
    trend_model: TrendModel,
    reading: Reading,
    tents: Tents,
    mean: np.ndarray,
    cnn_metres: float | None = None,
) -> Parts:
    """Return the parts of a trend model, as means over its fold models and those of the CNN.

    The CNN stands in for the hidden layer of the surface model's MLP, so its part is the difference
    between the two. If instead it was trained to correct the thickness, `cnn_metres` is the unit of
    its output. Its part is 0 where the reading has none. `mean` is the local mean thickness.
    """
    start, learned, amplitude, gain = trend_model.evaluate(reading.table, mean).mean(axis=1)
    cnn, output = np.zeros_like(learned), reading.cnn.mean(axis=0)
    if cnn_metres is not None:
        cnn = cnn_metres * output / trend_model.transform.metres_per_unit(start + learned, mean)
    elif trend_model.name == SURFACE:
        cnn = gain * (trend_model.linear_term(reading.table).mean(axis=0) + output) - learned
    learned += gain * tents.apply(trend_model.coefficients, reading.table)
    analogues = gain * trend_model.analogues.evaluate(reading.table)
    return Parts(start, learned, np.nan_to_num(cnn), analogues, amplitude)
