"""The map of a stored model, with what a report says of its training."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any

from bedres.evaluation.misfit import Fitted
from bedres.grids.grid import Window
from bedres.learning.calibration import Expected
from bedres.mapping.executor import Executor
from bedres.methods import model_folder
from bedres.methods.predictors import predictor_for
from bedres.model.record import Model
from bedres.region.region import Region
from bedres.runtime.ranks import Ranks


def stored_map(
    folder: Path,
    model: Model,
    region: Region,
    scratch: Path,
    ranks: Ranks,
    within: Window | None = None,
) -> Fitted:
    """Map a region with a stored model exactly as `predict` does, but only `within` a window."""
    network = model_folder.read_network(folder, model, ranks)
    executor, wanted = Executor(scratch, ranks), within and [within]
    method = predictor_for(model).bed_map(model, network, region, executor, wanted)
    found: dict[str, Any] = {"tile": model.settings.train.tile}
    if model.calibration.validated.cells:
        found = {"validated": _validated(model), **found}
    return Fitted(method, found | {"history": _history(folder / model_folder.HISTORY)})


def _validated(model: Model) -> dict[str, Any]:
    """`rmse` is that of the map as the settings make it: with kriging, or without."""
    validated, kriged = model.calibration.validated, model.settings.predict.condition
    expected = model.calibration.expected or Expected.of(validated, [])
    return {
        "cells": expected.cells,
        "prior": validated.prior,
        "network": expected.network,
        "conditioned": expected.conditioned,
        "rmse": expected.conditioned if kriged else expected.network,
        "by_distance": [vars(band) for band in expected.by_distance] if kriged else [],
    }


def _history(path: Path) -> list[dict[str, float]]:
    """A model maps without its history, so one that is missing or damaged is just not drawn."""
    try:
        with path.open(newline="") as file:
            rows = [{k: float(v) for k, v in row.items() if v} for row in csv.DictReader(file)]
    except (OSError, ValueError, TypeError, csv.Error):
        return []
    return [row for row in rows if "epoch" in row]
