"""Fits the experts where they will be needed: in gaps.

A square of picks is hidden, and an expert's trend plus kriging from the picks around predicts it.
The loss is the likelihood of the hidden picks. So the trend earns nothing for what kriging already
gets right, and the covariance is the one that serves across a gap.
"""

from __future__ import annotations

from itertools import repeat
from math import ceil

import numpy as np
import torch
from torch import Tensor

from bedres.gap_kriging import PickTree
from bedres.learning.gaps.differentiable import Gaps, krige_gaps
from bedres.learning.gaps.experts import Expert, build_experts
from bedres.learning.gaps.pick_table import PickTable
from bedres.learning.optimiser import AdamW
from bedres.runtime.console import progress
from bedres.runtime.workers import workers
from bedres.tiling import square_numbers

# The sides, in cells, of the squares that are hidden, and the share of them that is hidden at once.
_GAP_SIDES, _HIDDEN_SHARE = (1, 4, 12, 24, 40), 0.25
_MOST_ROUNDS = 25
# The share of hidden picks that get no neighbour at all: far from radar, the trend stands alone.
_ALONE = 0.2
# Gaps in one step, for each member: this many up to so many cells of picks, then more.
_BATCH, _BATCH_CELLS, _LARGEST_BATCH = 48, 10_000, 256
_RATE, _PHYSICAL_RATE = 0.01, 0.04
# The penalties, in cells of picks: with fewer than about so many, the defaults prevail.
_FINE_PENALTY, _PHYSICAL_PENALTY = 200.0, 10.0
# Degrees of freedom of the errors' Student distribution, whose long tails discount wild picks.
_FREEDOM = 4.0


def fit_experts(picks: PickTable) -> dict[str, Expert]:
    training_set = picks.training_set
    settings, features, members = training_set.settings, training_set.features, training_set.members
    own = [picks.fold != member for member in range(members)]
    steps = settings.train.warmup_steps if settings.loss.radar > 0 else 0
    batch = int(min(_BATCH * max(len(picks.root) / _BATCH_CELLS, 1) ** 0.5, _LARGEST_BATCH))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.train.seed)
        experts = build_experts(
            features.shared,
            features.standardised,
            settings.model.fine_channels,
            members,
            picks.scale,
        )
        for expert in experts.values():
            expert.level[:, 0] = torch.tensor([picks.root[mine].mean() for mine in own])
        if steps:
            random = np.random.default_rng(settings.train.seed)
            pools = [cut_gaps(picks, mine, steps * batch, random) for mine in own]
            _descend(experts, picks, pools, steps, batch)
    return {name: expert.requires_grad_(False) for name, expert in experts.items()}


def cut_gaps(picks: PickTable, own: np.ndarray, wanted: int, random: np.random.Generator) -> Gaps:
    """Hide squares of a member's `own` picks, round after round, until enough have been hidden."""
    count = picks.training_set.settings.predict.neighbours
    rounds = int(np.clip(wanted / (_HIDDEN_SHARE * own.sum()), len(_GAP_SIDES), _MOST_ROUNDS))
    indices, fades = [], []
    for side in np.resize(_GAP_SIDES, rounds):
        square = square_numbers(picks.grid, picks.points, side, random.integers(side, size=2))
        used = random.permutation(np.unique(square[own]))
        hidden = own & np.isin(square, used[: ceil(_HIDDEN_SHARE * len(used))])
        targets = random.permutation(np.flatnonzero(hidden))[: ceil(wanted / rounds)]
        near = PickTree(picks.points, picks.grid, own & ~hidden).query(picks.points[targets], count)
        # A missing neighbour stands in as the hidden pick itself, with no weight to speak of.
        missing = (near.picks < 0) | (random.random((len(targets), 1)) < _ALONE)
        indices.append(np.column_stack([np.where(missing, targets[:, None], near.picks), targets]))
        fades.append(np.where(missing, 1e9, np.minimum(near.fade, 1e9)))
    return Gaps(torch.from_numpy(np.vstack(indices)), torch.from_numpy(np.vstack(fades)).float())


def _descend(
    experts: dict[str, Expert], picks: PickTable, pools: list[Gaps], steps: int, batch: int
) -> None:
    table = torch.from_numpy(picks.training_set.table)
    root, error = (
        torch.tensor(part, dtype=torch.float32) for part in (picks.root, picks.root_error)
    )
    physical = [expert.physical for expert in experts.values()]
    fine = [p for e in experts.values() for p in e.parameters() if p is not e.physical]
    optimisers = {AdamW(fine): _RATE, AdamW(physical): _PHYSICAL_RATE}
    count, inputs = batch * pools[0].picks.shape[1], picks.training_set.features.standardised
    # Drawing fresh noise for each step would take longer than the step.
    noise = picks.training_set.settings.train.feature_noise * torch.randn(2 * count, table.shape[1])
    noise[:, inputs:] = 0
    rows = torch.empty(len(pools), count, table.shape[1])

    def backward(expert: Expert, gaps: Gaps) -> None:
        trend, index = expert(rows), gaps.picks
        scale = trend.scale.view_as(index)
        left = (root[index] - (trend.start + trend.learned).view_as(index)) / scale
        noisy = (error[index] / scale).square()
        terms = expert.covariance_terms()
        missed, variance = krige_gaps(terms, picks.points, picks.flow, gaps, noisy, left)
        size, departure = expert.penalty()
        penalty = (_FINE_PENALTY * size + _PHYSICAL_PENALTY * departure) / len(root)
        (_surprise(missed, variance, noisy[..., -1], scale[..., -1]) + penalty).backward()

    with workers(len(experts)) as threads, progress("Learning from gaps", steps) as advance:
        for step in range(steps):
            drawn = [torch.randint(len(pool.picks), (batch,)) for pool in pools]
            index = torch.stack([pool.picks[i] for pool, i in zip(pools, drawn, strict=True)])
            fade = torch.stack([pool.fade[i] for pool, i in zip(pools, drawn, strict=True)])
            torch.index_select(table, 0, index.flatten(), out=rows.flatten(0, 1))
            rows += noise.narrow(0, int(torch.randint(count, ())), count)
            list(threads.map(backward, experts.values(), repeat(Gaps(index, fade))))
            for optimiser, rate in optimisers.items():
                optimiser.step(rate * min(1, (step + 1) / 10, 2 * (1 - step / steps)))
                optimiser.zero_grad()
            advance()


def _surprise(error: Tensor, variance: Tensor, noise: Tensor, scale: Tensor) -> Tensor:
    """The negative log likelihood, summed over members.

    Each gap is weighed by its expected error, or the loss would give up on the widest. The
    hidden pick's own `noise` is part of the `variance`, and takes from that weight.
    """
    sigma = variance.sqrt() * scale
    surprise = (_FREEDOM + 1) / 2 * torch.log1p(error.square() / variance / _FREEDOM) + sigma.log()
    weight = (sigma * (1 - noise / variance).clamp(min=1e-6)).detach()
    return ((surprise * weight).sum(-1) / weight.sum(-1)).sum()
