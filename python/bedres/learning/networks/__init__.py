"""Networks that map (tile, channel, row, col) features to one normalised residual a cell."""

from __future__ import annotations

from collections.abc import Callable

from torch import nn

from bedres.learning.networks import cnn, compact, deeplab, fpn, unet
from bedres.settings import ModelSettings

BUILDERS: dict[str, Callable[[int, ModelSettings], nn.Module]] = {
    "compact": compact.Compact,
    "deeplabv3plus": deeplab.published,
    "cnn": cnn.dilated,
    "unet": unet.with_aspp,
    "attention-unet": unet.with_attention,
    "fpn": fpn.pyramid,
}
