"""DeepLabV3+, as published and in a compact form whose output does not depend on the tile."""

from __future__ import annotations

import segmentation_models_pytorch as smp
import torch
from segmentation_models_pytorch.decoders.deeplabv3.decoder import DeepLabV3PlusDecoder
from torch import Tensor, nn
from torch.nn import functional

from bedres.learning.networks.parts import convert, encoder_options
from bedres.settings import ModelSettings


def published(inputs: int, settings: ModelSettings) -> nn.Module:
    """A ResNet at output stride 16, with dropout after the ASPP and after the decoder."""
    network = smp.DeepLabV3Plus(
        **encoder_options(settings),
        encoder_output_stride=16,
        decoder_channels=settings.channels,
        decoder_atrous_rates=settings.aspp_rates,
        decoder_aspp_dropout=settings.dropout,
        in_channels=inputs,
    )
    network.decoder.block2.append(nn.Dropout(settings.dropout))
    return convert(network)


class Compact(nn.Module):
    """The same decoder on a slim encoder of stride 8.

    Nothing in it sees the whole tile: biases replace normalisation, a 1 x 1 branch replaces image
    pooling, and upsampling has a fixed phase. No input more than `reach` cells away matters.
    """

    def __init__(self, inputs: int, settings: ModelSettings) -> None:
        super().__init__()
        width = settings.channels
        self.reach = 48 + 8 * max(settings.aspp_rates)
        self.stem = nn.Sequential(nn.Conv2d(inputs, width, 1), nn.LeakyReLU(inplace=True))
        self.quarter, self.eighth = _Stage(width), _Stage(width)
        decoder = DeepLabV3PlusDecoder(
            encoder_channels=(inputs, width, width, width),
            encoder_depth=3,
            out_channels=width,
            atrous_rates=settings.aspp_rates,
            output_stride=8,
            aspp_separable=False,
            aspp_dropout=settings.dropout,
        )
        branches = decoder.aspp[0].convs
        branches[-1] = nn.Sequential(*list(branches[-1])[1:])
        decoder.up.align_corners = False
        self.decoder = convert(decoder, _Bias)
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight, a=0.5)
        self.head = nn.Conv2d(width, 1, 1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor) -> Tensor:
        """Take features averaged over 2 x 2 cells, which members share, to full resolution."""
        half = self.stem(features)
        quarter = self.quarter(half)
        coarse = self.head(self.decoder([features, half, quarter, self.eighth(quarter)]))
        return functional.interpolate(coarse, scale_factor=4, mode="bilinear")


class _Stage(nn.Module):
    """Halves the resolution, symmetrically, and adds a residual convolution."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.down = nn.Conv2d(width, width, 4, stride=2, padding=1)
        self.mix = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        x = functional.leaky_relu(self.down(x))
        return functional.leaky_relu(x + 0.5 * self.mix(x))


class _Bias(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.bias = nn.Parameter(torch.zeros(channels, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.bias
