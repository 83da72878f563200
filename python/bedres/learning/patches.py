"""A patch of the region made ready for cutting tiles from, and a batch of such tiles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bedres.grid import Window
from bedres.learning.losses import Flow
from bedres.learning.radar_targets import radar_layers, radar_reach
from bedres.learning.training_set import TrainingSet, bed_slope
from bedres.physics import MASS_FIELDS

# The channels of a patch's `layers`. Each member's radar target and then confidence follow them.
_LAYERS = ("vx", "vy", "source", "has_flux", "thickness", "ice", "train", "flatness")
LAYER_VECTORS = (0,)


@dataclass(frozen=True)
class Patch:
    window: Window
    features: Tensor
    layers: Tensor

    @classmethod
    def read(cls, training_set: TrainingSet, window: Window) -> Patch:
        """Past the grid's edge the features are mirrored, and no cell is ice."""
        real = window.clip(training_set.region.grid.window)
        layers = np.zeros((len(_LAYERS) + 2 * training_set.members, *window.shape), np.float32)
        layers[(slice(None), *real.within(window))] = _layers(training_set, real)
        features = training_set.features.read(training_set.region, window)
        return cls(window, torch.from_numpy(features), torch.from_numpy(layers))

    def cut(self, tile: Window) -> tuple[Tensor, Tensor]:
        rows, cols = tile.within(self.window)
        return self.features[:, rows, cols], self.layers[:, rows, cols]


def _layers(training_set: TrainingSet, window: Window) -> np.ndarray:
    region, settings = training_set.region, training_set.settings
    missing = np.full(window.shape, np.nan, np.float32)
    vx, vy, smb, dhdt = (
        region.read(name, window) if name in region.fields else missing for name in MASS_FIELDS
    )
    wide = window.grow(1).clip(region.grid.window)
    wide_prior = region.read("prior", wide)
    prior = wide_prior[window.within(wide)]
    ice = region.read("mask", window) > 0
    named = {
        "vx": vx * settings.loss.velocity_factor,
        "vy": vy * settings.loss.velocity_factor,
        "source": dhdt - smb,
        "has_flux": ice & np.isfinite(vx + vy + smb + dhdt),
        "thickness": region.read("surface", window) - prior,
        "ice": ice,
        "train": ice & training_set.split.train_core(window),
        "flatness": np.exp(-bed_slope(wide_prior)[window.within(wide)] / training_set.steep_slope),
    }
    near = training_set.radar[training_set.radar.inside(window.grow(radar_reach(settings.radar)))]
    fold = training_set.fold_of(near)
    radar = [
        radar_layers(near[fold != member], window, prior, settings.radar)
        for member in range(training_set.members)
    ]
    shared = np.nan_to_num([named[name] for name in _LAYERS])
    return np.vstack([shared, [own.target for own in radar], [own.confidence for own in radar]])


@dataclass(frozen=True)
class TileBatch:
    """Tiles as (tile, channel, row, col). Radar layers have a channel a member, others one.

    `counted` marks the cells that losses see: ice in the train core and in the tile's core.
    `jitter` shifts each feature of each tile, for the deep branch.
    """

    features: Tensor
    jitter: Tensor
    flow: Flow
    thickness: Tensor
    ice: Tensor
    counted: Tensor
    flatness: Tensor
    target: Tensor
    picked: Tensor
    confidence: Tensor

    @classmethod
    def of(cls, features: Tensor, layers: Tensor, jitter: Tensor, border: int) -> TileBatch:
        named = dict(zip(_LAYERS, layers[:, : len(_LAYERS)].split(1, dim=1), strict=True))
        target, confidence = layers[:, len(_LAYERS) :].chunk(2, dim=1)
        size = layers.shape[-1]
        core = torch.zeros_like(named["train"])
        core[..., border : size - border, border : size - border] = 1
        return cls(
            features=features,
            jitter=jitter,
            flow=Flow(named["vx"], named["vy"], named["source"], named["has_flux"]),
            thickness=named["thickness"],
            ice=named["ice"],
            counted=named["train"] * core,
            flatness=named["flatness"],
            target=target.nan_to_num(),
            picked=target.isfinite().to(layers.dtype),
            confidence=confidence,
        )
