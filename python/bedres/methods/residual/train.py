"""Fits networks to the prior's misfit at the picks, as the paper does."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from bedres.learning.fold_networks import FoldNetworks
from bedres.learning.loop import fit
from bedres.learning.model import Model
from bedres.methods.method import Trained, warn_if_weak
from bedres.methods.residual.calibration import ResidualCalibration, calibrate, validation_rmse
from bedres.methods.residual.training_data import build_training_set
from bedres.region.reader import Region
from bedres.region.splits import Split
from bedres.runtime.console import log
from bedres.runtime.ranks import Ranks
from bedres.settings import Settings


def train_networks(
    region: Region, settings: Settings, split: Split, ranks: Ranks, checkpoint: Path
) -> Trained | None:
    training_set = build_training_set(region, settings, split)
    training_set.announce()
    monitor = partial(validation_rmse, training_set=training_set)
    network, history = fit(training_set, ranks, checkpoint, monitor)
    if not ranks.leads:
        return None
    return Trained(training_set.features, network, history, calibrate(network, training_set), [])


def networks(model: Model[ResidualCalibration]) -> FoldNetworks:
    chosen = model.settings.model
    return FoldNetworks(model.features.shared, chosen, model.fold_models, chosen.fine_channels)


def describe(model: Model[ResidualCalibration], _outliers: int) -> None:
    validated = model.calibration.validated
    log.info(
        "Validated RMSE at %d cells of picks held out in blocks: prior %.1f m, network %.1f m, "
        "network with kriging %.1f m. If the prior was made from these picks, expect far larger "
        "errors between flight lines.",
        validated.cells,
        validated.prior,
        validated.network,
        validated.conditioned,
    )
    kriged = model.settings.predict.condition
    warn_if_weak(validated, validated.conditioned if kriged else validated.network)


def ignored(settings: Settings) -> dict[str, str]:
    reasons = {}
    if (stack := settings.features.stack) != "paper":
        reasons["features.fourier_bands"] = f"the {stack} stack has no Fourier coordinates"
    if not settings.model.fine_channels:
        reasons["train.warmup_steps"] = "with model.fine_channels = 0 there is no MLP to fit"
    return reasons
