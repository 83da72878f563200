"""Makes one CNN out of the fold models, which is stored and maps in a fifth of their time.

It is no wider than each of them, and learns (Hinton et al. 2015) to give the mean of their outputs
on the ice of the patches that validate them. That costs a little accuracy: see docs/performance.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import KernelCnn, steered_reach
from bedres.fitting.training_data import TrainingData
from bedres.grids.grid import Window
from bedres.learning.checkpoint import weights_of, with_weights
from bedres.learning.optimiser import AdamW, ramped
from bedres.model.record import Weights
from bedres.runtime.devices import CPU
from bedres.runtime.workers import in_parallel, workers

# On less ice, distilling would take longer than it saves.
LEAST_ICE = 2**21  # cells

_STEPS = 600
_BATCH = 2  # tiles
_CORE = 32  # cells a side, which count
_BORDER = 8  # cells
_RATE = 0.004  # of AdamW
_TILES = 300


class _Tile(NamedTuple):
    """The CNN's `inputs`, and over the core the fold models' mean `output` and the `ice`."""

    inputs: np.ndarray
    output: np.ndarray
    ice: np.ndarray


def distilled_cnn(weights: Weights, picks: TrainingData) -> Weights:
    """Return the weights to store. Only the default architecture is distilled."""
    folds = KernelCnn.of(weights, picks.features, picks.settings.model)
    if folds is None or folds.fold_models == 1:
        return weights
    most = _TILES // len(picks.studied)
    patches = in_parallel(
        lambda patch: _tiles(folds, picks, patch, most), picks.studied, "Distilling"
    )
    # The linear terms can be averaged. The rest starts from one fold model.
    start = {
        name: values.mean(axis=0, keepdims=True) if ".linear." in name else values[:1]
        for name, values in weights.items()
    }
    one = with_weights(
        lambda: FoldNetworks.reading(picks.features, picks.settings.model, 1), start, CPU
    )
    tiles = [tile for patch in patches for tile in patch]
    with workers(1, small_steps=True) as thread:
        thread.submit(_descend, one.requires_grad_(), tiles, picks.settings.train.seed).result()
    return weights_of(one)


def _tiles(folds: KernelCnn, picks: TrainingData, patch: Window, most: int) -> list[_Tile]:
    """Return at `most` so many tiles of a patch, which hold ice."""
    region, features = picks.region, picks.features
    ice = region.read("mask", patch) > 0
    values, stack, span = folds.run(features, region, patch, np.ones_like(ice), picks.settings)
    inner = span.grow(-steered_reach(folds.rates))
    output, counted = np.zeros((2, *np.add(inner.shape, _CORE)), np.float32)
    output[patch.within(inner)], counted[patch.within(inner)] = values.mean(axis=0), ice
    cores = [
        Window(top, left, top + _CORE, left + _CORE) for top, left, _, _ in inner.blocks(_CORE)
    ]
    cores, tiles = [core for core in cores if counted[core.within(inner)].any()], []
    for index in np.random.default_rng(picks.settings.train.seed).permutation(len(cores))[:most]:
        core = cores[index]
        tile, here = core.grow(_BORDER), core.within(inner)
        inputs, known = np.zeros((len(features.for_cnn), *tile.shape), np.float32), tile.clip(span)
        inputs[:, *known.within(tile)] = stack[features.for_cnn, *known.within(span)]
        tiles.append(_Tile(inputs, output[here], counted[here]))
    return tiles


def _descend(one: FoldNetworks, tiles: list[_Tile], seed: int) -> None:
    optimiser, random = AdamW(one.parameters(), eps=1e-6), np.random.default_rng(seed)
    for step in range(_STEPS):
        batch = [tiles[index] for index in random.integers(len(tiles), size=_BATCH)]
        inputs, output, ice = (
            torch.from_numpy(np.stack(part)) for part in zip(*batch, strict=True)
        )
        found = one(inputs)[:, 0, _BORDER:-_BORDER, _BORDER:-_BORDER]
        (ice * (found - output).square()).mean().backward()
        optimiser.step(_RATE * ramped(step, _STEPS, warmup=10))
        optimiser.zero_grad()
