"""A patch of the region made ready for cutting tiles from, and a batch of such tiles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bedres.geometry import distance_to, splat
from bedres.grids.grid import Window
from bedres.grids.physics import MASS_FIELDS
from bedres.kernels.filters import blur
from bedres.learning.losses import Flow
from bedres.learning.training_set import TrainingSet, bed_slope
from bedres.region.picks import LocatedPicks
from bedres.settings import RadarSettings

# The channels of a patch's `layers`. Three more follow for each fold model: first every
# fold model's radar target, then its confidence, then its first guess less the shared thickness.
_LAYERS = ("vx", "vy", "source", "has_flux", "thickness", "ice", "train", "flatness")
LAYER_VECTORS = (0,)
_LEVEL_SIGMA = 16  # cells, of the Gaussian mean that gives the broad level of the picks
_LEVEL_PSEUDO_COUNT = 1e-3  # picks a cell, under which that level fades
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
        layers = np.zeros((len(_LAYERS) + 3 * training_set.fold_models, *window.shape), np.float32)
        stack = training_set.features.read(training_set.region, window)
        layers[:, *real.within(window)] = _layers(
            training_set, real, stack[:, *real.within(window)]
        )
        features = np.ascontiguousarray(stack[: training_set.features.shared])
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
    guesses = None if training_set.first_guess is None else training_set.first_guess(stack, window)
    radar, offsets = [], np.zeros((training_set.fold_models, *window.shape), np.float32)
    for fold_model in range(training_set.fold_models):
        own, bed = near[fold != fold_model], prior
        if guesses is not None:
            own, guess = _levelled(own, np.where(ice, guesses[fold_model], np.nan), window)
            bed = surface - guess
            offsets[fold_model] = np.nan_to_num(guess - shared[_LAYERS.index("thickness")])
        radar.append(radar_layers(own, window, bed, settings.radar))
    targets, confidences = zip(*radar, strict=True)
    return np.vstack([shared, targets, confidences, offsets])


def _levelled(
    picks: LocatedPicks, guess: np.ndarray, window: Window
) -> tuple[LocatedPicks, np.ndarray]:
    """Move a first guess to the broad level of the picks, as kriging will. Compare the two."""
    here = picks.inside(window)
    rows, cols = np.divmod(picks.cell[here], picks.width)
    left = np.full(window.shape, np.nan, np.float32)
    left[rows - window.top, cols - window.left] = picks.thickness[here] - picks.sample(
        guess, window, here
    )
    total, weight = blur([left, np.isfinite(left)], _LEVEL_SIGMA, 3 * _LEVEL_SIGMA)
    guess = np.maximum(guess + total / (weight + _LEVEL_PSEUDO_COUNT), 0)
    residual = np.full(len(picks), np.nan, np.float32)
    residual[here] = picks.thickness[here] - picks.sample(guess, window, here)
    return replace(picks, residual=residual), guess


@dataclass(frozen=True)
class TileBatch:
    """Tiles as (tile, channel, row, col). Radar layers have a channel a fold model, others one.

    `counted` marks the cells that losses see: ice in the train core and in the tile's core.
    `jitter` shifts each feature of each tile, for the CNN. A fold model corrects `thickness` +
    `guess`. If there are `hidden` cells, it must predict their picks from those in the others.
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
    guess: Tensor
    hidden: Tensor | None = None

    @classmethod
    def of(cls, features: Tensor, layers: Tensor, jitter: Tensor, border: int) -> TileBatch:
        named = dict(zip(_LAYERS, layers[:, : len(_LAYERS)].split(1, dim=1), strict=True))
        target, confidence, guess = layers[:, len(_LAYERS) :].chunk(3, dim=1)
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
            guess=guess,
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
