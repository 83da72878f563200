"""Fits the trend models where they will be needed: in gaps.

A square of picks is hidden, and a trend plus kriging from the picks around predicts it.
The loss is the likelihood of the hidden picks. So the trend earns nothing for what kriging already
gets right, and the covariance is the one that serves across a gap.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from math import ceil

import numpy as np
import torch
from torch import Tensor

from bedres.fitting.fold_models import Learner
from bedres.fitting.kriging_gradients import Gaps, krige_gaps
from bedres.fitting.local_regression import FREEDOM, fit_local
from bedres.fitting.training_data import TrainingData
from bedres.geostats.kriging import PickTree
from bedres.grids.tiling import distinct, square_numbers
from bedres.learning.optimiser import AdamW, ramped
from bedres.runtime.console import progress
from bedres.runtime.workers import in_parallel, side_by_side, workers
from bedres.stages.lengths import PROVINCE, whole_cells
from bedres.stages.trend.local_terms import Lattice
from bedres.stages.trend.trend_model import (
    PRIOR,
    SURFACE,
    Terms,
    TrendModel,
    build_trend_models,
    covariance_terms,
)

_GAP_SIDES = (1, 4, 12, 24, 40)  # lengths, of the squares that are hidden
_HIDDEN_SHARE = 0.25  # of the squares, in one round
# The share of hidden picks that get no neighbour at all: far from radar, the trend stands alone.
ALONE = 0.2
_BATCH = 48  # gaps in a step, for each fold model; more for a large survey
_POOL = 200 * _BATCH  # gaps that those are drawn from
_RATE = 0.01  # of AdamW for the MLP, and four times that for the other parameters
# With fewer soundings than about so many, the defaults prevail.
_MLP_PENALTY = 200.0  # soundings
_PHYSICAL_PENALTY = 10.0  # soundings
# With so many, the features get `train.feature_noise`. With more, that falls and the fitting grows,
# both as the root of their count.
_SOUNDINGS = 800.0


def feature_noise(picks: TrainingData) -> float:
    return picks.settings.train.feature_noise * (_SOUNDINGS / picks.soundings) ** 0.5


def _growth(picks: TrainingData) -> float:
    return float(np.clip(picks.soundings / _SOUNDINGS, 1, 64) ** 0.5)


def descent_steps(picks: TrainingData) -> dict[str, int]:
    """More soundings show more kinds of ice. The prior model has less to learn of them."""
    settings = picks.settings
    base = settings.train.warmup_steps if settings.loss.radar > 0 else 0
    return {SURFACE: round(base * min(_growth(picks), 3)), PRIOR: base}


def lattice_around(picks: TrainingData) -> Lattice:
    step = PROVINCE * picks.cells_a_length * picks.grid.spacing
    return Lattice.around(picks.grid, picks.points, step)


def gap_pools(picks: TrainingData) -> list[Gaps]:
    """Return the gaps that each fold model learns in."""
    random = np.random.default_rng(picks.settings.train.seed)
    return [
        cut_gaps(picks, picks.fold != fold_model, round(_POOL * _growth(picks)), random)
        for fold_model in range(picks.fold_models)
    ]


def fit_trend_models(
    picks: TrainingData, lattice: Lattice, pools: list[Gaps]
) -> dict[str, TrendModel]:
    settings, features = picks.settings, picks.features
    own = [picks.fold != fold_model for fold_model in range(picks.fold_models)]
    steps = descent_steps(picks)
    batch = round(_BATCH * max(_growth(picks) / 3, 1))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.train.seed)
        trend_models = build_trend_models(
            features,
            settings.model.fine_channels,
            len(own),
            picks.transform,
            len(lattice.nodes),
        )
        for trend_model in trend_models.values():
            trend_model.level[:, 0] = [picks.root[mine].mean() for mine in own]
            trend_model.hidden[:] = (
                torch.randn(trend_model.hidden.shape).numpy() * 0.6 / trend_model.inputs**0.5
            )
            trend_model.bias[:] = torch.randn(trend_model.bias.shape).numpy() * 0.3
        if steps[SURFACE]:
            random = np.random.default_rng(settings.train.seed)
            # Each has its own generator, so the result does not depend on how the threads run.
            seeds = dict(zip(trend_models, random.integers(2**62, size=2).tolist(), strict=False))
            total = sum(steps[name] for name in trend_models)
            with (
                workers(len(trend_models), small_steps=True) as threads,
                progress("Learning from gaps", total) as advance,
            ):

                def fit_one(model: TrendModel) -> None:
                    generator = torch.Generator().manual_seed(seeds[model.name])
                    _descend(model, picks, pools, (steps[model.name], batch), generator, advance)

                list(threads.map(fit_one, trend_models.values()))

            def add_local(job: tuple[TrendModel, int]) -> None:
                model, fold_model = job
                model.local[fold_model] = fit_local(
                    model.only(fold_model), picks, pools[fold_model], lattice
                )

            in_parallel(
                add_local, list(product(trend_models.values(), range(len(pools)))), "Local terms"
            )
    return trend_models


def cut_gaps(
    picks: TrainingData, own: np.ndarray, wanted: int, random: np.random.Generator
) -> Gaps:
    """Hide squares of a fold model's `own` picks, round after round, until there are enough."""
    count, sides = picks.settings.predict.neighbours, len(_GAP_SIDES)
    wanted = max(wanted, int(own.sum()) // 3)
    rounds = int(np.clip(wanted / (_HIDDEN_SHARE * own.sum()), sides, 5 * sides))
    drawn = []
    for lengths in np.resize(_GAP_SIDES, rounds):
        side = whole_cells(lengths, picks.cells_a_length)
        square = square_numbers(picks.grid, picks.points, side, random.integers(side, size=2))
        used = random.permutation(distinct(square[own]))
        hidden = own & np.isin(square, used[: ceil(_HIDDEN_SHARE * len(used))])
        targets = random.permutation(np.flatnonzero(hidden))[: ceil(wanted / rounds)]
        drawn.append((own & ~hidden, targets))

    def surround(job: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        visible, targets = job
        near = PickTree(picks.points, picks.grid, visible).query(picks.points[targets], count)
        # A missing neighbour stands in as the hidden pick itself, with no weight to speak of.
        missing = near.picks < 0
        index = np.column_stack([np.where(missing, targets[:, None], near.picks), targets])
        fade = np.where(missing, 1e9, np.minimum(near.fade, 1e9))
        return index.astype(np.int32), fade.astype(np.float32)

    index, fade = map(np.vstack, zip(*side_by_side(surround, drawn), strict=True))
    times = np.diff(np.cumsum(picks.emphasis(picks.points[index[:, -1]])).round(), prepend=0)
    return Gaps(
        *(torch.from_numpy(part.repeat(times.astype(int), axis=0)) for part in (index, fade))
    )


def _descend(
    model: TrendModel,
    picks: TrainingData,
    pools: list[Gaps],
    size: tuple[int, int],
    generator: torch.Generator,
    advance: Callable[[], None],
) -> None:
    """Take so many steps, of so many gaps from each fold model's pool."""
    (steps, batch), table = size, torch.from_numpy(picks.table)
    root, error, mean = (
        torch.tensor(part, dtype=torch.float32)
        for part in (picks.root, picks.root_error, picks.mean)
    )
    learner = Learner(model)
    optimisers = {AdamW(learner.mlp): _RATE, AdamW([learner.physical]): 4 * _RATE}
    count, soundings = batch * pools[0].picks.shape[1], picks.soundings
    # Drawing fresh noise for each step would take longer than the step.
    noise = feature_noise(picks) * torch.randn(2 * count, table.shape[1], generator=generator)
    noise[:, picks.features.standardised :] = 0
    rows = torch.empty(len(pools), count, table.shape[1])
    for step in range(steps):
        drawn = [torch.randint(len(pool.picks), (batch,), generator=generator) for pool in pools]
        index = torch.stack([pool.picks[i] for pool, i in zip(pools, drawn, strict=True)]).long()
        fade = torch.stack([pool.fade[i] for pool, i in zip(pools, drawn, strict=True)])
        fade[torch.rand(fade.shape[:2], generator=generator) < ALONE] = 1e9
        jitter = noise.narrow(0, int(torch.randint(count, (), generator=generator)), count)
        if len(table) < count:
            # A batch holds each pick of a small survey many times over, and once is enough.
            trend = learner(table + jitter[: len(table)], mean)
            trend = Terms(*(part.gather(1, index.flatten(1)) for part in trend))
        else:
            torch.index_select(table, 0, index.flatten(), out=rows.flatten(0, 1))
            trend = learner(rows.add_(jitter), mean[index.flatten(1)])
        amplitude = trend.amplitude.view_as(index)
        left = (root[index] - (trend.start + trend.learned).view_as(index)) / amplitude
        noisy, terms = (
            (error[index] / amplitude).square(),
            covariance_terms(learner.physical, picks.cells_a_length, torch),
        )
        missed, variance = krige_gaps(
            terms, picks.points, picks.flow, Gaps(index, fade), noisy, left
        )
        weights, departure = learner.penalties()
        loss = _negative_log_likelihood(missed, variance, noisy[..., -1], amplitude[..., -1])
        (loss + (_MLP_PENALTY * weights + _PHYSICAL_PENALTY * departure) / soundings).backward()
        for optimiser, rate in optimisers.items():
            optimiser.step(rate * ramped(step, steps, warmup=10))
            optimiser.zero_grad()
        advance()


def _negative_log_likelihood(
    error: Tensor, variance: Tensor, noise: Tensor, amplitude: Tensor
) -> Tensor:
    """Return that of Student's t, with nu = 4, summed over the fold models.

        (nu + 1) / 2 log(1 + error^2 / (nu variance)) + log(sigma)
        sigma = amplitude sqrt(variance)

    Each gap is weighed by its expected error, held fixed, or the loss would give up on the widest
    (beta-NLL, Seitzer et al. 2022). The hidden pick's own `noise` is part of the `variance`, and
    takes from that weight.
    """
    sigma = variance.sqrt() * amplitude
    surprise = (FREEDOM + 1) / 2 * torch.log1p(error.square() / variance / FREEDOM) + sigma.log()
    weight = (sigma * (1 - noise / variance).clamp(min=1e-6)).detach()
    return ((surprise * weight).sum(-1) / weight.sum(-1)).sum()
