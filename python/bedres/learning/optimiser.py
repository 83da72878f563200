"""PyTorch's AdamW, through its function. Its class imports the compiler, which takes seconds."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim.adamw import adamw


class AdamW:
    """`state` holds, for each of the `weights`, its count of steps and its two moments."""

    def __init__(self, weights: Iterable[Tensor], decay: float = 0.0, eps: float = 1e-8) -> None:
        self.weights, self.decay, self.eps = list(weights), decay, eps
        self.state = [
            {
                "step": torch.zeros((), device=weight.device),
                "exp_avg": torch.zeros_like(weight),
                "exp_avg_sq": torch.zeros_like(weight),
            }
            for weight in self.weights
        ]
        # Where a GradScaler looks for the gradients.
        self.param_groups = [{"params": self.weights}]

    def zero_grad(self) -> None:
        for weight in self.weights:
            weight.grad = None

    @torch.no_grad()
    def step(self, rate: float) -> None:
        used = [index for index, weight in enumerate(self.weights) if weight.grad is not None]
        adamw(
            params=[self.weights[index] for index in used],
            grads=[weight.grad for weight in self.weights if weight.grad is not None],
            exp_avgs=[self.state[index]["exp_avg"] for index in used],
            exp_avg_sqs=[self.state[index]["exp_avg_sq"] for index in used],
            max_exp_avg_sqs=[],
            state_steps=[self.state[index]["step"] for index in used],
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=rate,
            weight_decay=self.decay,
            eps=self.eps,
            maximize=False,
        )


def ramped(step: int, steps: int, warmup: int) -> float:
    """Return the share of its peak rate that a short descent has at one of its `steps`.

    It rises over the first `warmup` steps, and falls to zero over the second half.
    """
    return min(1, (step + 1) / warmup, 2 * (1 - step / steps))
