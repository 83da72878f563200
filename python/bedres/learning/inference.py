"""Runs a network over any window of a region, tile by tile."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from bedres.grids.grid import Grid, Window
from bedres.grids.tiling import align, cores
from bedres.kernels.tiles import Stitcher
from bedres.learning.augmentation import TRANSFORMS, restore, transform
from bedres.learning.fold_networks import FoldNetworks
from bedres.learning.networks.steered import SteeredDeepLab
from bedres.learning.standardising import Standardiser
from bedres.region.reader import Region
from bedres.runtime.devices import autocast
from bedres.settings import Settings

T = TypeVar("T")

_CORE_REACHES = 8  # the side of a core whose border is one reach wide
# A GPU takes 16 of the paper's tiles at once. A CPU gains only while a batch stays in its cache.
_CPU_CELLS = 2**15
_GPU_CELLS = 2**20


@dataclass(frozen=True)
class Inferred:
    """A network's outputs as (fold, ...), and the novelty of its input as (...)."""

    cnn: np.ndarray
    mlp: np.ndarray
    log_scale: np.ndarray
    novelty: np.ndarray

    @classmethod
    def unstack(cls, layers: np.ndarray) -> Inferred:
        cnn, mlp, log_scale = np.split(layers[:-1], 3)
        return cls(cnn, mlp, log_scale, layers[-1])


def tile_layout(network: FoldNetworks, settings: Settings) -> tuple[int, int, int]:
    """Return the core, border and stride of the tiles to predict on.

    A network that depends on its whole tile gets tiles like those that it was trained on.
    """
    train, tile = settings.train, settings.predict.tile
    if network.reach is not None:
        core = _CORE_REACHES * network.reach if tile is None else max(tile - 2 * network.reach, 32)
        return core, network.reach, core
    core = max((tile or 0) - 2 * train.border, train.core)
    return core, train.border, core - (train.core - train.stride)


def plan_tiles(
    network: FoldNetworks, grid: Grid, window: Window, settings: Settings, wanted: np.ndarray
) -> tuple[list[Window], Window]:
    """Return the cores that hold a `wanted` cell of the window, and the span that they read."""
    core, border, stride = tile_layout(network, settings)
    tiles = cores(grid, core, stride, window)
    tiles = [tile for tile in tiles if wanted[tile.clip(window).within(window)].any()]
    if network.reach is not None:
        tiles = [tile.clip(align(grid, window)) for tile in tiles]
    corners = np.array(tiles or [window])
    span = Window(*corners[:, :2].min(0).tolist(), *corners[:, 2:].max(0).tolist())
    return tiles, span.grow(border)


def infer(
    network: FoldNetworks,
    features: Standardiser,
    region: Region,
    window: Window,
    settings: Settings,
    *,
    tta: bool,
    wanted: np.ndarray,
) -> np.ndarray:
    """Return the layers of `Inferred` over a window.

    Tiles that hold no `wanted` cell are skipped, and cells that no tile covers are NaN.
    """
    tiles, span = plan_tiles(network, region.grid, window, settings, wanted)
    stack = features.read(region, span)
    outputs = run_tiles(network, features, stack, span, tiles, window, settings, tta=tta)
    novelty = features.novelty(stack[: features.shared, *window.clip(span).within(span)])
    layers = np.zeros((3 * network.fold_models + 1, *window.shape), np.float32)
    layers[: len(outputs)] = outputs
    layers[-1][window.clip(span).within(window)] = novelty
    return np.where(np.isnan(outputs[0]), np.float32(np.nan), layers)


@torch.inference_mode()
def run_tiles(
    network: FoldNetworks,
    features: Standardiser,
    stack: np.ndarray,
    span: Window,
    tiles: list[Window],
    window: Window,
    settings: Settings,
    *,
    tta: bool,
) -> np.ndarray:
    """Return the network's outputs over a window, from a `stack` of features that covers `span`.

    Those are the CNN's of each fold model, then the MLP's two if there is one. Tiles take their
    borders from their real neighbours, and cores are averaged where they overlap.
    """
    _, border, _ = tile_layout(network, settings)
    if isinstance(cnn := network.cnn[0], SteeredDeepLab) and cnn.has_kernel:
        return _run_kernel(cnn, [stack[index] for index in features.for_cnn], span, tiles, window)
    count = network.fold_models * (1 if network.mlp is None else 3)
    stitchers = [Stitcher(window.shape) for _ in range(count)]
    device = next(network.parameters()).device
    # Rounding to 16 bits would show at the edges of tiles that otherwise agree.
    mixed = settings.train.mixed_precision and network.reach is None
    transforms, cells = TRANSFORMS if tta else range(1), cells_at_once(device)
    channels = features.for_cnn
    for batch in _batches(tiles, border, cells // len(transforms)):
        cut = [torch.from_numpy(stack[channels, *tile.grow(border).within(span)]) for tile in batch]
        inputs = _joined([tile[None] for tile in cut]).to(device)
        with autocast(device, mixed):
            outputs = _averaged(network, inputs, features.cnn_vectors, border, transforms, cells)
        corners = [[tile.top - window.top, tile.left - window.left] for tile in batch]
        found = outputs[:, :count].cpu().numpy().swapaxes(0, 1)
        for stitcher, layers in zip(stitchers, found, strict=True):
            stitcher.add(layers, corners)
    return np.stack([stitcher.mean() for stitcher in stitchers])


def _run_kernel(
    cnn: SteeredDeepLab,
    channels: list[np.ndarray],
    span: Window,
    tiles: list[Window],
    window: Window,
) -> np.ndarray:
    """This network gives the same for any turn of its input."""
    inner = span.grow(-cnn.reach)
    covered = np.zeros(inner.shape, bool)
    for tile in tiles:
        covered[tile.within(inner)] = True
    found, both = cnn.by_kernel(channels, covered), window.clip(inner)
    outputs = np.full((len(found), *window.shape), np.nan, np.float32)
    outputs[:, *both.within(window)] = found[:, *both.within(inner)]
    return outputs


def cells_at_once(device: torch.device) -> int:
    """Return the most cells of input that go through a network together, if a tile has no more."""
    return _CPU_CELLS if device.type == "cpu" else _GPU_CELLS


def _batches(tiles: list[Window], border: int, cells: int) -> Iterator[list[Window]]:
    """Yield runs of tiles of one shape, each of one tile or else of at most `cells`."""
    for (rows, cols), alike in groupby(tiles, lambda tile: tile.grow(border).shape):
        yield from _pieces(list(alike), cells // (rows * cols))


def _averaged(
    network: FoldNetworks,
    inputs: Tensor,
    vectors: list[int],
    border: int,
    transforms: Sequence[int],
    cells: int,
) -> Tensor:
    """Return the mean output over the `transforms`, run in batches of at most `cells`."""
    tiles, _, rows, cols = inputs.shape
    # An odd number of quarter turns changes the shape of a tile that is not square.
    kinds = [transforms] if rows == cols else [transforms[::2], transforms[1::2]]
    outputs: list[Tensor] = []
    for kind in kinds:
        for together in _pieces(kind, cells // (tiles * rows * cols)):
            turned = _joined([transform(inputs, which, vectors) for which in together])
            found = torch.cat(network(turned, border=border), dim=1)
            outputs += map(restore, found.split(tiles), together)
    return torch.stack(outputs).mean(0) if len(outputs) > 1 else outputs[0]


def _pieces(items: Sequence[T], most: int) -> list[list[T]]:
    size = max(most, 1)
    return [list(items[start : start + size]) for start in range(0, len(items), size)]


def _joined(batches: list[Tensor]) -> Tensor:
    """Concatenate, without copying a single batch."""
    return torch.cat(batches) if len(batches) > 1 else batches[0]


class Reading(NamedTuple):
    """Some cells' (cell, channel) features, and the CNN's (fold, cell) output."""

    table: np.ndarray
    cnn: np.ndarray


def read_cells(
    network: FoldNetworks,
    features: Standardiser,
    region: Region,
    window: Window,
    wanted: np.ndarray,
    settings: Settings,
    *,
    with_cnn: bool,
    tta: bool = False,
) -> Reading:
    """Read the `wanted` cells of a window. Unless `with_cnn`, the CNN gives zeros."""
    fold_models = network.fold_models
    cnn = np.zeros((fold_models, np.count_nonzero(wanted)), np.float32)
    if not with_cnn:
        return Reading(_table(features.read(region, window), window, window, wanted), cnn)
    tiles, span = plan_tiles(network, region.grid, window, settings, wanted)
    stack = features.read(region, span)
    outputs = run_tiles(network, features, stack, span, tiles, window, settings, tta=tta)
    return Reading(_table(stack, span, window, wanted), outputs[:fold_models, wanted])


def _table(stack: np.ndarray, span: Window, window: Window, wanted: np.ndarray) -> np.ndarray:
    """Return the `wanted` cells of a window from a stack over `span`, which is used up.

    They are packed into its own memory, which spares as much again.
    """
    both = window.clip(span)
    layers, chosen = stack[:, *both.within(span)], wanted[both.within(window)]
    table = stack.reshape(len(stack), -1)[:, : np.count_nonzero(wanted)]
    some = ... if chosen.all() else chosen
    for packed, layer in zip(table, layers, strict=True):
        packed[:] = layer[some].ravel()
    return table.T
