"""Trains the CNN of each fold model, all in one network."""

from __future__ import annotations

from collections.abc import Callable

from bedres.cnn.fold_networks import FoldNetworks
from bedres.fitting.cnn.objective import GapObjective
from bedres.fitting.cnn.task import CnnTask
from bedres.fitting.cnn.tiles import GapTiles
from bedres.learning.history import Rows
from bedres.learning.loop import Training, fit, seeded
from bedres.learning.saved_work import SavedWork
from bedres.paper.networks.pretrained import load_pretrained
from bedres.paper.terms import active_terms
from bedres.runtime.ranks import Ranks
from bedres.runtime.threads import granted
from bedres.runtime.workers import torch_threads

# A step this small gets one thread: waking others for each of its operations costs more.
_SMALL_STEP = 2**15  # cells in a batch

Monitor = Callable[[FoldNetworks], tuple[float, float]]


def train_cnn(
    task: CnnTask, monitor: Monitor, ranks: Ranks, saved: SavedWork
) -> tuple[FoldNetworks, Rows]:
    """Return the weights and the history. `monitor` gives a validation RMSE and the prior's."""
    data, settings, region = task.picks, task.picks.settings, task.picks.region
    terms = active_terms(settings.loss, region.fields)
    objective = GapObjective(settings.loss, terms, region.grid.spacing)

    def score(network: FoldNetworks) -> dict[str, float]:
        rmse, prior_rmse = ranks.share(monitor(network) if ranks.leads else (0.0, 0.0))
        return {"validation_rmse": rmse, "prior_rmse": prior_rmse}

    cells = settings.train.batch * settings.train.tile**2
    is_small = settings.model.architecture == "compact" and cells <= _SMALL_STEP
    with (
        seeded(settings.train.seed),
        torch_threads(1 if is_small else granted()),
        GapTiles(task, ranks) as tiles,
    ):
        network = FoldNetworks.reading(data.features, settings.model, data.fold_models)
        if not saved.exists(ranks):
            for cnn in network.cnn:
                load_pretrained(cnn, settings.model)
        # A compact network's first gradients hold pure rounding, which must not make a step.
        epsilon = 1e-8 if network.reach is None else 1e-6
        network, progress = fit(Training(network, tiles, objective, score, epsilon), ranks, saved)
    return network, progress.history
