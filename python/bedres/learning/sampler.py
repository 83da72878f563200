"""Draws training tiles. What a step draws depends on the seed and the step alone.

A region is read in patches, from which tiles are cut while the step before runs. Each method says
what a patch holds, and how likely each tile is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from math import ceil
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.grids.tiling import align
from bedres.learning.augmentation import TRANSFORMS, transform
from bedres.learning.training_picks import PATCH
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region
from bedres.region.splits import Split
from bedres.runtime.ranks import Ranks
from bedres.runtime.threads import confine, granted
from bedres.runtime.workers import side_by_side, worker_count
from bedres.settings import TrainSettings

Batch = TypeVar("Batch")

# A region of more patches than this is visited in rounds: this many patches are held in memory
# for so many steps, while those of the next round are read.
ROUND_PATCHES = 12
ROUND_STEPS = 64
# Among more than this many, nearly every patch of a round must be read, so it lasts twice as long.
_MANY_PATCHES = 10 * ROUND_PATCHES

_STEPS_AHEAD = 3  # batches that are cut in advance
# The streams of random numbers.
_ROUNDS = 0
_TILES = 1


def steps_ahead(device: torch.device) -> int:
    """Return how many batches to cut while a step runs. None if the step takes every CPU."""
    busy = device.type == "cpu" and torch.get_num_threads() >= granted()
    return 0 if busy else _STEPS_AHEAD


def in_core(mask: Tensor, border: int) -> Tensor:
    """Return a mask over some tiles with their borders set to 0."""
    core, size = torch.zeros_like(mask), mask.shape[-1]
    core[..., border : size - border, border : size - border] = 1
    return mask * core


@dataclass(frozen=True)
class Patch:
    """Some (channel, row, col) `stacks` over a `window`. The first holds the network's inputs."""

    window: Window
    stacks: list[Tensor]

    @classmethod
    def of(cls, window: Window, inputs: np.ndarray, real: Window, *layers: np.ndarray) -> Patch:
        """The `layers` cover the `real` part of the window, on the grid, and are 0 beyond it."""
        stacks = [inputs]
        for values in layers:
            stacks.append(np.zeros((len(values), *window.shape), np.float32))
            stacks[-1][:, *real.within(window)] = values
        return cls(window, [torch.from_numpy(stack) for stack in stacks])

    def cut(self, tile: Window) -> list[Tensor]:
        return [stack[:, *tile.within(self.window)] for stack in self.stacks]


class Positions(NamedTuple):
    """The (top, left) `corners` of some tiles' cores, with the `weight` by which each is drawn and
    its cells of `picks`.
    """

    corners: np.ndarray
    weight: np.ndarray
    picks: np.ndarray


class TileSampler(ABC, Generic[Batch]):
    """Draws from the tile positions whose core holds ice in the split's train core.

    `vectors` gives, for each stack of a patch, the channels at which a vector starts. The share
    `augment` of the tiles is turned or mirrored.
    """

    def __init__(
        self,
        region: Region,
        split: Split,
        cells: LocatedPicks,
        settings: TrainSettings,
        vectors: Sequence[Sequence[int]],
        ranks: Ranks,
        augment: float,
    ) -> None:
        self.region, self.split, self.cells = region, split, cells
        self.settings, self.vectors, self.ranks = settings, vectors, ranks
        self.augment = augment
        self.batch = ranks.whole_batch(settings.batch)
        side = max(PATCH // settings.stride, 1) * settings.stride
        found = side_by_side(
            self._positions, list(align(region.grid, region.grid.window).blocks(side))
        )
        self.positions = [positions for positions in found if len(positions.corners)]
        if not self.positions:
            raise BedresError(f"{region.path}: no grounded ice to train on. Check its mask.")
        self._weight = np.array([positions.weight.sum() for positions in self.positions], float)
        self._round_steps = ROUND_STEPS * (2 if len(self.positions) > _MANY_PATCHES else 1)
        self._loader = ThreadPoolExecutor(
            worker_count(min(max(granted() - 1, 1), ROUND_PATCHES)),
            initializer=confine,
            initargs=(1,),
        )
        self._patches: dict[int, Future[Patch]] = {}
        self._ahead = steps_ahead(ranks.device)
        self._cutter = ThreadPoolExecutor(min(_STEPS_AHEAD, granted()))
        self._cuts: dict[int, Future[list[Tensor]]] = {}

    @abstractmethod
    def likelihood(self, corners: np.ndarray, picks: np.ndarray) -> np.ndarray:
        """Return the weights of the cores at these `corners`, with so many cells of `picks`."""

    @abstractmethod
    def root_steps(self) -> int:
        """Return the steps of an epoch whose length grows as the root of the area."""

    @abstractmethod
    def read(self, window: Window) -> Patch:
        """Read a patch, which may reach beyond the grid."""

    @abstractmethod
    def assemble(self, parts: list[Tensor]) -> Batch:
        """Make a batch of the tiles' stacks, and of whatever `dress` has added to them."""

    def dress(
        self, stacks: list[Tensor], core: Window, which: int, random: np.random.Generator
    ) -> list[Tensor]:
        """Add to a drawn tile, which the transform `which` has turned."""
        return stacks

    def _positions(self, patch: Window) -> Positions:
        """Return those whose core starts in a patch."""
        core, stride = self.settings.core, self.settings.stride
        reach = Window(patch.top, patch.left, patch.bottom + core, patch.right + core)
        real = reach.clip(self.region.grid.window)
        ice, picked = np.zeros((2, *reach.shape), bool)
        ice[real.within(reach)] = (self.region.read("mask", real) > 0) & self.split.train_core(real)
        if not ice.any():
            return Positions(np.empty((0, 2), int), np.empty(0), np.empty(0, int))
        picked[real.within(reach)] = self.cells.picked(real)
        tops, lefts = (np.arange(0, size, stride) for size in patch.shape)

        def count(cells: np.ndarray) -> np.ndarray:
            for starts in (tops, lefts):
                sums = np.cumsum(np.pad(cells, ((1, 0), (0, 0))), axis=0, dtype=np.int32)
                cells = (sums[starts + core] - sums[starts]).T
            return cells

        trainable = count(ice) > 0
        corners, picks = np.argwhere(trainable) * stride + patch[:2], count(picked)[trainable]
        return Positions(corners, self.likelihood(corners, picks), picks)

    def every_position(self) -> Positions:
        return Positions(*map(np.concatenate, zip(*self.positions, strict=True)))

    @property
    def steps_an_epoch(self) -> int:
        if self.settings.epoch_size == "root":
            return self.root_steps()
        return ceil(len(self.every_position().corners) / self.batch)

    def _round(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the patches of a round and the chance of each."""
        chance = self._weight / self._weight.sum()
        if len(chance) <= ROUND_PATCHES:
            return np.arange(len(chance)), chance
        random = np.random.default_rng([self.settings.seed, _ROUNDS, number])
        chosen = random.choice(len(chance), ROUND_PATCHES, p=chance)
        return chosen, np.full(ROUND_PATCHES, 1 / ROUND_PATCHES)

    def _read_around(self, corners: np.ndarray) -> Patch:
        ends = corners.max(axis=0) + self.settings.core
        cores = Window(*corners.min(axis=0).tolist(), *ends.tolist())
        return self.read(cores.grow(self.settings.border))

    def fixed(self, corners: np.ndarray) -> list[Batch]:
        """Return the tiles at these corners as they are, in batches on this rank's device."""
        size = self.batch // self.ranks.size
        groups = (corners[start : start + size] for start in range(0, len(corners), size))
        tiles = ([self._read_around(corner[None]).stacks for corner in group] for group in groups)
        return [self._on_device(self._stacked(group)) for group in tiles]

    def draw(self, step: int) -> Batch:
        """Return this rank's share of a step's tiles, on its device."""
        if not self._ahead:
            return self._on_device(self._cut(step, self._hold(step)))
        self._cuts = {
            later: self._cuts.get(later) or self._cutter.submit(self._cut, later, self._hold(later))
            for later in range(step, step + self._ahead + 1)
        }
        return self._on_device(self._cuts.pop(step).result())

    def _on_device(self, parts: list[Tensor]) -> Batch:
        return self.assemble([part.to(self.ranks.device, non_blocking=True) for part in parts])

    def _stacked(self, tiles: list[list[Tensor]]) -> list[Tensor]:
        return [_pinned(torch.stack(part), self.ranks.device) for part in zip(*tiles, strict=True)]

    def _hold(self, step: int) -> dict[int, Future[Patch]]:
        """Keep or start reading the patches of a step's round and the next, and drop the rest."""
        number = step // self._round_steps
        wanted = dict.fromkeys([*self._round(number)[0], *self._round(number + 1)[0]])
        self._patches = {
            patch: self._patches.get(patch)
            or self._loader.submit(self._read_around, self.positions[patch].corners)
            for patch in wanted
        }
        return self._patches

    def _cut(self, step: int, held: dict[int, Future[Patch]]) -> list[Tensor]:
        """Return this rank's tiles of a step, on the CPU."""
        settings = self.settings
        patches, chance = self._round(step // self._round_steps)
        tiles = []
        for index in range(self.ranks.rank, self.batch, self.ranks.size):
            random = np.random.default_rng([settings.seed, _TILES, step, index])
            patch = random.choice(patches, p=chance)
            corners, weight, _ = self.positions[patch]
            top, left = random.choice(corners, p=weight / self._weight[patch]).tolist()
            core = Window(top, left, top + settings.core, left + settings.core)
            stacks = held[patch].result().cut(core.grow(settings.border))
            which = int(random.choice(TRANSFORMS)) if random.random() < self.augment else 0
            turned = [
                transform(stack, which, vectors)
                for stack, vectors in zip(stacks, self.vectors, strict=True)
            ]
            tiles.append(self.dress(turned, core, which, random))
        return self._stacked(tiles)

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
