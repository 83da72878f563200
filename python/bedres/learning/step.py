"""One optimiser step: forward, losses, backward, and the moving average."""

from __future__ import annotations

from math import cos, pi

import torch
from torch import Tensor, nn
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from bedres.learning.checkpoint import TrainingState
from bedres.learning.fold_networks import FoldNetworks, Output
from bedres.learning.mlp import PickBatch, pick_loss
from bedres.learning.objective import Objective
from bedres.learning.patches import TileBatch
from bedres.runtime.devices import autocast
from bedres.runtime.ranks import Ranks
from bedres.settings import TrainSettings


def learning_rate(settings: TrainSettings, progress: float) -> float:
    """Cosine annealing with warm restarts (Loshchilov and Hutter 2017).

        rate = peak (1 + cos(pi t / period)) / 2

    t is the `progress` since the last restart, as a share of the run.
    """
    period = settings.first_restart
    while progress >= period:
        progress, period = progress - period, period * settings.restart_growth
    return settings.learning_rate * (1 + cos(pi * progress / period)) / 2


class _Forward(nn.Module):
    """Every use of the weights in one call, as DistributedDataParallel requires."""

    def __init__(self, network: FoldNetworks, delta: float, mixed: bool) -> None:
        super().__init__()
        self.network, self.delta, self.mixed = network, delta, mixed

    def forward(
        self, features: Tensor, jitter: Tensor, picks: PickBatch | None
    ) -> tuple[Output, Tensor | None]:
        with autocast(features.device, self.mixed):
            output = self.network(features, jitter)
        mlp = self.network.mlp
        return output, None if mlp is None or picks is None else pick_loss(mlp, picks, self.delta)


def _distributed(forward: nn.Module, ranks: Ranks) -> nn.Module:
    """Average gradients over the ranks: on GPUs while the backward pass goes on, and on CPUs
    through `ranks`, whose waits a signal can end.
    """

    def average(_, bucket):  # type: ignore[no-untyped-def]  # DDP refuses postponed annotations.
        result = Future()
        result.set_result(ranks.sum(bucket.buffer()).div_(ranks.size))
        return result

    ranks.wait()
    parallel = DistributedDataParallel(forward)
    if ranks.device.type == "cpu":
        parallel.register_comm_hook(None, average)
    return parallel


class Stepper:
    def __init__(
        self, state: TrainingState, objective: Objective, settings: TrainSettings, ranks: Ranks
    ) -> None:
        self.state, self.objective, self.settings, self.ranks = state, objective, settings, ranks
        forward = _Forward(state.network, objective.settings.radar_delta, settings.mixed_precision)
        self.forward = _distributed(forward, ranks) if ranks.size > 1 else forward
        self.weights = list(state.network.parameters())
        self.averages = list(state.average.parameters())

    def backward(
        self, batch: TileBatch, picks: PickBatch | None, progress: float
    ) -> dict[str, Tensor]:
        """Find the gradient. Return the loss and each of its unweighted terms, over all ranks."""
        output, at_picks = self.forward(batch.features, batch.jitter, picks)
        terms = self.objective.terms(output.cnn, output.mlp, batch, progress)
        parts = torch.stack([torch.stack(term) for _, term in terms])
        totals, counts = self.ranks.sum(parts).T
        counts = counts.clamp(min=1e-12)
        weights = parts.new_tensor([self.objective.weight(name, progress) for name, _ in terms])
        # Ranks average their gradients, and each holds one share of these means.
        loss = (weights * parts[:, 0] / counts).sum() * self.ranks.size
        report = {"loss": (weights * totals / counts).sum()}
        for (name, _), value in zip(terms, totals / counts, strict=True):
            report[name] = report.get(name, 0) + value
        if at_picks is not None:
            loss = loss + self.objective.settings.radar * at_picks
            report["picks"] = at_picks.detach()
            report["loss"] = report["loss"] + self.objective.settings.radar * report["picks"]
        self.state.optimiser.zero_grad()
        self.state.scaler.scale(loss).backward()
        if loss.is_cuda:
            # Or the wait for the others' gradients would fall on the next value that is read.
            self.ranks.wait()
        return report

    def gradient_is_finite(self) -> bool:
        """A loss scaler expects overflows, and skips those steps itself."""
        gradients = [p.grad for p in self.weights if p.grad is not None]
        return self.state.scaler.is_enabled() or bool(nn.utils.get_total_norm(gradients).isfinite())

    @torch.no_grad()
    def update(self, step: int, progress: float) -> None:
        state = self.state
        rate = learning_rate(self.settings, progress)
        state.scaler.step(state.optimiser, rate)  # type: ignore[arg-type]
        state.scaler.update()
        # Warmed up, or a short run's average would be mostly the initial weights.
        decay = min(self.settings.ema, (1 + step) / (10 + step))
        torch.optim.swa_utils.get_ema_multi_avg_fn(decay)(self.averages, self.weights, step)
