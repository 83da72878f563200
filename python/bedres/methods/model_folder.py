"""The model folder: weights, a JSON record and the training history. Nothing is pickled."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor, nn

from bedres.errors import BedresError, check_format
from bedres.learning.checkpoint import portable
from bedres.learning.history import write_table
from bedres.methods.choose import predictor_of
from bedres.methods.method import OUTLIERS, Predictor
from bedres.model.record import Model, Trained
from bedres.runtime.memory import shortage
from bedres.settings import Settings

FORMAT_VERSION = 4
RECORD = "model.json"
WEIGHTS = "weights.safetensors"
_CHECKSUM = "record_sha256"
_LARGEST = 1e30  # of any number in a record
HISTORY = "history.csv"
# The first part of a weight's name in `FoldNetworks`, and in the file.
_STORED_NAMES = {"cnn": "deep", "mlp": "fine", "trend_models": "experts"}


@dataclass(frozen=True)
class _Header:
    """The part of a record that tells its method, and so the shape of the rest."""

    format_version: int
    settings: Settings


def write(folder: Path, model: Model, trained: Trained) -> None:
    folder.mkdir()
    weights = {name: portable(tensor) for name, tensor in trained.network.state_dict().items()}
    data = save(_renamed(weights, _STORED_NAMES))
    model = replace(model, weights_sha256=hashlib.sha256(data).hexdigest())
    (folder / WEIGHTS).write_bytes(data)
    record = json.loads(_schema(model).dump_json(model, by_alias=True))
    (folder / RECORD).write_text(json.dumps(record | {_CHECKSUM: _checksum(record)}, indent=1))
    write_table(folder / HISTORY, trained.history)
    # Even when empty, or that of an overwritten model would be kept as a file of the user's.
    write_table(folder / OUTLIERS, trained.outliers, ["x", "y", "thickness", "expected"])


def _checksum(record: dict[str, Any]) -> str:
    """It depends on the values alone, so the file may be formatted in any way."""
    values = {key: value for key, value in record.items() if key != _CHECKSUM}
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _number(text: str) -> float:
    if not abs(value := float(text)) <= _LARGEST:
        raise ValueError(f"it holds the number {text:.20}")
    return value


def predictor_for(model: Model | _Header) -> Predictor:
    return predictor_of(model.settings, model.format_version)


def _schema(model: Model | _Header) -> TypeAdapter[Model]:
    return TypeAdapter(predictor_for(model).record)


def _renamed(weights: dict[str, Tensor], names: dict[str, str]) -> dict[str, Tensor]:
    parts = {name: name.partition(".") for name in weights}
    return {
        names.get(head, head) + dot + rest: weights[name]
        for name, (head, dot, rest) in parts.items()
    }


def read(folder: Path) -> Model:
    path = folder / RECORD
    try:
        record = json.loads(path.read_bytes(), parse_float=_number, parse_constant=_number)
    except OSError as error:
        raise BedresError(
            f"{folder}: not a model ({RECORD}: {error.strerror}). Make one with `bedres train`."
        ) from None
    except (ValueError, RecursionError) as error:
        raise BedresError(f"{path}: is damaged ({error}). Train the model again.") from None
    version = record.get("format_version") if isinstance(record, dict) else None
    check_format(path, "model", version, FORMAT_VERSION)
    is_intact = record.get(_CHECKSUM) in (None, _checksum(record))
    try:
        header = TypeAdapter(_Header).validate_python(record)
        if isinstance(record.get("features"), dict):
            record["features"]["stack"] = predictor_for(header).features(header.settings.features)
        model = _schema(header).validate_python(record)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"])
        raise BedresError(f"{path}: is damaged ({key}: {first['msg']}). Train it again.") from None
    if not is_intact:
        raise BedresError(
            f"{path}: is damaged or was edited: its values do not match its checksum. Copy the "
            "model again. To map with other settings, use --set."
        )
    return model


def read_network(folder: Path, model: Model, device: torch.device) -> nn.Module:
    if model.format_version <= 2:
        # Their encoders lost the pretrained normalisation, and so have the layers of any other.
        model = replace(model, settings=model.settings.override({"model.pretrained": False}))
    with torch.random.fork_rng(devices=[]):
        network = predictor_for(model).networks(model)
    try:
        data = (folder / WEIGHTS).read_bytes()
        weights = load(data)
        in_code = {stored: name for name, stored in _STORED_NAMES.items()}
        network.load_state_dict(_renamed(weights, in_code))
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
