"""Runs a network over any window of a region, tile by tile."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.steered import SteeredDeepLab
from bedres.grids.grid import Grid, Window
from bedres.grids.tiling import align
from bedres.learning.augmentation import TRANSFORMS
from bedres.learning.standardising import Standardiser
from bedres.paper.stitching import Inputs, Layout, stitch
from bedres.region.reader import Region
from bedres.settings import Settings

_CORE_REACHES = 8  # the side of a core whose border is one reach wide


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


def tile_layout(network: FoldNetworks, settings: Settings) -> Layout:
    """A network that depends on its whole tile gets overlapping tiles like those of training."""
    if network.reach is None:
        return Layout.like_training(settings)
    tile = settings.predict.tile
    core = _CORE_REACHES * network.reach if tile is None else max(tile - 2 * network.reach, 32)
    return Layout(core, network.reach, core)


def plan_tiles(
    network: FoldNetworks, grid: Grid, window: Window, settings: Settings, wanted: np.ndarray
) -> tuple[list[Window], Window]:
    """Return the cores that hold a `wanted` cell of the window, and the span that they read."""
    layout = tile_layout(network, settings)
    tiles = layout.cores(grid, window, wanted)
    if network.reach is not None:
        tiles = [tile.clip(align(grid, window)) for tile in tiles]
    return tiles, layout.span(tiles or [window])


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
    if isinstance(cnn := network.cnn[0], SteeredDeepLab) and cnn.has_kernel:
        return _run_kernel(cnn, [stack[index] for index in features.for_cnn], span, tiles, window)
    count = network.fold_models * (1 if network.mlp is None else 3)
    if not tiles:
        return np.full((count, *window.shape), np.nan, np.float32)
    layout, device = tile_layout(network, settings), next(network.parameters()).device

    def forward(inputs: Tensor) -> Tensor:
        return torch.cat(network(inputs, layout.border), dim=1)[:, :count]

    inputs = Inputs(stack[features.for_cnn], span, features.cnn_vectors)
    return stitch(forward, inputs, layout, tiles, window, device, TRANSFORMS if tta else range(1))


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
