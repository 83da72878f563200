"""What a method hands to training when the CNN is to learn a trend for kriging, in gaps.

The CNN's output y then stands against a trend that the method already has. In units of the sigma
of that trend's residuals, it changes the trend by

    correction = gain y - replaced
"""

from __future__ import annotations

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from bedres.grids.grid import Window

Values = TypeVar("Values", np.ndarray, Tensor)


class TrendLayers(NamedTuple, Generic[Values]):
    """Each fold model's trend as a `thickness`, and the `sigma` of its residuals, in metres."""

    thickness: Values
    sigma: Values
    gain: Values
    replaced: Values


class HiddenPicks(NamedTuple, Generic[Values]):
    """Gaps in a tile, as (fold, gap) and (fold, gap, pick). Kriging misses each hidden pick by

        error - sum of factor x the correction at cell

    in units of its expected size. `cell` counts along the rows of the tile, and `weight` is what a
    gap counts for in the loss.
    """

    error: Values
    weight: Values
    cell: Values
    factor: Values


class GapTask(Protocol):
    @property
    def noise(self) -> float:
        """The sigma of the noise on each standardised feature of each cell."""

    def emphasis(self, points: np.ndarray) -> np.ndarray:
        """Return how many times as often as others these (row, col) places should come up."""

    def layers(self, stack: np.ndarray, window: Window) -> TrendLayers[np.ndarray]:
        """Return (fold, row, col) layers, given the stack of features over a window."""

    def hidden(
        self, core: Window, tile: Window, random: np.random.Generator
    ) -> HiddenPicks[np.ndarray]:
        """Draw gaps whose hidden pick lies in the core of a tile."""
