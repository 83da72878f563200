"""One network a validation fold, each with a full-resolution path beside it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from bedres.errors import BedresError
from bedres.learning.networks import BUILDERS
from bedres.learning.networks.deeplab import Compact
from bedres.settings import ModelSettings

# Cells that the fine path takes at once on a CPU, so that its activations stay in the cache.
_CPU_CELLS = 2048


class Output(NamedTuple):
    """Each is (tile, member, row, col). The normalised residual is deep + fine."""

    deep: Tensor
    fine: Tensor
    log_scale: Tensor


class FinePath(nn.Module):
    """For each member, a linear term plus a two-layer perceptron on one cell's features.

    It gives the residual and the log of its error's scale, and both start at zero.
    """

    def __init__(self, inputs: int, width: int, members: int) -> None:
        super().__init__()
        shapes = ((inputs, width), (width, width), (width, 2))
        gains = (0.6, 0.6, 0.0)
        self.weights = nn.ParameterList(
            torch.randn(members, *shape) * gain / shape[0] ** 0.5
            for shape, gain in zip(shapes, gains, strict=True)
        )
        self.biases = nn.ParameterList(torch.zeros(members, 1, size) for _, size in shapes)
        self.linear = nn.Parameter(torch.zeros(members, inputs))

    def forward(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """Map (cell, channel) or (member, cell, channel) to two (member, cell) tensors."""
        if cells.dim() == 2:
            linear = (cells @ self.linear.T).T
        else:
            linear = (cells * self.linear[:, None]).sum(-1)
        x = cells.expand(len(self.linear), -1, -1)
        for layer in (0, 1):
            x = torch.baddbmm(self.biases[layer], x, self.weights[layer])
            x = functional.silu(x, inplace=not x.requires_grad)
        x = torch.baddbmm(self.biases[2].mT, self.weights[2].mT, x.mT)
        return x[:, 0] + linear, x[:, 1].clamp(-4, 4)


class Ensemble(nn.Module):
    def __init__(self, inputs: int, settings: ModelSettings, members: int) -> None:
        super().__init__()
        build = BUILDERS[settings.architecture]
        try:
            self.deep = nn.ModuleList(build(inputs, settings) for _ in range(members))
        except OSError as error:
            raise BedresError(
                f"model.pretrained: the weights of {settings.encoder} could not be fetched "
                f"({error}). Set it to false, or run once with a network."
            ) from None
        width = settings.fine_channels
        self.fine = FinePath(inputs, width, members) if width else None

    @property
    def reach(self) -> int | None:
        """The cells of context that fix the output, or None if it depends on the whole tile."""
        return self.deep[0].reach if isinstance(self.deep[0], Compact) else None

    def forward(self, features: Tensor, jitter: Tensor | None = None, border: int = 0) -> Output:
        """Run on tiles, and leave `border` cells off each side of the output."""
        rows, cols = (slice(border, size - border) for size in features.shape[-2:])
        compact = self.reach is not None
        coarse = functional.avg_pool2d(features, 2) if compact else features
        if jitter is not None:
            coarse = coarse + jitter
        parts = [
            net.from_half(coarse) if isinstance(net, Compact) else net(coarse) for net in self.deep
        ]
        deep = torch.cat([part[..., rows, cols] for part in parts], dim=1).float()
        if self.fine is None:
            return Output(deep, torch.zeros_like(deep), torch.zeros_like(deep))
        cells = features[..., rows, cols].permute(0, 2, 3, 1)
        table = cells.flatten(0, 2)
        pieces = table.split(_CPU_CELLS if table.is_cpu else len(table))
        fine, log_scale = (
            torch.cat(part, dim=1).unflatten(1, cells.shape[:3]).transpose(0, 1).float()
            for part in zip(*map(self.fine, pieces), strict=True)
        )
        return Output(deep, fine, log_scale)
