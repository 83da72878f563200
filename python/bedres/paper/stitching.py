"""Runs a network over overlapping tiles, and averages them into a map without seams.

Group normalisation and image pooling see the whole tile, so two tiles never agree on a cell that
they share. Each tile's weight therefore falls smoothly to nothing at the edge of its core.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import groupby
from threading import Semaphore
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from bedres.errors import BedresError
from bedres.grids.grid import Grid, Window
from bedres.grids.tiling import align, cores
from bedres.kernels.tiles import Stitcher
from bedres.learning.augmentation import TRANSFORMS, restore, transform
from bedres.settings import Settings

T = TypeVar("T")

# A GPU takes 16 of the paper's tiles at once. A CPU gains only while a batch stays in its cache.
_CPU_CELLS = 2**15
_GPU_CELLS = 2**20
# However many blocks are mapped at once, the GPU holds the batches of only two.
_TURNS_ON_GPU = Semaphore(2)
_CORE_REACHES = 8  # the side of a core whose border is one reach wide


class Layout(NamedTuple):
    """Tiles whose cores are `core` cells wide and lie `stride` apart, inside a `border`.

    They are `exact` if the border holds all that the network sees.
    """

    core: int
    border: int
    stride: int
    exact: bool = False

    @classmethod
    def of(cls, network: nn.Module, settings: Settings) -> Layout:
        """A network that states its `reach` gives the same on any tile, so its cores just abut.

        Any other gets tiles like those of training. Unless the settings give a stride, their
        cores share at least half.
        """
        train, predict = settings.train, settings.predict
        if reach := getattr(network, "reach", None):
            core = max(predict.tile - 2 * reach, 32) if predict.tile else _CORE_REACHES * reach
            return cls(core, reach, core, exact=True)
        core = max((predict.tile or 0) - 2 * train.border, train.core)
        stride = predict.stride or min(core // 2, core - train.core + train.stride)
        if stride > core:
            raise BedresError(
                f"predict.stride = {stride} would leave gaps between tiles, whose cores are "
                f"{core} cells wide. Set it to {core // 2} or less for a map without seams."
            )
        return cls(core, train.border, stride)

    def cores(self, grid: Grid, window: Window, wanted: np.ndarray, which: int = 0) -> list[Window]:
        """Return the cores that hold a `wanted` cell of the window, for the transform `which`.

        A network has a slight bias at each place in its tile, which would repeat across the map.
        So if tiles overlap, each transform's are shifted by another eighth of a stride.
        """
        shift = which * min(self.stride, self.core - self.stride) // len(TRANSFORMS)
        found = cores(grid, self.core, self.stride, window, shift)
        found = [core for core in found if wanted[core.clip(window).within(window)].any()]
        return [core.clip(align(grid, window)) for core in found] if self.exact else found

    def span(self, tiles: Sequence[Window]) -> Window:
        """Return the window that the tiles with these cores read."""
        return Window.around(tiles).grow(self.border)

    def weights(self, shape: tuple[int, int]) -> np.ndarray:
        """Return a core's weights: along each axis, w = sin^2(pi / 2 min(d / overlap, 1)).

        d is the distance in cells from the core's edge. Two neighbours' weights add up to 1.

        >>> Layout(core=4, border=0, stride=2).weights((4, 4)).sum(axis=0).round(2).tolist()
        [0.29, 1.71, 1.71, 0.29]
        """
        overlap = max(self.core - self.stride, 0.5)
        centres = (np.arange(size) + 0.5 for size in shape)
        down, across = (np.minimum(np.minimum(one, one[::-1]) / overlap, 1) for one in centres)
        return np.outer(np.sin(np.pi / 2 * down), np.sin(np.pi / 2 * across)) ** 2


class Inputs(NamedTuple):
    """A (channel, row, col) `stack` over a `span`, and the x channel of each of its `vectors`."""

    stack: np.ndarray
    span: Window
    vectors: list[int]


@torch.inference_mode()
def stitch(
    network: nn.Module,
    inputs: Inputs,
    layout: Layout,
    tiles: list[Window],
    window: Window,
    transforms: Sequence[int],
) -> np.ndarray:
    """Return the (layer, row, col) outputs over a window, and NaN where none of the `tiles` lies.

    The network takes (tile, channel, row, col) to (tile, layer, row, col). Each
    output is the mean over some of the eight `transforms` of its tile.
    The arithmetic has 32 bits, since 16 would move the bed by a metre.
    """
    device = next(network.parameters()).device
    cells, inner = cells_at_once(device), slice(layout.border, -layout.border or None)
    weight, layers = Stitcher(window.shape), list[Stitcher]()
    for batch in _batches(tiles, layout.border, cells // len(transforms)):
        cut = [inputs.stack[:, *tile.grow(layout.border).within(inputs.span)] for tile in batch]
        with nullcontext() if device.type == "cpu" else _TURNS_ON_GPU:
            on_device = torch.from_numpy(np.stack(cut)).to(device)
            whole = _averaged(network, on_device, inputs.vectors, transforms, cells)
            outputs = whole[..., inner, inner].cpu().numpy()
        corners = [[tile.top - window.top, tile.left - window.left] for tile in batch]
        weights = np.broadcast_to(layout.weights(batch[0].shape), outputs[:, 0].shape)
        weight.add(weights, corners)
        layers = layers or [Stitcher(window.shape) for _ in range(outputs.shape[1])]
        for layer, values in zip(layers, outputs.swapaxes(0, 1), strict=True):
            layer.add(weights * values, corners)
    return np.stack([layer.mean() for layer in layers]) / weight.mean()


def cells_at_once(device: torch.device) -> int:
    """Return the most cells of input that go through a network together, if a tile has no more."""
    return _CPU_CELLS if device.type == "cpu" else _GPU_CELLS


def _batches(tiles: list[Window], border: int, cells: int) -> Iterator[list[Window]]:
    """Yield runs of tiles of one shape, each of one tile or else of at most `cells`."""
    for (rows, cols), alike in groupby(tiles, lambda tile: tile.grow(border).shape):
        yield from _pieces(list(alike), cells // (rows * cols))


def _averaged(
    network: nn.Module,
    inputs: Tensor,
    vectors: list[int],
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
            turned = torch.cat([transform(inputs, which, vectors) for which in together])
            outputs += map(restore, network(turned).split(tiles), together)
    return torch.stack(outputs).mean(0)


def _pieces(items: Sequence[T], most: int) -> list[list[T]]:
    size = max(most, 1)
    return [list(items[start : start + size]) for start in range(0, len(items), size)]
