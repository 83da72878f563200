"""The model folder: weights, a JSON record and the training history. Nothing is pickled."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError
from safetensors.numpy import load, save

from bedres.errors import BedresError, check_format
from bedres.learning.history import write_table
from bedres.methods.predictors import predictor_for, predictor_of
from bedres.model.record import SUSPECTS, Model, Trained, Weights
from bedres.model.upgrade import FORMAT_VERSION, upgraded, upgraded_weights
from bedres.runtime.memory import shortage
from bedres.runtime.ranks import Ranks

RECORD = "model.json"
WEIGHTS = "weights.safetensors"
HISTORY = "history.csv"
_CHECKSUM = "record_sha256"
_LARGEST = 1e30  # of any number in a record


def write(folder: Path, model: Model, trained: Trained) -> None:
    folder.mkdir()
    weights = {name: np.array(values, order="C") for name, values in trained.weights.items()}
    data = save(weights)
    model = replace(model, weights_sha256=hashlib.sha256(data).hexdigest())
    (folder / WEIGHTS).write_bytes(data)
    record = json.loads(TypeAdapter(predictor_for(model).record).dump_json(model, by_alias=True))
    (folder / RECORD).write_text(json.dumps(record | {_CHECKSUM: _checksum(record)}, indent=1))
    write_table(folder / HISTORY, trained.history)
    # Even when empty, or that of an overwritten model would be kept as a file of the user's.
    write_table(
        folder / SUSPECTS, trained.suspects, ["x", "y", "thickness", "expected", "believed"]
    )


def _checksum(record: dict[str, Any]) -> str:
    """It depends on the values alone, so the file may be formatted in any way."""
    values = {key: value for key, value in record.items() if key != _CHECKSUM}
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _number(text: str) -> float:
    if not abs(value := float(text)) <= _LARGEST:
        raise ValueError(f"it holds the number {text:.20}")
    return value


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
        record = upgraded(record)
        predictor = predictor_of(record["settings"]["features"]["stack"], record["calibration"])
        record["features"]["stack"] = predictor.features
        model: Model = TypeAdapter(predictor.record).validate_python(record)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"])
        raise BedresError(f"{path}: is damaged ({key}: {first['msg']}). Train it again.") from None
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise BedresError(f"{path}: is damaged ({error!r}). Train it again.") from None
    if not is_intact:
        raise BedresError(
            f"{path}: is damaged or was edited: its values do not match its checksum. Copy the "
            "model again. To map with other settings, use --set."
        )
    return model


def read_weights(folder: Path, model: Model) -> Weights:
    with _loading(folder):
        data = (folder / WEIGHTS).read_bytes()
        weights = load(data)
        if model.upgraded_from:
            weights = upgraded_weights(weights, is_one_network=predictor_for(model).is_one_network)
    if model.weights_sha256 not in (None, hashlib.sha256(data).hexdigest()):
        raise BedresError(
            f"{folder / WEIGHTS}: is damaged, or is another model's: its checksum is not the one "
            f"in {RECORD}. Copy the model again, or train again."
        )
    if not all(np.isfinite(values).all() for values in weights.values()):
        raise BedresError(f"{folder / WEIGHTS}: holds weights that are not finite. Train again.")
    return weights


def read_network(folder: Path, model: Model, ranks: Ranks) -> Any:
    """Return what the model's `Predictor` maps with."""
    weights = read_weights(folder, model)
    if model.upgraded_from in (1, 2):
        # Their encoders lost the pretrained normalisation, and so have the layers of any other.
        model = replace(model, settings=model.settings.override({"model.pretrained": False}))
    with _loading(folder):
        return predictor_for(model).networks(model, weights, ranks)


@contextmanager
def _loading(folder: Path) -> Iterator[None]:
    try:
        yield
    except BedresError:
        raise
    except (OSError, SafetensorError, RuntimeError, LookupError, ValueError, TypeError) as error:
        if message := shortage(error):
            raise BedresError(message) from error
        cause = str(error).splitlines()[0]
        raise BedresError(f"{folder / WEIGHTS}: cannot be loaded ({cause}). Train again.") from None


def adjusted(model: Model, overrides: dict[str, object]) -> Model:
    """Return the model with other `predict` settings."""
    settings = model.settings.override(overrides)
    before, after = model.settings.flat(), settings.flat()
    for key in before:
        if before[key] != after[key] and not key.startswith("predict."):
            raise BedresError(f"--set {key}: is fixed by training. Only predict.* can change here.")
    return replace(model, settings=settings)
