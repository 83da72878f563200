"""The tiles on which the CNN learns, with the picks that are hidden in each."""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bedres.fitting.cnn.task import CnnTask, HiddenPicks, MlpMap
from bedres.grids.grid import Window
from bedres.learning.augmentation import restore
from bedres.learning.sampler import Patch, TileSampler, in_core
from bedres.paper.radar import radar_layers, radar_reach
from bedres.paper.tiles import Ice, read_ice
from bedres.runtime.ranks import Ranks

_ROOT_STEPS = 1, 24  # in an epoch, at least and at most
_NOISE_PLAY = 64  # cells by which the field of noise is wider than a tile
_NOISE = 3  # the stream of random numbers, beside the sampler's own


class GapBatch(NamedTuple):
    """Each tensor is (tile, channel, row, col). `counted` is 1 where the losses count.

    `picked`, `confidence` and the `trend` have a channel for each fold model, which knows only its
    own picks.
    """

    inputs: Tensor
    ice: Ice[Tensor]
    counted: Tensor
    picked: Tensor
    confidence: Tensor
    trend: MlpMap[Tensor]
    hidden: HiddenPicks[Tensor]


class GapTiles(TileSampler[GapBatch]):
    """A patch has the inputs, the `Ice`, the two layers of radar, and the four of the trend."""

    def __init__(self, task: CnnTask, ranks: Ranks) -> None:
        self.data = data = task.picks
        self.task, settings = task, data.settings.train
        cells = data.every_cell if data.fold_models > 1 else data.every_cell[data.every_fold != 0]
        vectors = [data.features.cnn_vectors, [0], [], []]
        # The compact network and the losses turn with a tile, so turning one would teach nothing.
        augment = 0.0 if data.settings.model.architecture == "compact" else settings.augment
        super().__init__(data.region, data.split, cells, settings, vectors, ranks, augment)
        # Tiles take pieces of one field of noise. Fresh noise would cost half a step.
        side, random = settings.tile + _NOISE_PLAY, np.random.default_rng([settings.seed, _NOISE])
        noise = random.standard_normal((len(data.features.for_cnn), side, side), np.float32)
        noise[data.features.shared :] = 0
        self._noise = torch.from_numpy(noise * np.float32(task.noise))

    def likelihood(self, corners: np.ndarray, picks: np.ndarray) -> np.ndarray:
        """Every tile hides as many picks, so those that have more must come up more often."""
        emphasis = self.data.emphasis(corners + self.settings.core / 2)
        with_radar = np.where(picks > 0, self.settings.radar_tile_weight, 1.0)
        return with_radar * (np.maximum(picks, 1) * emphasis)

    def root_steps(self) -> int:
        """Each regime is learned nearly on its own, and so gets as many."""
        surveyed = np.count_nonzero(self.every_position().picks)
        steps = sqrt(surveyed) * (self.settings.stride / self.batch) / 5
        return int(np.clip(round(steps), *_ROOT_STEPS)) * (1 + len(self.data.features.regimes))

    def read(self, window: Window) -> Patch:
        data, region, settings = self.data, self.data.region, self.data.settings
        real = window.clip(region.grid.window)
        stack = data.features.read(region, window)
        ice = read_ice(region, data.split, real, settings.loss.velocity_factor)
        which = data.every_cell.inside(real.grow(radar_reach(settings.radar)))
        near, fold, prior = (
            data.every_cell[which],
            data.every_fold[which],
            region.read("prior", real),
        )
        folds = [
            radar_layers(near[fold != fold_model], real, prior, settings.radar)
            for fold_model in range(data.fold_models)
        ]
        radar = np.array([one.picked for one in folds] + [one.confidence for one in folds])
        trend = np.vstack(self.task.layers(stack[:, *real.within(window)], real))
        return Patch.of(window, stack[data.features.for_cnn], real, ice, radar, trend)

    def dress(
        self, stacks: list[Tensor], core: Window, which: int, random: np.random.Generator
    ) -> list[Tensor]:
        """Add noise to the inputs, and draw the picks to hide."""
        inputs, *layers = stacks
        side, tile = self.settings.tile, core.grow(self.settings.border)
        top, left = random.integers(_NOISE_PLAY, size=2).tolist()
        noisy = inputs + self._noise[:, top : top + side, left : left + side]
        hidden = self.task.hidden(core, tile, random)
        if which:
            moved_to = restore(torch.arange(side**2).view(tile.shape), which).flatten()
            hidden = hidden._replace(cell=moved_to.numpy().take(hidden.cell))
        return [noisy, *layers, *map(torch.from_numpy, hidden)]

    def assemble(self, parts: list[Tensor]) -> GapBatch:
        inputs, ice_layers, radar, trend, *hidden = parts
        ice = Ice(*ice_layers.split(1, dim=1))
        picked, confidence = radar.split(self.data.fold_models, dim=1)
        return GapBatch(
            inputs=inputs,
            ice=ice,
            counted=in_core(ice.trains, self.settings.border),
            picked=picked,
            confidence=confidence,
            trend=MlpMap(*trend.split(self.data.fold_models, dim=1)),
            hidden=HiddenPicks(*hidden),
        )
