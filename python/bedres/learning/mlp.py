"""A per-cell MLP beside the CNN, and its training at the picks. The paper has none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bedres.kernels.kdtree import KDTree
from bedres.learning.losses import huber
from bedres.learning.optimiser import AdamW
from bedres.learning.training_set import TrainingSet

_PAIRS_A_STEP = 96  # of picks
_NEIGHBOURS = 16  # picks from which the second of a pair is drawn
_WARMUP_RATE = 6e-3  # of AdamW
_PICKS = 2  # the stream of random numbers, after those of the tiles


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


class PickBatch(NamedTuple):
    """Noisy (fold, channel, pick) features, and (fold, pick) normalised residuals."""

    features: Tensor
    target: Tensor


class PickSampler:
    """Samples, for each fold model's MLP, the features and residuals at its training picks."""

    def __init__(self, training_set: TrainingSet, device: torch.device) -> None:
        self.settings, self.table, self.device = (
            training_set.settings.train,
            training_set.table,
            device,
        )
        residual = training_set.cells.residual[training_set.sampled]
        self.target = ((residual - training_set.offset) / training_set.scale).astype(np.float32)
        fold = training_set.fold[training_set.sampled]
        self.own = [
            np.flatnonzero(fold != fold_model).astype(np.int32)
            for fold_model in range(training_set.fold_models)
        ]
        points = training_set.cells.points[training_set.sampled]
        self.neighbours = [
            own[KDTree(points[own]).query(points[own], min(_NEIGHBOURS + 1, len(own)))[1]]
            for own in self.own
        ]

    def draw(self, step: int) -> PickBatch:
        """The second half of the picks are neighbours of the first. Warm-up steps are negative."""
        random = np.random.default_rng([self.settings.seed, _PICKS, int(step < 0), abs(step)])
        which = np.empty((len(self.own), 2 * _PAIRS_A_STEP), np.int64)
        for drawn, own, near in zip(which, self.own, self.neighbours, strict=True):
            first = random.integers(len(own), size=_PAIRS_A_STEP)
            other = random.integers(1, near.shape[1], size=_PAIRS_A_STEP)
            drawn[:] = np.concatenate([own[first], near[first, other]])
        features = self.table[which]
        features += self.settings.feature_noise * random.standard_normal(features.shape, np.float32)
        target = torch.from_numpy(self.target[which])
        return PickBatch(torch.from_numpy(features).mT.to(self.device), target.to(self.device))


def pick_loss(mlp: MLP, picks: PickBatch, delta: float) -> Tensor:
    residual, log_scale = mlp(picks.features)
    error = residual - picks.target
    return scatter(error, log_scale, delta) + contrast(error, log_scale, delta)


def scatter(error: Tensor, log_scale: Tensor, delta: float) -> Tensor:
    """E[s' (huber(e) / s^2 + log s)], where s' is the scale s held fixed.

    This is a likelihood that learns the local scale of the error. The factor s' keeps it from
    giving up on rough ground.
    """
    likelihood = huber(error, delta) * torch.exp(-2 * log_scale) + log_scale
    return (likelihood * log_scale.detach().exp()).mean()


def contrast(error: Tensor, log_scale: Tensor, delta: float) -> Tensor:
    """E[huber(e1 - e2)] over neighbouring picks, the two halves of the last axis.

    Errors that neighbours share can be kriged away, so it is their differences that the features
    must explain. Errors are first divided by the root of their scale, as in `scatter`.
    """
    first, second = (error * torch.exp(-0.5 * log_scale.detach())).chunk(2, dim=-1)
    return huber(first - second, delta).mean()


def warm_up(mlp: MLP, picks: PickSampler, training_set: TrainingSet) -> None:
    """Fit the MLP at the picks alone, where a step costs a fraction of one on tiles."""
    settings = training_set.settings.train
    optimiser = AdamW(mlp.parameters(), settings.weight_decay)
    for step in range(1, settings.warmup_steps + 1):
        optimiser.zero_grad()
        pick_loss(mlp, picks.draw(-step), training_set.settings.loss.radar_delta).backward()
        optimiser.step(_WARMUP_RATE * min(step / 20, 1))
