"""Fits any method on a fold's training picks, and measures it on the rest."""

from __future__ import annotations

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from bedres.errors import BedresError
from bedres.evaluation.interpolation import InverseDistance, Kriging, Prior
from bedres.evaluation.lineup import NETWORKS, Entry
from bedres.evaluation.measurement import Measurement, measure
from bedres.evaluation.regressors import REGRESSORS, Regression
from bedres.evaluation.scores import PRIOR
from bedres.evaluation.trial import Fold, Trial
from bedres.learning.ranks import Ranks, join, placement
from bedres.learning.splits import Split
from bedres.learning.survey import survey, training_radar
from bedres.mapping import model as stored
from bedres.mapping.bed import BedMap
from bedres.mapping.learned import LearnedMap
from bedres.mapping.train import train_model
from bedres.region import Region

Fitted = tuple[BedMap, dict[str, Any]]


@contextmanager
def alone(device: str) -> Iterator[Ranks]:
    if (size := placement()[1]) > 1:
        raise BedresError(f"This job has {size} ranks, and a report needs one. Start one task.")
    with join(device) as ranks:
        yield ranks


def run_entry(entry: Entry, trial: Trial, fold: Fold, folder: Path, ranks: Ranks) -> Measurement:
    assert fold.split is not None
    method, found = fit(entry, trial.region, fold.split, folder, ranks)
    return replace(measure(method, trial, fold, entry.settings.loss.velocity_factor), fits=[found])


def fit(entry: Entry, region: Region, split: Split, folder: Path, ranks: Ranks) -> Fitted:
    """Return a method's map and what fitting found. Work in `folder` is taken up again."""
    if entry.method == PRIOR:
        return Prior(region), {}
    if entry.method in NETWORKS:
        trained = folder / "model"
        folder.mkdir(exist_ok=True)
        train_model(region, trained, entry.settings, split, ranks, resume=True)
        return load(trained, stored.read(trained), region, folder, ranks)
    method: Regression | InverseDistance | Kriging
    if entry.method in REGRESSORS:
        method = Regression(entry.method, survey(region, entry.settings, split))
    elif entry.method == "idw":
        method = InverseDistance(region, training_radar(region, split))
    else:
        ordinary = entry.method == "ordinary-kriging"
        method = Kriging(region, training_radar(region, split), ordinary=ordinary)
    return method, method.fit


def load(folder: Path, model: stored.Model, region: Region, scratch: Path, ranks: Ranks) -> Fitted:
    """Map a region with a stored model, exactly as `predict` does."""
    network = stored.read_network(folder, model, ranks.device)
    method = LearnedMap(model, network, region, scratch, ranks)
    found = {"validated": vars(model.calibration.validated), "tile": model.settings.train.tile}
    return method, found | {"history": _history(folder / stored.HISTORY)}


def _history(path: Path) -> list[dict[str, float]]:
    """A model maps without its history, so one that is missing or damaged is just not drawn."""
    try:
        with path.open(newline="") as file:
            rows = [{k: float(v) for k, v in row.items() if v} for row in csv.DictReader(file)]
    except (OSError, ValueError, TypeError, csv.Error):
        return []
    return [row for row in rows if "epoch" in row]
