"""A fully convolutional residual network with dilated convolutions."""

from __future__ import annotations

from torch import Tensor, nn
from torch.nn import functional

from bedres.learning.networks.parts import convolution, head, narrowed
from bedres.settings import ModelSettings

_DILATIONS = (1, 2, 4, 8, 16)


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
