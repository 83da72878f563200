"""The per-cell MLP that stands beside the CNN in stored models of release 0.1's method."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional


class MLP(nn.Module):
    """For each fold model, a linear term plus a two-layer perceptron on one cell's features.

    It gives the residual and the log of its error's scale, and both start at zero.
    """

    def __init__(self, inputs: int, width: int, fold_models: int) -> None:
        super().__init__()
        shapes = ((width, inputs), (width, width), (2, width))
        gains = (0.6, 0.6, 0.0)
        self.weights = nn.ParameterList(
            torch.randn(fold_models, *shape) * gain / shape[1] ** 0.5
            for shape, gain in zip(shapes, gains, strict=True)
        )
        self.biases = nn.ParameterList(torch.zeros(fold_models, size, 1) for size, _ in shapes)
        self.linear = nn.Parameter(torch.zeros(fold_models, 1, inputs))

    def forward(self, cells: Tensor) -> tuple[Tensor, Tensor]:
        """Map (channel, cell) or (fold, channel, cell) to two (fold, cell) tensors."""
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
