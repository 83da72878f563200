"""The forward pass of the default method's CNN on a CPU."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bedres import _core
from bedres.kernels.arguments import as_array, as_rows

LONGEST_RATE = _core.LONGEST_RATE  # cells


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
    weights = [as_array("each layer", layer, np.float32, ndim=3) for layer in layers]
    *features, east, north = (as_rows("each channel", channel) for channel in channels)
    chosen = as_array("wanted", wanted, np.bool_, ndim=2)
    found = np.full((len(weights[0]), *chosen.shape), np.nan, np.float32)
    networks = [list(one) for one in zip(*weights, strict=True)]
    _core.steered(networks, [*rates], features, [east, north], border, chosen.view(np.uint8), found)
    return found
