"""Parts that the networks without a ResNet encoder share."""

from __future__ import annotations

from math import ceil

from segmentation_models_pytorch.base.initialization import initialize_head
from torch import nn

from bedres.learning.networks.layers import group_norm


def narrowed(channels: int, factor: int, multiple: int = 8) -> int:
    """Divide a width, and round it up to a multiple that group normalisation can split.

    >>> narrowed(256, 4), narrowed(16, 4)
    (64, 8)
    """
    return multiple * ceil(channels / factor / multiple)


def convolution(inputs: int, outputs: int, dilation: int = 1) -> nn.Sequential:
    """3 x 3 convolution, group normalisation, LeakyReLU."""
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=dilation, dilation=dilation, bias=False),
        group_norm(outputs),
        nn.LeakyReLU(inplace=True),
    )


def head(inputs: int, dropout: float) -> nn.Module:
    """The last layer, started as those of DeepLabV3+ and the FPN are."""
    layers = nn.Sequential(nn.Dropout(dropout), nn.Conv2d(inputs, 1, 1))
    initialize_head(layers)
    return layers
