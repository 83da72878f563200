"""Networks that map (tile, channel, row, col) features to one normalised residual a cell."""

from __future__ import annotations

from collections.abc import Callable

from torch import nn

from bedres.learning.networks import deeplab
from bedres.settings import ModelSettings

BUILDERS: dict[str, Callable[[int, ModelSettings], nn.Module]] = {
    "compact": deeplab.Compact,
    "deeplabv3plus": deeplab.published,
}
