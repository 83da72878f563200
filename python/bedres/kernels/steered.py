"""The default method's CNN on a CPU: over a map, and on the tiles that it learns from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bedres import _core
from bedres.kernels.arguments import as_array, as_rows

LONGEST_RATE = _core.LONGEST_RATE  # cells
WIDEST_TO_LEARN = _core.WIDEST_TO_LEARN  # channels


def steered(
    layers: Sequence[ArrayLike],
    rates: Sequence[int],
    channels: Sequence[ArrayLike],
    border: int,
    wanted: ArrayLike,
) -> NDArray[np.float32]:
    """Return `SteeredDeepLab`'s (fold, row, col) output inside a `border` of the input `channels`.

    `layers` are the (fold, output, input) weights of the stem, encoder, ASPP, context, detail and
    head, each with its bias as a last input. The stem has the linear term as a last output. Cells
    that are not `wanted` may be NaN.
    """
    networks = _networks(layers)
    *features, east, north = (as_rows("each channel", channel) for channel in channels)
    chosen = as_array("wanted", wanted, np.bool_, ndim=2)
    found = np.full((len(networks), *chosen.shape), np.nan, np.float32)
    _core.steered(networks, [*rates], features, [east, north], border, chosen.view(np.uint8), found)
    return found


class SteeredTiles:
    """Takes (tile, channel, row, col) inputs to the (tile, fold, row, col) `output`, in training.

    Each layer is zero beyond a tile. The `layers` are as for `steered`.
    """

    def __init__(self, layers: Sequence[ArrayLike], rates: Sequence[int], tiles: ArrayLike) -> None:
        self._networks, self._rates = _networks(layers), [*rates]
        inputs = as_array("tiles", tiles, np.float32, ndim=4)
        self.output = np.empty((len(inputs), len(self._networks), *inputs.shape[2:]), np.float32)
        self._kept = _core.steered_tiles(self._networks, self._rates, inputs, self.output)

    def gradients(self, slopes: ArrayLike) -> list[NDArray[np.float32]]:
        """Return the gradient of a loss in each layer, given its `slopes` in the output."""
        layers, given = self._networks[0], as_array("slopes", slopes, np.float32, ndim=4)
        ends = np.cumsum([layer.size for layer in layers])
        found = np.empty((*self.output.shape[:2], ends[-1]), np.float32)
        _core.steered_gradients(self._networks, self._rates, self._kept, given, found)
        # Training itself tells of a gradient that is not finite.
        with np.errstate(over="ignore", invalid="ignore"):
            parts = np.split(found.sum(axis=0), ends[:-1], axis=1)
        return [part.reshape(-1, *layer.shape) for part, layer in zip(parts, layers, strict=True)]


def _networks(layers: Sequence[ArrayLike]) -> list[list[NDArray[np.float32]]]:
    weights = [as_array("each layer", layer, np.float32, ndim=3) for layer in layers]
    return [list(one) for one in zip(*weights, strict=True)]
