"""A thinned copy of layers that are met block by block, so that any grid fits in memory."""

from __future__ import annotations

from collections.abc import Mapping
from math import ceil

import numpy as np

from bedres.grids.grid import Grid, Window

_PICTURE_PIXELS = 800


class Overview:
    """`layers` hold every `step`-th row and column. By default, that suits a picture."""

    def __init__(self, grid: Grid, step: int | None = None) -> None:
        self.grid = grid
        self.step = step or ceil(max(grid.shape) / _PICTURE_PIXELS)
        self.layers: dict[str, np.ndarray] = {}

    def add(self, window: Window, layers: Mapping[str, np.ndarray]) -> None:
        self.add_thinned(window, self.thin(window, layers))

    def thin(self, window: Window, layers: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        step = self.step
        first_row, first_col = -window.top % step, -window.left % step
        return {name: values[first_row::step, first_col::step] for name, values in layers.items()}

    def add_thinned(self, window: Window, layers: Mapping[str, np.ndarray]) -> None:
        shape = [ceil(size / self.step) for size in self.grid.shape]
        target = Window(*(ceil(edge / self.step) for edge in window)).slices
        for name, values in layers.items():
            if name not in self.layers:
                self.layers[name] = np.full(shape, np.nan, np.float32)
            self.layers[name][target] = values
