"""A second opinion beside the MLP: ice that looks like the ice at a pick has a bed like that one.

    y(x) = constant + linear . x + sum_i weight_i exp(-|relevance (x - x_i)|^2 / 2)

x are a cell's standardised features, and x_i those at some picks, its *analogues*. This is the mean
of a Gaussian process over the features, which `fitting/analogues.py` finds.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

_PIECE = 512  # cells, whose likeness to every analogue stays in the cache


class Analogues(nn.Module):
    """Each fold model has its own `weights`, `linear` term and `constant`. The `centres` are
    relevance x_i, and are the same for all of them.
    """

    relevance: Tensor
    centres: Tensor
    weights: Tensor
    linear: Tensor
    constant: Tensor

    def __init__(self, fold_models: int, inputs: int, count: int) -> None:
        super().__init__()
        self.register_buffer("relevance", torch.zeros(fold_models, inputs))
        self.register_buffer("centres", torch.zeros(fold_models, count, inputs))
        self.register_buffer("weights", torch.zeros(fold_models, count))
        self.register_buffer("linear", torch.zeros(fold_models, inputs))
        self.register_buffer("constant", torch.zeros(fold_models))

    @property
    def count(self) -> int:
        return self.weights.shape[1]

    @torch.inference_mode()
    def evaluate(self, table: np.ndarray) -> np.ndarray:
        """Return y for a (cell, channel) table, as a mean over the fold models.

        The weights are large and cancel, so the sum is taken in double precision.
        """
        if not (self.count and len(table)):
            return np.zeros(len(table), np.float32)
        relevance, centres = self.relevance[0].double(), self.centres[0].double()
        weights, linear, constant = (
            part.double().mean(dim=0) for part in (self.weights, self.linear, self.constant)
        )
        features, found = torch.from_numpy(table[:, : len(relevance)]).to(centres.device), []
        for piece in features.split(_PIECE):
            x = piece.double()
            found.append(constant + x @ linear + likeness(x * relevance, centres) @ weights)
        return torch.cat(found).float().cpu().numpy()


def likeness(first: Tensor, second: Tensor) -> Tensor:
    """Return exp(-|a - b|^2 / 2) for each row a of the first and each row b of the second."""
    exponent = torch.addmm(-0.5 * second.square().sum(dim=1), first, second.T)
    return exponent.sub_(0.5 * first.square().sum(dim=1, keepdim=True)).exp_()
