"""The compact DeepLabV3+ of stored models of format versions 1 and 2.

The decoder is that of segmentation-models-pytorch, layer for layer and with the same names for the
weights.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from bedres.settings import ModelSettings

_DETAIL_CHANNELS = 48


class Compact(nn.Module):
    """A DeepLabV3+ decoder on a slim encoder of stride 8.

    Nothing in it sees the whole tile: biases replace normalisation, a 1 x 1 branch replaces image
    pooling, and upsampling has a fixed phase. No input more than `reach` cells away matters.
    """

    def __init__(self, inputs: int, settings: ModelSettings) -> None:
        super().__init__()
        width, fused = settings.channels, settings.channels + _DETAIL_CHANNELS
        self.reach = 48 + 8 * max(settings.aspp_rates)
        self.stem = nn.Sequential(nn.Conv2d(inputs, width, 1), nn.LeakyReLU())
        self.quarter, self.eighth = _Halving(width), _Halving(width)
        aspp = _Pyramid(width, settings.aspp_rates), _separable(width, width), _Activation(width)
        self.decoder = nn.ModuleDict(
            {
                "aspp": nn.Sequential(*aspp),
                "block1": _activated(width, _DETAIL_CHANNELS),
                "block2": nn.Sequential(_separable(fused, width), _Activation(width)),
            }
        )
        self.head = nn.Conv2d(width, 1, 1)

    def forward(self, features: Tensor) -> Tensor:
        quarter = self.quarter(self.stem(functional.avg_pool2d(features, 2)))
        context = self.decoder["aspp"](self.eighth(quarter))
        context = functional.interpolate(context, scale_factor=2, mode="bilinear")
        fused = torch.cat([context, self.decoder["block1"](quarter)], dim=1)
        coarse = self.head(self.decoder["block2"](fused))
        return functional.interpolate(coarse, scale_factor=4, mode="bilinear")


class _Halving(nn.Module):
    """Halves the resolution, symmetrically, and adds a residual convolution."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.down = nn.Conv2d(width, width, 4, stride=2, padding=1)
        self.mix = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        x = functional.leaky_relu(self.down(x))
        return functional.leaky_relu(x + self.mix(x) / 2)


class _Pyramid(nn.Module):
    def __init__(self, width: int, rates: Sequence[int]) -> None:
        super().__init__()
        dilated = [_activated(width, width, 3, rate) for rate in rates]
        self.convs = nn.ModuleList([_activated(width, width), *dilated, _activated(width, width)])
        self.project = _activated(len(self.convs) * width, width)

    def forward(self, x: Tensor) -> Tensor:
        return self.project(torch.cat([branch(x) for branch in self.convs], dim=1))


class _Activation(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(channels, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        return functional.leaky_relu(x + self.bias)


def _activated(inputs: int, outputs: int, size: int = 1, rate: int = 1) -> nn.Module:
    layer = nn.Conv2d(inputs, outputs, size, padding=size // 2 * rate, dilation=rate, bias=False)
    return nn.Sequential(layer, _Activation(outputs))


def _separable(inputs: int, outputs: int) -> nn.Module:
    depthwise = nn.Conv2d(inputs, inputs, 3, padding=1, groups=inputs, bias=False)
    return nn.Sequential(depthwise, nn.Conv2d(inputs, outputs, 1, bias=False))
