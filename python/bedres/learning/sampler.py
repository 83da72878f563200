"""Draws training tiles. What a step draws depends on the seed and the step alone."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor
from math import ceil, sqrt
from typing import Self

import numpy as np
import torch
from torch import Tensor

from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.grids.tiling import align
from bedres.learning.augmentation import TRANSFORMS, restore, transform
from bedres.learning.patches import LAYER_VECTORS, Patch, TileBatch
from bedres.learning.training_set import PATCH, TrainingSet
from bedres.runtime.ranks import Ranks
from bedres.runtime.threads import granted
from bedres.settings import TrainSettings

# A region of more patches than this is visited in rounds: this many patches are held in memory
# for so many steps, while those of the next round are read.
ROUND_PATCHES = 12
ROUND_STEPS = 64
# Among more than this many, nearly every patch of a round must be read, so it lasts twice as long.
_MANY_PATCHES = 10 * ROUND_PATCHES

_STEPS, _TASK_STEPS = (10, 24), (1, 24)  # in an epoch, at least and at most
_NOISE_PLAY = 64  # cells by which the field of noise is wider than a tile
_STEPS_AHEAD = 3  # batches that are cut in advance
# The streams of random numbers. The third is that of `mlp.PickSampler`.
_ROUNDS = 0
_TILES = 1
_NOISE = 3


def whole_batch(settings: TrainSettings, ranks: Ranks) -> int:
    """Return the tiles in a step: the batch, rounded up until the ranks get equal shares."""
    return ceil(settings.batch / ranks.size) * ranks.size


def steps_ahead(device: torch.device) -> int:
    """Return how many batches to cut while a step runs. None if the step takes every CPU."""
    busy = device.type == "cpu" and torch.get_num_threads() >= granted()
    return 0 if busy else _STEPS_AHEAD


class TileSampler:
    """Samples tile positions that hold trainable ice, favouring those with radar in their core."""

    def __init__(self, training_set: TrainingSet, ranks: Ranks) -> None:
        self.training_set, self.ranks, self.settings = (
            training_set,
            ranks,
            training_set.settings.train,
        )
        self.batch = whole_batch(self.settings, ranks)
        grid = training_set.region.grid
        side = max(PATCH // self.settings.stride, 1) * self.settings.stride
        found = (self._positions(patch) for patch in align(grid, grid.window).blocks(side))
        self.positions = [positions for positions in found if len(positions)]
        if not self.positions:
            raise BedresError(
                f"{training_set.region.path}: no grounded ice to train on. Check its mask."
            )
        self._weight = np.array([positions[:, 2].sum() for positions in self.positions], float)
        self._round_steps = ROUND_STEPS * (2 if len(self.positions) > _MANY_PATCHES else 1)
        self._loader = ThreadPoolExecutor(max(1, granted() // 2))
        self._patches: dict[int, Future[Patch]] = {}
        self._ahead = steps_ahead(ranks.device)
        self._cutter = ThreadPoolExecutor(min(_STEPS_AHEAD, granted()))
        self._cuts: dict[int, Future[list[Tensor]]] = {}
        self._noise = _noise_field(training_set)

    def _positions(self, patch: Window) -> np.ndarray:
        """Return (top, left, weight, cells of picks) of the cores that start in a patch."""
        training_set, core, stride = self.training_set, self.settings.core, self.settings.stride
        reach = Window(patch.top, patch.left, patch.bottom + core, patch.right + core)
        real = reach.clip(training_set.region.grid.window)
        ice = np.zeros(reach.shape, bool)
        ice[real.within(reach)] = training_set.region.read("mask", real) > 0
        ice[real.within(reach)] &= training_set.split.train_core(real)
        which = training_set.cells.inside(real)
        if training_set.fold_models == 1:
            which = which[training_set.fold[which] != 0]
        rows, cols = np.divmod(training_set.cells.cell[which], training_set.cells.width)
        picked = np.zeros(reach.shape, bool)
        picked[rows - reach.top, cols - reach.left] = True
        corners = [np.arange(0, size, stride) for size in patch.shape]

        def in_core(cells: np.ndarray) -> np.ndarray:
            strips = np.array([cells[row : row + core].sum(axis=0) for row in corners[0]])
            return np.column_stack([strips[:, col : col + core].sum(axis=1) for col in corners[1]])

        trainable = in_core(ice) > 0
        picks = in_core(picked)[trainable]
        weight = np.where(picks > 0, self.settings.radar_tile_weight, 1.0)
        starts = np.argwhere(trainable) * stride + patch[:2]
        if training_set.task is not None:
            # Every tile hides as many picks, so those that have more must come up more often.
            weight *= np.maximum(picks, 1) * training_set.task.emphasis(starts + core / 2)
        return np.column_stack([starts, weight, picks])

    @property
    def steps_an_epoch(self) -> int:
        """One tile a position or, for "root", a number that grows as the root of the area: that
        of the ice or, for a task, that of the survey.
        """
        count = sum(map(len, self.positions))
        if self.settings.epoch_size == "positions":
            return ceil(count / self.batch)
        batches = self.settings.stride / self.batch
        if self.training_set.task is None:
            return int(np.clip(round(sqrt(count) * batches / 10), *_STEPS))
        surveyed = sum(np.count_nonzero(positions[:, 3]) for positions in self.positions)
        return int(np.clip(round(sqrt(surveyed) * batches / 5), *_TASK_STEPS))

    def _round(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the patches of a round and the chance of each."""
        chance = self._weight / self._weight.sum()
        if len(chance) <= ROUND_PATCHES:
            return np.arange(len(chance)), chance
        random = np.random.default_rng([self.settings.seed, _ROUNDS, number])
        chosen = random.choice(len(chance), ROUND_PATCHES, p=chance)
        return chosen, np.full(ROUND_PATCHES, 1 / ROUND_PATCHES)

    def _read(self, patch: int) -> Patch:
        corners, core = self.positions[patch][:, :2].astype(int), self.settings.core
        window = Window(*corners.min(axis=0).tolist(), *(corners.max(axis=0) + core).tolist())
        return Patch.read(self.training_set, window.grow(self.settings.border))

    def draw(self, step: int) -> TileBatch:
        """Return this rank's share of a step's tiles, on its device."""
        if self._ahead:
            self._cuts = {
                later: self._cuts.get(later)
                or self._cutter.submit(self._cut, later, self._hold(later))
                for later in range(step, step + self._ahead + 1)
            }
            parts = self._cuts.pop(step).result()
        else:
            parts = self._cut(step, self._hold(step))
        moved = (part.to(self.ranks.device, non_blocking=True) for part in parts)
        return TileBatch.of(*moved, border=self.settings.border)

    def _hold(self, step: int) -> dict[int, Future[Patch]]:
        """Keep or start reading the patches of a step's round and the next, and drop the rest."""
        number = step // self._round_steps
        wanted = dict.fromkeys([*self._round(number)[0], *self._round(number + 1)[0]])
        self._patches = {
            patch: self._patches.get(patch) or self._loader.submit(self._read, patch)
            for patch in wanted
        }
        return self._patches

    def _cut(self, step: int, held: dict[int, Future[Patch]]) -> list[Tensor]:
        """Return the features, layers, jitter and any hidden picks of a step, on the CPU."""
        settings, vectors = self.settings, self.training_set.features.cnn_vectors
        patches, chance = self._round(step // self._round_steps)
        tiles = []
        for index in range(self.ranks.rank, self.batch, self.ranks.size):
            random = np.random.default_rng([settings.seed, _TILES, step, index])
            patch = random.choice(patches, p=chance)
            positions = self.positions[patch]
            top, left, *_ = map(
                int, random.choice(positions, p=positions[:, 2] / self._weight[patch])
            )
            core = Window(top, left, top + settings.core, left + settings.core)
            features, layers = held[patch].result().cut(core.grow(settings.border))
            which = int(random.choice(TRANSFORMS)) if random.random() < settings.augment else 0
            turned = transform(features, which, vectors), transform(layers, which, LAYER_VECTORS)
            tiles.append((*turned, self._jitter(random), *self._hidden(core, which, random)))
        return [_pinned(torch.stack(part), self.ranks.device) for part in zip(*tiles, strict=True)]

    def _jitter(self, random: np.random.Generator) -> Tensor:
        """Return a shift of each feature or, for a task, of each feature of each cell."""
        if self._noise is None:
            shape = len(self.training_set.features.for_cnn), 1, 1
            shifts = random.standard_normal(shape, np.float32)
            return torch.from_numpy(shifts * self.settings.feature_noise)
        side = self.settings.tile
        top, left = random.integers(_NOISE_PLAY, size=2).tolist()
        return self._noise[:, top : top + side, left : left + side]

    def _hidden(self, core: Window, which: int, random: np.random.Generator) -> list[Tensor]:
        """Return the task's `HiddenPicks`, in a tile that is turned by the transform `which`."""
        if self.training_set.task is None:
            return []
        tile = core.grow(self.settings.border)
        hidden = self.training_set.task.hidden(core, tile, random)
        moved_to = restore(torch.arange(self.settings.tile**2).view(tile.shape), which).flatten()
        return list(map(torch.from_numpy, hidden._replace(cell=moved_to.numpy().take(hidden.cell))))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._loader.shutdown(cancel_futures=True)
        self._cutter.shutdown(cancel_futures=True)
        self._cuts.clear()
        self._patches.clear()


def _pinned(values: Tensor, device: torch.device) -> Tensor:
    """A GPU copies from pinned memory while the training thread goes on."""
    if device.type != "cuda":
        return values
    # A new thread starts on GPU 0, and would take memory there.
    with torch.cuda.device(device):
        return values.pin_memory()


def _noise_field(training_set: TrainingSet) -> Tensor | None:
    """Return the noise that a task's tiles take pieces of. Fresh noise would cost half a step."""
    if training_set.task is None:
        return None
    settings, features = training_set.settings.train, training_set.features
    side, random = settings.tile + _NOISE_PLAY, np.random.default_rng([settings.seed, _NOISE])
    noise = random.standard_normal((len(features.for_cnn), side, side), np.float32)
    noise[features.shared :] = 0
    return torch.from_numpy(noise * np.float32(training_set.task.noise))
