"""The tiles that a training step draws, with the layers that the losses need.

A tile is a square that the network reads. Losses count only in its core, which is the tile less a
border, and there only on ice in the split's train core.
"""

from __future__ import annotations

from math import sqrt
from typing import Generic, NamedTuple

import numpy as np
from torch import Tensor

from bedres.grids.grid import Window
from bedres.grids.physics import MASS_FIELDS
from bedres.learning.arrays import Values
from bedres.learning.sampler import Patch, TileSampler, in_core
from bedres.paper.losses import Flow
from bedres.paper.radar import radar_layers
from bedres.paper.training_data import TrainingData, bed_slope
from bedres.region.region import Region
from bedres.region.splits import Split
from bedres.runtime.ranks import Ranks

_ROOT_STEPS = 10, 24  # in an epoch, at least and at most


class Ice(NamedTuple, Generic[Values]):
    """The depth-mean velocity and the `source` dh/dt - SMB, in m/yr, and three masks of 0 and 1.

    `has_flux` marks grounded ice on which all of those are known, and `trains` the `grounded` ice
    of the train core.
    """

    vx: Values
    vy: Values
    source: Values
    has_flux: Values
    grounded: Values
    trains: Values


def read_ice(region: Region, split: Split, window: Window, velocity_factor: float) -> np.ndarray:
    """Return the layers of `Ice` over a window, as one array."""
    missing = np.full(window.shape, np.nan, np.float32)
    vx, vy, smb, dhdt = (
        region.read(name, window) if name in region.fields else missing for name in MASS_FIELDS
    )
    grounded = region.read("mask", window) > 0
    layers = Ice(
        vx=vx * velocity_factor,
        vy=vy * velocity_factor,
        source=dhdt - smb,
        has_flux=grounded & np.isfinite(vx + vy + smb + dhdt),
        grounded=grounded,
        trains=grounded & split.train_core(window),
    )
    return np.nan_to_num(layers)


def flow_of(ice: Ice[Tensor]) -> Flow:
    return Flow(ice.vx, ice.vy, ice.source, ice.has_flux)


class Bed(NamedTuple, Generic[Values]):
    """The prior's thickness in metres, its `flatness`, and the layers of `RadarLayers`.

    flatness = exp(-|grad b_prior| / steep slope)
    """

    prior_thickness: Values
    flatness: Values
    target: Values
    picked: Values
    confidence: Values


def read_bed(data: TrainingData, window: Window) -> np.ndarray:
    """Return the layers of `Bed` over a window, as one array."""
    region = data.region
    wide = window.grow(1).clip(region.grid.window)
    wide_prior = region.read("prior", wide)
    prior, slope = wide_prior[window.within(wide)], bed_slope(wide_prior)[window.within(wide)]
    layers = Bed(
        region.read("surface", window) - prior,
        np.exp(-slope / data.steep_slope),
        *radar_layers(data.picks, window, prior, data.settings.radar),
    )
    return np.nan_to_num(layers)


class Batch(NamedTuple):
    """Each tensor is (tile, channel, row, col). `counted` is 1 where the losses count."""

    inputs: Tensor
    ice: Ice[Tensor]
    bed: Bed[Tensor]
    counted: Tensor


class Tiles(TileSampler[Batch]):
    """Draws tiles at random, and turns or mirrors them with their vectors."""

    def __init__(self, data: TrainingData, ranks: Ranks) -> None:
        self.data = data
        # The first two layers of `Ice` are a vector.
        vectors = [data.features.vectors, [0], []]
        train = data.settings.train
        super().__init__(data.region, data.split, data.cells, train, vectors, ranks, train.augment)

    def likelihood(self, corners: np.ndarray, picks: np.ndarray) -> np.ndarray:
        """A tile with radar in its core comes up more often."""
        return np.where(picks > 0, self.settings.radar_tile_weight, 1.0)

    def root_steps(self) -> int:
        steps = sqrt(len(self.every_position().corners)) * self.settings.stride / self.batch / 10
        return int(np.clip(round(steps), *_ROOT_STEPS))

    def read(self, window: Window) -> Patch:
        region, split = self.data.region, self.data.split
        real = window.clip(region.grid.window)
        ice = read_ice(region, split, real, self.data.settings.loss.velocity_factor)
        features = self.data.features.read(region, window)
        return Patch.of(window, features, real, ice, read_bed(self.data, real))

    def assemble(self, parts: list[Tensor]) -> Batch:
        inputs, ice_layers, bed_layers = parts
        ice, bed = Ice(*ice_layers.split(1, dim=1)), Bed(*bed_layers.split(1, dim=1))
        return Batch(inputs, ice, bed, in_core(ice.trains, self.settings.border))
