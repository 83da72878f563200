"""Networks that map (tile, channel, row, col) features to one normalised residual a cell."""

from __future__ import annotations

from collections.abc import Callable

from torch import nn

from bedres.learning.networks import baselines, compact, deeplab
from bedres.settings import ModelSettings

BUILDERS: dict[str, Callable[[int, ModelSettings], nn.Module]] = {
    "compact": compact.Compact,
    "deeplabv3plus": deeplab.published,
    "cnn": baselines.dilated,
    "unet": baselines.with_aspp,
    "attention-unet": baselines.with_attention,
    "fpn": baselines.pyramid,
}
