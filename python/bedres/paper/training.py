"""Trains the network on all the training picks, and keeps the averaged weights that fit best."""

from __future__ import annotations

from math import sqrt

import numpy as np
import torch
from torch import nn

from bedres.learning.checkpoint import weights_of
from bedres.learning.loop import Training, fit, seeded
from bedres.learning.saved_work import SavedWork
from bedres.model.record import Trained
from bedres.paper.mapping import PaperFit
from bedres.paper.networks import build_network
from bedres.paper.networks.pretrained import load_pretrained
from bedres.paper.objective import Objective
from bedres.paper.settings import PaperSettings
from bedres.paper.terms import active_terms
from bedres.paper.tiles import Tiles
from bedres.paper.training_data import TrainingData, training_data
from bedres.region.region import Region
from bedres.region.splits import Split
from bedres.runtime.console import log
from bedres.runtime.devices import autocast
from bedres.runtime.ranks import Ranks

# The fit is measured on at most this many cells of tiles, which is 64 of the paper's.
_MOST_MONITORED = 2**22


def train(
    region: Region, settings: PaperSettings, split: Split, ranks: Ranks, saved: SavedWork
) -> Trained | None:
    """Return the trained network on the leading rank, and None on the others."""
    data = training_data(region, settings, split)
    log.info("Learning from %s cells of picks.", f"{len(data.cells):,}")
    log.debug("Each has %d features.", len(data.features.names))
    terms = active_terms(settings.loss, region.fields)
    objective = Objective(settings.loss, terms, data.mu, data.sigma, region.grid.spacing)
    resumes = saved.exists(ranks)
    with seeded(settings.train.seed), Tiles(data, ranks) as tiles:
        network = build_network(len(data.features.names), settings.model)
        if not resumes:
            load_pretrained(network, settings.model)
        radar_fit = RadarFit(data, tiles, ranks)
        network, progress = fit(Training(network, tiles, objective, radar_fit), ranks, saved)
    if not ranks.leads:
        return None
    assert progress.best_rmse is not None
    found = PaperFit(data.mu, data.sigma)
    kept = progress.best_step if settings.train.patience else progress.step
    log.info(
        "The averaged weights of step %d of %d are kept. The best fit to the training radar was "
        "%.1f m RMS, where the prior's is %.1f m.",
        kept,
        progress.step,
        progress.best_rmse,
        radar_fit.prior_rmse,
    )
    remedy = "`bedres evaluate` scores it at the picks that its split kept"
    if split.kind == "none":
        remedy = "To score it, train with --split and run `bedres evaluate`"
    log.info("That fit says nothing of the bed between flight lines. %s.", remedy)
    return Trained(data.features, weights_of(network), 1, progress.history, found, [])


class RadarFit:
    """The RMS misfit to the splatted training radar, in metres, by which weights are kept.

    Its tiles are cut once and stay on the device. Each rank holds a share of them.
    """

    def __init__(self, data: TrainingData, tiles: Tiles, ranks: Ranks) -> None:
        self.data, self.ranks, settings = data, ranks, data.settings.train
        positions = tiles.every_position()
        # Positions this far apart have cores that cover the survey about once.
        apart = settings.core // settings.stride * settings.stride
        corners = positions.corners[positions.picks > 0]
        first = positions.corners.min(axis=0)
        corners = np.unique(first + (corners - first) // apart * apart, axis=0)
        shuffled = np.random.default_rng(settings.seed).permutation(corners)
        chosen = shuffled[: max(_MOST_MONITORED // settings.tile**2, 1)]
        self.batches = tiles.fixed(chosen[ranks.rank :: ranks.size])
        self.prior_rmse = self._rmse([torch.zeros_like(one.counted) for one in self.batches])

    @torch.no_grad()
    def __call__(self, network: nn.Module) -> dict[str, float]:
        with autocast(self.ranks.device, self.data.settings.train.mixed_precision):
            outputs = [network(batch.inputs) for batch in self.batches]
        corrections = [self.data.mu + self.data.sigma * output.float() for output in outputs]
        return {"fit_rmse": self._rmse(corrections), "prior_rmse": self.prior_rmse}

    def _rmse(self, corrections: list[torch.Tensor]) -> float:
        sums = torch.zeros(2, device=self.ranks.device)
        for correction, batch in zip(corrections, self.batches, strict=True):
            picked = batch.bed.picked * batch.counted
            squares = picked * (correction - batch.bed.target) ** 2
            sums += torch.stack([squares.sum(), picked.sum()])
        total, count = self.ranks.sum(sums).tolist()
        return sqrt(total / max(count, 1))
