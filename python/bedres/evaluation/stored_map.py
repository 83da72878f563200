"""The map of a stored model, with what a report says of its training."""

from __future__ import annotations

import csv
from pathlib import Path

from bedres.evaluation.misfit import Fitted
from bedres.learning import model_folder
from bedres.mapping.model_map import model_map
from bedres.region import Region
from bedres.runtime.ranks import Ranks


def stored_map(
    folder: Path, model: model_folder.Model, region: Region, scratch: Path, ranks: Ranks
) -> Fitted:
    """Map a region with a stored model, exactly as `predict` does."""
    network = model_folder.read_network(folder, model, ranks.device)
    method = model_map(model, network, region, scratch, ranks)
    found = {"validated": vars(model.calibration.validated), "tile": model.settings.train.tile}
    return Fitted(method, found | {"history": _history(folder / model_folder.HISTORY)})


def _history(path: Path) -> list[dict[str, float]]:
    """A model maps without its history, so one that is missing or damaged is just not drawn."""
    try:
        with path.open(newline="") as file:
            rows = [{k: float(v) for k, v in row.items() if v} for row in csv.DictReader(file)]
    except (OSError, ValueError, TypeError, csv.Error):
        return []
    return [row for row in rows if "epoch" in row]
