"""The networks that the paper compares with: a dilated CNN, two U-Nets and an FPN."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from bedres.paper.networks.parts import (
    convert,
    convert_around_encoder,
    convolution,
    encoder_name,
    group_norm,
    head,
    library,
    narrowed,
)
from bedres.settings import ModelSettings

_DILATIONS = (1, 2, 4, 8, 16)  # cells


def dilated(inputs: int, settings: ModelSettings) -> nn.Module:
    """Residual blocks at full resolution, a quarter of `channels` wide, that see 63 cells away."""
    width = narrowed(settings.channels, 4)
    return nn.Sequential(
        convolution(inputs, width),
        *(_Residual(width, dilation) for dilation in _DILATIONS),
        head(width, settings.dropout),
    )


class _Residual(nn.Module):
    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.first = convolution(width, width, dilation)
        self.second = convolution(width, width, dilation)[:-1]

    def forward(self, x: Tensor) -> Tensor:
        return functional.leaky_relu(x + self.second(self.first(x)))


def with_aspp(inputs: int, settings: ModelSettings) -> nn.Module:
    width = settings.channels
    pyramid = library().decoders.deeplabv3.decoder.ASPP
    aspp = pyramid(width, width, settings.aspp_rates, separable=False, dropout=settings.dropout)
    return UNet(inputs, settings, convert(aspp), gated=False)


def with_attention(inputs: int, settings: ModelSettings) -> nn.Module:
    return UNet(inputs, settings, nn.Identity(), gated=True)


class UNet(nn.Module):
    """The width doubles with each halving, up to `channels`. Upsampling is bilinear."""

    def __init__(
        self, inputs: int, settings: ModelSettings, bottleneck: nn.Module, *, gated: bool
    ) -> None:
        super().__init__()
        widths = [narrowed(settings.channels, factor) for factor in (8, 4, 2, 1)]
        self.down = nn.ModuleList(_twice(*pair) for pair in pairwise([inputs, *widths]))
        self.bottleneck = bottleneck
        self.up = nn.ModuleList(_Up(*pair, gated) for pair in pairwise(reversed(widths)))
        self.head = head(widths[0], settings.dropout)

    def forward(self, x: Tensor) -> Tensor:
        skips: list[Tensor] = []
        for stage in self.down:
            x = stage(functional.max_pool2d(x, 2) if skips else x)
            skips.append(x)
        x = self.bottleneck(skips.pop())
        for stage in self.up:
            x = stage(x, skips.pop())
        return self.head(x)


class _Up(nn.Module):
    def __init__(self, coarse: int, fine: int, gated: bool) -> None:
        super().__init__()
        self.gate = _gate(coarse + fine, narrowed(fine, 2)) if gated else None
        self.mix = _twice(coarse + fine, fine)

    def forward(self, x: Tensor, skip: Tensor) -> Tensor:
        x = functional.interpolate(x, skip.shape[-2:], mode="bilinear")
        if self.gate is not None:
            skip = skip * self.gate(torch.cat([x, skip], dim=1))
        return self.mix(torch.cat([x, skip], dim=1))


def _gate(inputs: int, width: int) -> nn.Module:
    """Additive attention: sigmoid(psi(act(W_g g + W_x x))), with g and x stacked."""
    return nn.Sequential(
        nn.Conv2d(inputs, width, 1, bias=False),
        group_norm(width),
        nn.LeakyReLU(inplace=True),
        nn.Conv2d(width, 1, 1),
        nn.Sigmoid(),
    )


def _twice(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(convolution(inputs, outputs), convolution(outputs, outputs))


def pyramid(inputs: int, settings: ModelSettings) -> nn.Module:
    """The pyramid is `channels` wide, and each level of the head half that."""
    network = library().FPN(
        encoder_name=encoder_name(settings),
        encoder_weights=None,
        decoder_pyramid_channels=settings.channels,
        decoder_segmentation_channels=narrowed(settings.channels, 2, multiple=32),
        decoder_merge_policy="cat",
        decoder_dropout=settings.dropout,
        in_channels=inputs,
    )
    # The library always takes 32 groups, which in a narrow head leaves a lone cell no spread.
    for level in network.decoder.seg_blocks:
        for step in level.block:
            step.block[1] = group_norm(step.block[1].num_channels)
    return convert_around_encoder(network, settings)
