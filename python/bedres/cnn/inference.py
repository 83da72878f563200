"""Reads the features of a window's cells, and runs the CNN over them, tile by tile."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.steered import SteeredDeepLab
from bedres.grids.grid import Window
from bedres.learning.augmentation import TRANSFORMS
from bedres.learning.standardising import Standardiser
from bedres.paper.stitching import Inputs, Layout, stitch
from bedres.region.region import Region
from bedres.settings import Settings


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
) -> Reading:
    """Read the `wanted` cells of a window. Unless `with_cnn`, the CNN gives zeros."""
    if not (with_cnn and wanted.any()):
        cnn = np.zeros((network.fold_models, np.count_nonzero(wanted)), np.float32)
        return Reading(_table(features.read(region, window), window, window, wanted), cnn)
    outputs, inputs = run_cnn(network, features, region, window, wanted, settings)
    return Reading(_table(inputs.stack, inputs.span, window, wanted), outputs[:, wanted])


def run_cnn(
    network: FoldNetworks,
    features: Standardiser,
    region: Region,
    window: Window,
    wanted: np.ndarray,
    settings: Settings,
) -> tuple[np.ndarray, Inputs]:
    """Return the (fold, row, col) output over a window, and all the features that were read.

    Tiles that hold no `wanted` cell are skipped, and cells that no tile covers are NaN.
    """
    layout = Layout.of(network, settings)
    tiles = layout.cores(region.grid, window, wanted)
    span = layout.span(tiles)
    stack = features.read(region, span)
    if isinstance(cnn := network.cnn[0], SteeredDeepLab) and cnn.has_kernel:
        channels = [stack[index] for index in features.for_cnn]
        outputs = _run_kernel(cnn, channels, span, tiles, window)
    else:
        inputs = Inputs(stack[features.for_cnn], span, features.cnn_vectors)
        transforms = TRANSFORMS if settings.predict.tta else range(1)
        outputs = stitch(network, inputs, layout, tiles, window, transforms)
    return outputs, Inputs(stack, span, features.vectors)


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
