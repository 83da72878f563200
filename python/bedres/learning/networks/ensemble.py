"""One network a validation fold, each with a fine path beside it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from bedres.errors import BedresError
from bedres.learning.networks import BUILDERS
from bedres.learning.networks.compact import Compact, Together
from bedres.settings import ModelSettings, Settings

# Cells that the fine path takes at once for each CPU thread: its activations stay in the cache.
_CPU_CELLS = 1024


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
        shapes = ((width, inputs), (width, width), (2, width))
        gains = (0.6, 0.6, 0.0)
        self.weights = nn.ParameterList(
            torch.randn(members, *shape) * gain / shape[1] ** 0.5
            for shape, gain in zip(shapes, gains, strict=True)
        )
        self.biases = nn.ParameterList(torch.zeros(members, size, 1) for size, _ in shapes)
        self.linear = nn.Parameter(torch.zeros(members, 1, inputs))

    def forward(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """Map (channel, cell) or (member, channel, cell) to two (member, cell) tensors."""
        if cells.dim() == 2:
            linear = self.linear[:, 0] @ cells
            x = self.weights[0].flatten(0, 1).mm(cells).unflatten(0, (len(linear), -1))
        else:
            linear, x = self.linear.bmm(cells)[:, 0], self.weights[0].bmm(cells)
        for layer in (1, 2):
            x += self.biases[layer - 1]
            x = functional.silu(x, inplace=not x.requires_grad)
            x = self.weights[layer].bmm(x)
        x = x + self.biases[2]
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
        # The `gaps` method puts its experts here once they are fitted, to be stored with the rest.
        self.experts = nn.ModuleDict()

    @property
    def reach(self) -> int | None:
        """The cells of context that fix the output, or None if it depends on the whole tile."""
        return self.deep[0].reach if isinstance(self.deep[0], Compact) else None

    def forward(self, features: Tensor, jitter: Tensor | None = None, border: int = 0) -> Output:
        """Run on tiles, and leave `border` cells off each side of the output."""
        rows, cols = (slice(border, size - border) for size in features.shape[-2:])
        coarse = features if self.reach is None else _halve(features)
        if jitter is not None:
            coarse = coarse + jitter
        coarse = coarse.contiguous(memory_format=torch.channels_last)
        deep = self._deep(coarse)[..., rows, cols].float()
        if self.fine is None:
            return Output(deep, torch.zeros_like(deep), torch.zeros_like(deep))
        cells = features[..., rows, cols].transpose(0, 1)
        table = cells.flatten(1)
        size = _CPU_CELLS * torch.get_num_threads() if table.is_cpu else table.shape[1]
        pieces = table.split(size, dim=1)
        fine, log_scale = (
            torch.cat(part, dim=1).unflatten(1, cells.shape[1:]).transpose(0, 1).float()
            for part in zip(*map(self.fine, pieces), strict=True)
        )
        return Output(deep, fine, log_scale)

    def _deep(self, features: Tensor) -> Tensor:
        """Small tiles run quicker with all members at once, and large ones with one at a time."""
        compact = [network for network in self.deep if isinstance(network, Compact)]
        if compact and (self.training or not features.is_cpu):
            return Together(compact).forward(features)
        return torch.cat([network(features) for network in self.deep], dim=1)


def build_ensemble(inputs: int, settings: Settings, members: int) -> Ensemble:
    """With the `gaps` method the fine paths belong to the experts, and this has none."""
    model = settings.model
    if settings.learns_from_gaps:
        model = model.model_copy(update={"fine_channels": 0})
    return Ensemble(inputs, model, members)


def _halve(features: Tensor) -> Tensor:
    """Average over 2 x 2 cells, several times faster than avg_pool2d does on a CPU."""
    rows = features[..., ::2, :] + features[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]).mul_(0.25)
