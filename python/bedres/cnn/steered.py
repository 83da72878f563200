"""The default method's DeepLabV3+ (Chen et al. 2018), whose kernels turn with the flow of the ice.

An encoder halves the resolution, an atrous pyramid (ASPP) gathers context, and a decoder joins that
to the detail of each cell. A bump in the bed shows upstream and downstream of itself, whichever
way the ice runs. So each spatial kernel is steered: it is the same along every flow line, which
spares learning it once for each direction from a few thousand picks.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from bedres.cnn.inference import HEAD_GAIN, steered_layers, steered_reach
from bedres.kernels import steered as kernel
from bedres.settings import ModelSettings


class SteeredDeepLab(nn.Module):
    """The last two input channels are the unit vector of flow, east and north.

    It holds so many `folds` models side by side, and each gives one channel of the output. Nothing
    sees the whole tile, so no input more than `reach` cells away matters. A turned or mirrored
    input gives a turned or mirrored output.
    """

    def __init__(self, inputs: int, settings: ModelSettings, folds: int) -> None:
        super().__init__()
        width, rates = settings.channels, settings.aspp_rates
        self.reach = steered_reach(rates)
        is_small = width <= kernel.WIDEST_TO_LEARN and max(rates) <= kernel.LONGEST_RATE
        self._has_kernel = is_small and not settings.dropout
        self.stem = Pointwise(inputs - 2, width, folds)
        self.encoder = SteeredConv(width, [1], folds)
        self.aspp = SteeredConv(width, rates, folds)
        self.dropout = nn.Dropout(settings.dropout)
        self.context, self.detail = Pointwise(width, width, folds), Pointwise(width, width, folds)
        self.head, self.linear = Pointwise(width, 1, folds), Pointwise(inputs - 2, 1, folds)
        for parameter in (*self.head.parameters(), *self.linear.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, inputs: Tensor) -> Tensor:
        """Take (tile, channel, row, col) to (tile, fold, row, col)."""
        if self._has_kernel and inputs.is_cpu and not inputs.requires_grad:
            layers = steered_layers(dict(self.named_parameters()), torch)
            return _ByKernel.apply(inputs, self.aspp.rates, *layers)
        return self.in_pytorch(inputs)

    def in_pytorch(self, inputs: Tensor) -> Tensor:
        inputs = inputs.transpose(0, 1).contiguous()
        features, flow = inputs[None, :-2], _halved(inputs[-2:])
        detail = functional.silu(self.stem(features))
        context = _halved(detail)
        context = context + self.encoder(context, flow)
        context = self.context(self.dropout(self.aspp(context, flow)))
        decoded = functional.silu(self.detail(detail) + _doubled(context))
        output = HEAD_GAIN * self.head(decoded) + self.linear(features)
        return output[:, 0].transpose(0, 1)


class _ByKernel(torch.autograd.Function):
    """The whole network as one step of autograd, which Rust takes forwards and backwards."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, rates: Sequence[int], *layers: Tensor) -> Tensor:
        arrays = [layer.detach().numpy() for layer in layers]
        context.tiles = kernel.SteeredTiles(arrays, rates, inputs.numpy())
        return torch.from_numpy(context.tiles.output)

    @staticmethod
    def backward(context: Any, slopes: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *map(torch.from_numpy, context.tiles.gradients(slopes.numpy()))


class SteeredConv(nn.Module):
    """Atrous 3 x 3 convolutions in the frame of the flow (Freeman and Adelson 1991), summed.

    At each of the `rates`, a channel h gives three sums over its neighbours that many cells away:

        slope along    ux hx + uy hy
        mean along     h + (ux^2 hxx + 2 ux uy hxy + uy^2 hyy) / 2
        mean across    h + (uy^2 hxx - 2 ux uy hxy + ux^2 hyy) / 2

    u is the direction of flow, and hx, hxx and the rest are central differences.
    """

    def __init__(self, width: int, rates: Sequence[int], folds: int) -> None:
        super().__init__()
        self.rates, self.mix = rates, Pointwise((1 + 3 * len(rates)) * width, width, folds)

    def forward(self, h: Tensor, flow: Tensor) -> Tensor:
        ux, uy = flow
        parts = [h]
        for rate in self.rates:
            east, west = _neighbours(h, rate, dim=-1)
            south, north = _neighbours(h, rate, dim=-2)
            hx, row, column = east - west, east + west, north + south
            below, above = _neighbours(hx, rate, dim=-2)
            along = (row * (ux * ux / 2)).addcmul(column, uy * uy / 2)
            along = along.addcmul(above - below, ux * uy / 4)
            slope = (hx * (ux / 2)).addcmul(north - south, uy / 2)
            parts += [slope, along, (row + column) / 2 - along]
        return functional.silu(self.mix(*parts))


class Pointwise(nn.Module):
    """A 1 x 1 convolution for each fold model, on (fold, channel, tile, row, col).

    As one batched product, it is quicker on a CPU than `nn.Conv2d` in groups.
    """

    def __init__(self, inputs: int, outputs: int, folds: int) -> None:
        super().__init__()
        bound = inputs**-0.5
        self.weight = nn.Parameter(torch.empty(folds, outputs, inputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(folds, outputs, 1).uniform_(-bound, bound))

    def forward(self, *parts: Tensor) -> Tensor:
        """Read the channels of all the `parts`. A part with one fold serves every fold model."""
        found: Tensor = self.bias
        for part, weight in zip(parts, self.weight.chunk(len(parts), dim=2), strict=True):
            if len(part) == 1:
                found = torch.addmm(found.flatten(0, 1), weight.flatten(0, 1), part[0].flatten(1))
                found = found.unflatten(0, weight.shape[:2])
            else:
                found = torch.baddbmm(found, weight, part.flatten(2))
        return found.unflatten(2, parts[0].shape[2:])


def _neighbours(h: Tensor, rate: int, dim: int) -> tuple[Tensor, Tensor]:
    """Return the values `rate` cells after and before each cell, or zero beyond the tile."""
    wide = functional.pad(h, (rate, rate) if dim == -1 else (0, 0, rate, rate))
    return wide.narrow(dim, 2 * rate, h.shape[dim]), wide.narrow(dim, 0, h.shape[dim])


def _halved(x: Tensor) -> Tensor:
    """Average over 2 x 2 cells, quicker than avg_pool2d does on a CPU."""
    upper, lower = x.unflatten(-2, (-1, 2)).unbind(-2)
    left, right = (upper + lower).unflatten(-1, (-1, 2)).unbind(-1)
    return (left + right) / 4


def _doubled(x: Tensor) -> Tensor:
    """Interpolate bilinearly to cells half as wide."""
    for dim in (-1, -2):
        after, before = _neighbours(x, 1, dim)
        x = torch.stack([x.lerp(before, 0.25), x.lerp(after, 0.25)], dim).flatten(dim - 1, dim)
    return x
