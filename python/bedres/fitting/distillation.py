"""Makes one trend model out of the fold models, which is the one that is stored and that maps.

It is no wider than each of them. It learns (Hinton et al. 2015) to give F, the mean of their trends
f, and S, the RMS of their amplitudes s. So its variance is the mean of theirs.

    loss = mean of ((f - F) / S)^2 + log(s / S)^2
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from bedres.fitting.fold_models import Learner
from bedres.fitting.in_gaps import descent_steps
from bedres.fitting.training_data import TrainingData
from bedres.learning.optimiser import AdamW, ramped
from bedres.stages.trend.trend_model import TrendModel

_EXAMPLES = 8192
_BATCH = 512  # examples
_RATE = 0.01  # of AdamW
# On the standardised features, so that the two also agree a little way from the examples.
_NOISE = 0.25


def distilled(folds: TrendModel, picks: TrainingData) -> TrendModel:
    if len(folds.level) == 1:
        return folds
    generator = torch.Generator().manual_seed(picks.settings.train.seed)
    table, mean = _examples(picks, folds.inputs, generator)
    start, learned, amplitudes, _ = torch.from_numpy(folds.evaluate(table.numpy(), mean.numpy()))
    trend, amplitude = (start + learned).mean(dim=0), amplitudes.square().mean(dim=0).sqrt()
    one = _start(folds, table[:, : folds.inputs])
    learner, steps = Learner(one), descent_steps(picks)[folds.name]
    optimiser = AdamW([*learner.mlp, learner.physical])
    for step in range(steps):
        some = torch.randint(len(table), (_BATCH,), generator=generator)
        found = learner(table[some], mean[some])
        missed = (found.start + found.learned - trend[some]) / amplitude[some]
        (missed.square() + (found.amplitude / amplitude[some]).log().square()).mean().backward()
        optimiser.step(_RATE * ramped(step, steps, warmup=20))
        optimiser.zero_grad()
    return one


def _examples(
    picks: TrainingData, inputs: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Return features, and the local mean thickness, at the picks and on the ice around them."""
    tables, means = [], []
    for table, points in ((picks.table, picks.points), picks.around):
        if len(table):
            rows = torch.randint(len(table), (_EXAMPLES // 2,), generator=generator).numpy()
            tables.append(table[rows])
            means.append(picks.transform.mean_at(picks.grid, points[rows], table[rows]))
    examples = torch.from_numpy(np.vstack(tables))
    examples[:, :inputs] += _NOISE * torch.randn(len(examples), inputs, generator=generator)
    return examples, torch.from_numpy(np.concatenate(means)).float()


def _start(folds: TrendModel, features: Tensor) -> TrendModel:
    """Average the parameters. But of the perceptrons keep the units that bend the trend most, and
    fit the MLP's last layer to their mean output by least squares.
    """
    width = folds.bias.shape[-1]
    hidden, bias = (torch.from_numpy(np.hstack(list(part))) for part in (folds.hidden, folds.bias))
    bend = torch.from_numpy(folds.output[..., 0]).flatten().abs() * hidden.square().sum(dim=0)
    kept = bend.argsort(descending=True, stable=True)[:width]
    hidden, bias = hidden[:, kept], bias[:, kept]
    terms = torch.hstack([silu(features @ hidden + bias), features]).double()
    target = torch.from_numpy(folds.mlp(features.numpy().T).mean(axis=0).T).double()
    last = torch.linalg.solve(terms.T @ terms + 0.01 * torch.eye(terms.shape[1]), terms.T @ target)

    means = {name: values.mean(axis=0, keepdims=True) for name, values in folds.weights().items()}
    one = folds.with_weights(means)
    one.hidden[0], one.bias[0] = hidden.numpy(), bias.numpy()
    one.output[0], one.linear[0] = np.split(last.numpy(), [width])
    return one
