"""Reads the features of a window's cells, and runs the CNN over them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np

from bedres.constants import LATTICE
from bedres.grids.grid import Window
from bedres.grids.tiling import align
from bedres.kernels import steered as kernel
from bedres.learning.arrays import Values
from bedres.learning.standardising import Standardiser
from bedres.model.record import Weights
from bedres.region.region import Region
from bedres.settings import ModelSettings, Settings

# Under AdamW, this factor makes the linear term learn first, and the rest only what that leaves.
HEAD_GAIN = 0.3


class Reading(NamedTuple):
    """Some cells' (cell, channel) features, and the CNN's (fold, cell) output."""

    table: np.ndarray
    cnn: np.ndarray


class Output(NamedTuple):
    """A CNN's (fold, row, col) `values` over a window, which may be NaN where they are not wanted,
    and the `stack` of features that it read over a `span`.
    """

    values: np.ndarray
    stack: np.ndarray
    span: Window


class Cnn(Protocol):
    """So many `fold_models` of a trained CNN, or the one that was distilled from them."""

    @property
    def fold_models(self) -> int: ...

    def run(
        self,
        features: Standardiser,
        region: Region,
        window: Window,
        wanted: np.ndarray,
        settings: Settings,
    ) -> Output: ...


def steered_reach(rates: Sequence[int]) -> int:
    """Return the cells of context that fix the output of a `SteeredDeepLab`."""
    return LATTICE * ceil(2 * (max(rates) + 3) / LATTICE)


def steered_layers(weights: Mapping[str, Values], library: ModuleType) -> list[Values]:
    """Return the weights of a `SteeredDeepLab`, in NumPy or in PyTorch, as kernels take them."""
    stem, linear, *middle, head = (
        library.concatenate([weights[f"{name}.weight"], weights[f"{name}.bias"]], axis=2)
        for name in ("stem", "linear", "encoder.mix", "aspp.mix", "context", "detail", "head")
    )
    return [library.concatenate([stem, linear], axis=1), *middle, HEAD_GAIN * head]


@dataclass(frozen=True)
class KernelCnn:
    """A `SteeredDeepLab` that Rust runs on the CPU. It gives the same for any turn of its input."""

    layers: list[np.ndarray]
    rates: Sequence[int]

    @classmethod
    def of(
        cls, weights: Weights, features: Standardiser, settings: ModelSettings
    ) -> KernelCnn | None:
        """Take the weights of some `FoldNetworks`. Return None if the kernel cannot run them."""
        is_steered = features.direction and settings.architecture == "compact"
        if not is_steered or max(settings.aspp_rates) > kernel.LONGEST_RATE:
            return None
        own = {name.removeprefix("cnn.0."): values for name, values in weights.items()}
        return cls(steered_layers(own, np), settings.aspp_rates)

    @property
    def fold_models(self) -> int:
        return len(self.layers[0])

    def run(
        self,
        features: Standardiser,
        region: Region,
        window: Window,
        wanted: np.ndarray,
        settings: Settings,
    ) -> Output:
        reach, inner = steered_reach(self.rates), align(region.grid, _around(window, wanted))
        stack, both = features.read(region, inner.grow(reach)), window.clip(inner)
        covered = np.zeros(inner.shape, bool)
        covered[both.within(inner)] = wanted[both.within(window)]
        channels = [stack[index] for index in features.for_cnn]
        found = kernel.steered(self.layers, self.rates, channels, reach, covered)
        values = np.full((len(found), *window.shape), np.nan, np.float32)
        values[:, *both.within(window)] = found[:, *both.within(inner)]
        return Output(values, stack, inner.grow(reach))


def read_cells(
    cnn: Cnn | None,
    features: Standardiser,
    region: Region,
    window: Window,
    wanted: np.ndarray,
    settings: Settings,
) -> Reading:
    """Read the `wanted` cells of a window. Without a `cnn`, its output is one row of zeros."""
    if not wanted.any():
        table = np.empty((0, len(features.names)), np.float32)
        return Reading(table, np.empty((cnn.fold_models if cnn else 1, 0), np.float32))
    if cnn is None:
        span = _around(window, wanted)
        table = _table(features.read(region, span), span, window, wanted)
        return Reading(table, np.zeros((1, len(table)), np.float32))
    values, stack, span = cnn.run(features, region, window, wanted, settings)
    return Reading(_table(stack, span, window, wanted), values[:, wanted])


def _around(window: Window, wanted: np.ndarray) -> Window:
    """Return the least part of a window that holds its `wanted` cells."""
    rows, cols = (np.flatnonzero(wanted.any(axis)).tolist() for axis in (1, 0))
    top, left = window.top, window.left
    return Window(top + rows[0], left + cols[0], top + rows[-1] + 1, left + cols[-1] + 1)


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
