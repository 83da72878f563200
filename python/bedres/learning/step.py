"""One optimiser step: forward, losses, backward, and the moving average."""

from __future__ import annotations

from math import cos, pi
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from bedres.learning.checkpoint import TrainingState
from bedres.runtime.devices import autocast
from bedres.runtime.ranks import Ranks
from bedres.settings import TrainSettings


class Mean(NamedTuple):
    """A mean in two parts, so that ranks can pool it."""

    total: Tensor
    weight: Tensor

    @classmethod
    def of(cls, values: Tensor, weight: Tensor) -> Mean:
        weight = weight.expand_as(values)
        return cls((values * weight).sum(), weight.sum())

    @property
    def value(self) -> Tensor:
        return self.total / self.weight.clamp(min=1e-12)


class Loss(Protocol):
    """A weighted sum of named terms. `progress` is the share of the run that is done."""

    def terms(self, output: Any, batch: Any, progress: float) -> list[tuple[str, Mean]]:
        """Return the unweighted terms, given the network's output for a batch's `inputs`."""

    def weight(self, term: str, progress: float) -> float: ...


def learning_rate(settings: TrainSettings, progress: float) -> float:
    """Cosine annealing with warm restarts (Loshchilov and Hutter 2017).

        rate = peak (1 + cos(pi t / period)) / 2

    t is the `progress` since the last restart, as a share of the run.
    """
    period = settings.first_restart
    while progress >= period:
        progress, period = progress - period, period * settings.restart_growth
    return settings.learning_rate * (1 + cos(pi * progress / period)) / 2


def _distributed(network: nn.Module, ranks: Ranks) -> nn.Module:
    """Average gradients over the ranks: on GPUs while the backward pass goes on, and on CPUs
    through `ranks`, whose waits a signal can end.
    """

    def average(_, bucket):  # type: ignore[no-untyped-def]  # DDP refuses postponed annotations.
        result = Future()
        result.set_result(ranks.sum(bucket.buffer()).div_(ranks.size))
        return result

    ranks.wait()
    # No buffer changes in training.
    parallel = DistributedDataParallel(network, broadcast_buffers=False, process_group=ranks.nccl)
    if ranks.device.type == "cpu":
        parallel.register_comm_hook(None, average)
    return parallel


class Stepper:
    def __init__(
        self, state: TrainingState, loss: Loss, settings: TrainSettings, ranks: Ranks
    ) -> None:
        self.state, self.loss, self.settings, self.ranks = state, loss, settings, ranks
        self.forward = _distributed(state.network, ranks) if ranks.size > 1 else state.network
        self.weights = list(state.network.parameters())
        self.averages = list(state.average.parameters())

    def backward(self, batch: Any, progress: float) -> dict[str, Tensor]:
        """Find the gradient. Return the loss and each of its unweighted terms, over all ranks."""
        with autocast(self.ranks.device, self.settings.mixed_precision):
            output = self.forward(batch.inputs)
        terms = self.loss.terms(output, batch, progress)
        parts = torch.stack([torch.stack(term) for _, term in terms])
        totals, counts = self.ranks.sum(parts).T
        counts = counts.clamp(min=1e-12)
        weights = parts.new_tensor([self.loss.weight(name, progress) for name, _ in terms])
        # Ranks average their gradients, and each holds one share of these means.
        loss = (weights * parts[:, 0] / counts).sum() * self.ranks.size
        report = {"loss": (weights * totals / counts).sum()}
        for (name, _), value in zip(terms, totals / counts, strict=True):
            report[name] = report.get(name, 0) + value
        self.state.optimiser.zero_grad()
        self.state.scaler.scale(loss).backward()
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
