"""U-Nets of three halvings: one with an ASPP bottleneck, one with attention gates on its skips."""

from __future__ import annotations

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from bedres.learning.networks.parts import convert, convolution, group_norm, head, library, narrowed
from bedres.settings import ModelSettings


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
