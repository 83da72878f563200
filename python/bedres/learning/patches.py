"""A patch of the region made ready for cutting tiles from, and a batch of such tiles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bedres.geometry import distance_to, splat
from bedres.grids.grid import Window
from bedres.grids.physics import MASS_FIELDS
from bedres.learning.gap_task import HiddenPicks, TrendLayers
from bedres.learning.losses import Flow
from bedres.learning.training_set import TrainingSet, bed_slope
from bedres.region.picks import LocatedPicks
from bedres.settings import RadarSettings

# The channels of a patch's `layers`. More follow, each once for every fold model: the two of
# `RadarLayers`, and then the four of `TrendLayers` if there is a task.
_LAYERS = ("vx", "vy", "source", "has_flux", "thickness", "ice", "train", "flatness")
LAYER_VECTORS = (0,)
# Distances to radar are exact up to this many confidence decay lengths, and capped there.
_DECAY_LENGTHS = 8


@dataclass(frozen=True)
class Patch:
    window: Window
    features: Tensor
    layers: Tensor

    @classmethod
    def read(cls, training_set: TrainingSet, window: Window) -> Patch:
        """Past the grid's edge the features are mirrored, and no cell is ice."""
        real = window.clip(training_set.region.grid.window)
        stack = training_set.features.read(training_set.region, window)
        found = _layers(training_set, real, stack[:, *real.within(window)])
        layers = np.zeros((len(found), *window.shape), np.float32)
        layers[:, *real.within(window)] = found
        features = stack[training_set.features.for_cnn]
        return cls(window, torch.from_numpy(features), torch.from_numpy(layers))

    def cut(self, tile: Window) -> tuple[Tensor, Tensor]:
        rows, cols = tile.within(self.window)
        return self.features[:, rows, cols], self.layers[:, rows, cols]


def _layers(training_set: TrainingSet, window: Window, stack: np.ndarray) -> np.ndarray:
    region, settings = training_set.region, training_set.settings
    missing = np.full(window.shape, np.nan, np.float32)
    vx, vy, smb, dhdt = (
        region.read(name, window) if name in region.fields else missing for name in MASS_FIELDS
    )
    wide = window.grow(1).clip(region.grid.window)
    wide_prior = region.read("prior", wide)
    prior = wide_prior[window.within(wide)]
    ice = region.read("mask", window) > 0
    surface = region.read("surface", window)
    named = {
        "vx": vx * settings.loss.velocity_factor,
        "vy": vy * settings.loss.velocity_factor,
        "source": dhdt - smb,
        "has_flux": ice & np.isfinite(vx + vy + smb + dhdt),
        "thickness": surface - prior,
        "ice": ice,
        "train": ice & training_set.split.train_core(window),
        "flatness": np.exp(-bed_slope(wide_prior)[window.within(wide)] / training_set.steep_slope),
    }
    near = training_set.radar[training_set.radar.inside(window.grow(radar_reach(settings.radar)))]
    fold = training_set.fold_of(near)
    shared = np.nan_to_num([named[name] for name in _LAYERS])
    radar = [
        radar_layers(near[fold != fold_model], window, prior, settings.radar)
        for fold_model in range(training_set.fold_models)
    ]
    targets, confidences = zip(*radar, strict=True)
    trends = () if training_set.task is None else training_set.task.layers(stack, window)
    return np.vstack([shared, targets, confidences, *trends])


@dataclass(frozen=True)
class TileBatch:
    """Tiles as (tile, channel, row, col). Radar layers have a channel a fold model, others one.

    `counted` marks the cells that losses see: ice in the train core and in the tile's core.
    `jitter` is added to the features, for the CNN. A `GapTask` brings `trend` and `hidden`.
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
    trend: TrendLayers[Tensor] | None
    hidden: HiddenPicks[Tensor] | None

    @classmethod
    def of(
        cls, features: Tensor, layers: Tensor, jitter: Tensor, *hidden: Tensor, border: int
    ) -> TileBatch:
        named = dict(zip(_LAYERS, layers[:, : len(_LAYERS)].split(1, dim=1), strict=True))
        target, confidence, *trend = layers[:, len(_LAYERS) :].chunk(6 if hidden else 2, dim=1)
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
            trend=TrendLayers(*trend) if hidden else None,
            hidden=HiddenPicks(*hidden) if hidden else None,
        )


class RadarLayers(NamedTuple):
    """The splatted residual, NaN where none lands, and the confidence exp(-d / decay), with d the
    distance in cells to the nearest pick.
    """

    target: np.ndarray
    confidence: np.ndarray


def radar_reach(settings: RadarSettings) -> int:
    """How many cells away a pick can still change `radar_layers`."""
    return max(round(_DECAY_LENGTHS * settings.confidence_decay), 8)


def radar_layers(
    radar: LocatedPicks, window: Window, prior: np.ndarray, settings: RadarSettings
) -> RadarLayers:
    reach = radar_reach(settings)
    wide = window.grow(reach)
    near = radar[radar.inside(wide)]
    distance = np.minimum(distance_to(near.picked(wide))[window.within(wide)], reach)
    of_bed = settings.splat == "bed"
    mean, _ = splat(
        near.rows - wide.top,
        near.cols - wide.left,
        near.bed if of_bed else near.residual,
        wide.shape,
        settings.neighbours,
        settings.radius,
    )
    mean = mean[window.within(wide)]
    target = prior - mean if of_bed else mean
    confidence = np.exp(-distance / settings.confidence_decay)
    return RadarLayers(target.astype(np.float32), confidence.astype(np.float32))
