"""Trains the CNN of each fold model, all in one network."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.gap_task import GapTask
from bedres.cnn.objective import GapObjective
from bedres.cnn.tiles import GapTiles
from bedres.learning.checkpoint import SavedWork
from bedres.learning.history import Rows
from bedres.learning.loop import Training, fit, seeded
from bedres.learning.training_set import TrainingSet
from bedres.paper.networks.pretrained import load_pretrained
from bedres.paper.objective import active_terms
from bedres.runtime.ranks import Ranks
from bedres.settings import Settings

_SMALL_STEP = 2**15  # cells in a batch

Monitor = Callable[[FoldNetworks], tuple[float, float]]


def train_cnn(
    data: TrainingSet, task: GapTask, monitor: Monitor, ranks: Ranks, saved: SavedWork
) -> tuple[FoldNetworks, Rows]:
    """Return the weights and the history. `monitor` gives a validation RMSE and the prior's."""
    settings, region = data.settings, data.region
    terms = active_terms(settings.loss, region.fields)
    objective = GapObjective(settings.loss, terms, region.grid.spacing)

    def score(network: FoldNetworks) -> dict[str, float]:
        rmse, prior_rmse = ranks.share(monitor(network) if ranks.leads else (0.0, 0.0))
        return {"validation_rmse": rmse, "prior_rmse": prior_rmse}

    with seeded(settings.train.seed), _threads(settings), GapTiles(data, task, ranks) as tiles:
        network = FoldNetworks.reading(data.features, settings.model, data.fold_models, 0)
        if not saved.exists(ranks):
            for cnn in network.cnn:
                load_pretrained(cnn, settings.model)
        # A compact network's first gradients hold pure rounding, which must not make a step.
        epsilon = 1e-8 if network.reach is None else 1e-6
        network, progress = fit(Training(network, tiles, objective, score, epsilon), ranks, saved)
    return network, progress.history


@contextmanager
def _threads(settings: Settings) -> Iterator[None]:
    """Run small steps on one thread: waking others for each of their operations costs more."""
    before = torch.get_num_threads()
    cells = settings.train.batch * settings.train.tile**2
    if settings.model.architecture == "compact" and cells <= _SMALL_STEP:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
