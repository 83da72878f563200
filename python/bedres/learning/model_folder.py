"""The model folder: weights, a JSON record and the training history. Nothing is pickled."""

from __future__ import annotations

import csv
import hashlib
import json
from dataclasses import dataclass, replace
from math import isclose
from pathlib import Path

import numpy as np
import pyproj
import torch
from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError
from safetensors.torch import load, save

from bedres.errors import BedresError, check_format
from bedres.grid import Grid
from bedres.learning.calibration import Calibration
from bedres.learning.checkpoint import portable
from bedres.learning.gaps.error_model import GapCalibration
from bedres.learning.gaps.experts import build_experts
from bedres.learning.networks.ensemble import Ensemble, build_ensemble
from bedres.learning.standardising import Standardiser
from bedres.picks import LocatedPicks
from bedres.region import Picks, Region
from bedres.runtime.memory import shortage
from bedres.settings import Settings, completed
from bedres.splits import Split

FORMAT_VERSION = 2
RECORD, WEIGHTS, HISTORY = "model.json", "weights.safetensors", "history.csv"
SUSPECTS = "suspect_picks.csv"

Rows = list[dict[str, float]]


@dataclass(frozen=True)
class Model:
    """All that a trained model is but its weights.

    `run` is a digest of the inputs and settings, and `region` the training region's fingerprint.
    `fields_absent` and `terms_off` name what that region or the settings left out. Models of
    version 1 have no `weights_sha256`.
    """

    format_version: int
    versions: dict[str, str]
    run: str
    region: str
    grid: Grid
    split: Split
    settings: Settings
    members: int
    fields_absent: list[str]
    terms_off: list[str]
    features: Standardiser
    calibration: Calibration | GapCalibration
    weights_sha256: str | None = None

    def check(self, folder: Path, region: Region) -> None:
        """Refuse a region that this model cannot map."""
        if missing := self.features.lacking(region):
            raise BedresError(
                f"{region.path}: lacks {', '.join(missing)}, which the model {folder} was trained "
                "with. Add that to the manifest, or train on this region."
            )
        if not isclose(region.grid.spacing, self.grid.spacing, rel_tol=1e-3):
            raise BedresError(
                f"{region.path}: its spacing is {region.grid.spacing:g} m, and the model {folder} "
                f"was trained at {self.grid.spacing:g} m. Set spacing = {self.grid.spacing:g} "
                "under [grid] in the manifest, or train on this region."
            )

    def usable(self, region: Region) -> Picks:
        """Return the region's picks, less those that the model's split keeps for testing."""
        picks = region.picks()
        if self.split.kind == "none":
            return picks
        x, y = picks.x, picks.y
        if region.grid.crs != self.grid.crs:
            move = pyproj.Transformer.from_crs(region.grid.crs, self.grid.crs, always_xy=True)
            x, y = np.nan_to_num(move.transform(x, y), posinf=1e12, neginf=-1e12)
        west, south, east, north = self.grid.bounds
        elsewhere = (x < west) | (x > east) | (y < south) | (y > north)
        return picks[elsewhere | self.split.trains(*self.grid.locate(x, y))]

    def conditioning_cells(self, region: Region) -> LocatedPicks:
        """Return the cells of picks that a map must honour: none without `predict.condition`."""
        picks = self.usable(region)
        if not self.settings.predict.condition:
            picks = picks[np.zeros(len(picks), bool)]
        return LocatedPicks.locate(region, picks).per_cell()


_SCHEMA = TypeAdapter(Model)


def write(folder: Path, model: Model, network: Ensemble, history: Rows, suspects: Rows) -> None:
    folder.mkdir()
    weights = {name: portable(tensor) for name, tensor in network.state_dict().items()}
    data = save(weights)
    model = replace(model, weights_sha256=hashlib.sha256(data).hexdigest())
    (folder / WEIGHTS).write_bytes(data)
    (folder / RECORD).write_bytes(_SCHEMA.dump_json(model, indent=1))
    _write_table(
        folder / HISTORY, list(dict.fromkeys(key for row in history for key in row)), history
    )
    # Even when empty, or that of an overwritten model would be kept as a file of the user's.
    _write_table(folder / SUSPECTS, ["x", "y", "thickness", "expected"], suspects)


def _write_table(path: Path, columns: list[str], rows: Rows) -> None:
    with path.open("w", newline="") as file:
        table = csv.DictWriter(file, columns)
        table.writeheader()
        table.writerows(rows)


def read(folder: Path) -> Model:
    path = folder / RECORD
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise BedresError(
            f"{folder}: not a model ({RECORD}: {error.strerror}). Make one with `bedres train`."
        ) from None
    except ValueError as error:
        raise BedresError(f"{path}: is damaged ({error}). Train the model again.") from None
    version = record.get("format_version") if isinstance(record, dict) else None
    check_format(path, "model", version, FORMAT_VERSION)
    if isinstance(record.get("settings"), dict):
        record["settings"] = completed(record["settings"])
    try:
        return _SCHEMA.validate_python(record)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"] if "Calibration" not in str(part))
        raise BedresError(f"{path}: is damaged ({key}: {first['msg']}). Train it again.") from None


def read_network(folder: Path, model: Model, device: torch.device) -> Ensemble:
    settings, features = model.settings.override({"model.pretrained": False}), model.features
    with torch.random.fork_rng(devices=[]):
        network = build_ensemble(features.shared, settings, model.members)
        if isinstance(model.calibration, GapCalibration):
            width, scale = settings.model.fine_channels, model.calibration.scale
            experts = build_experts(
                features.shared, features.standardised, width, model.members, scale
            )
            network.experts.update(experts)
    try:
        data = (folder / WEIGHTS).read_bytes()
        weights = load(data)
        network.load_state_dict(weights)
    except (OSError, SafetensorError, RuntimeError) as error:
        if message := shortage(error):
            raise BedresError(message) from error
        cause = str(error).splitlines()[0]
        raise BedresError(f"{folder / WEIGHTS}: cannot be loaded ({cause}). Train again.") from None
    if model.weights_sha256 not in (None, hashlib.sha256(data).hexdigest()):
        raise BedresError(
            f"{folder / WEIGHTS}: is damaged, or is another model's: its checksum is not the one "
            f"in {RECORD}. Copy the model again, or train again."
        )
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise BedresError(f"{folder / WEIGHTS}: holds weights that are not finite. Train again.")
    network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    return network.eval().requires_grad_(False)


def adjusted(model: Model, overrides: dict[str, object]) -> Model:
    """Return the model with other `predict` settings."""
    settings = model.settings.override(overrides)
    before, after = model.settings.flat(), settings.flat()
    for key in before:
        if before[key] != after[key] and not key.startswith("predict."):
            raise BedresError(f"--set {key}: is fixed by training. Only predict.* can change here.")
    return replace(model, settings=settings)
