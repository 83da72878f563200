"""The settings of a run: a method's preset, changed by a file, and then by single overrides."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from importlib.resources import files
from math import ceil
from pathlib import Path
from typing import Any, TypeVar

from bedres.errors import BedresError
from bedres.files.text import read_toml
from bedres.paper.settings import SHORT_BUDGET, PaperSettings
from bedres.settings import TILE_STEP, Settings, flatten
from bedres.stages.settings import DefaultSettings

Own = TypeVar("Own", bound=Settings)


def _read(package: str) -> dict[str, Any]:
    return tomllib.loads((files("bedres") / package / "settings.toml").read_text(encoding="utf-8"))


DEFAULT = DefaultSettings.model_validate(_read("stages"))
PAPER = PaperSettings.model_validate(_read("paper"))
PRESETS = {"default": DEFAULT, "paper": PAPER}


def load(
    preset: str = "default",
    config: Path | str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Settings:
    """Return the settings of the method that `features.stack`, or else the preset, names."""
    if preset not in PRESETS:
        raise BedresError(f"Unknown preset {preset!r}. Choose one of: {', '.join(PRESETS)}.")
    values = changes(config)
    source = " with ".join(([str(config)] if values else []) + (["--set"] if overrides else []))
    values |= changes(None, overrides)
    stack = values.get("features.stack", PRESETS[preset].features.stack)
    if stack == "bandpass":
        raise BedresError(
            'features.stack = "bandpass" can no longer be trained, because its errbed was far too '
            "small between flight lines. Leave the key out. Stored models of it still map."
        )
    if stack == "paper":
        return paper(values if preset == "paper" else SHORT_BUDGET | values, source)
    return default(values, source)


def default(values: Mapping[str, Any], source: str = "--set") -> DefaultSettings:
    """Unless the tile is set, it is as large as the border and the stride need."""
    implied: dict[str, Any] = {"train.fewer_epochs": "train.epochs" not in values}
    border = values.get("train.border", DEFAULT.train.border)
    stride = values.get("train.stride", DEFAULT.train.stride)
    if isinstance(border, int) and isinstance(stride, int):
        implied["train.tile"] = TILE_STEP * max(ceil((2 * border + stride) / TILE_STEP), 1)
    return _changed(DEFAULT, implied | dict(values), source)


def paper(values: Mapping[str, Any], source: str = "--set") -> PaperSettings:
    settings = _changed(PAPER, values, source)
    if settings.model.architecture == "compact":
        raise BedresError(
            'model.architecture = "compact" belongs to the default method. For the paper\'s, leave '
            "the key out, or choose cnn, unet, attention-unet or fpn."
        )
    return settings


def _changed(preset: Own, values: Mapping[str, Any], source: str) -> Own:
    """Pass over the keys of the other method, which `train` and `compare` warn of."""
    foreign = (DEFAULT.flat().keys() | PAPER.flat().keys()) - preset.flat().keys()
    return preset.override({key: values[key] for key in values if key not in foreign}, source)


def changes(
    config: Path | str | None, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return what the user has set, under dotted keys."""
    values = dict(flatten(read_toml(Path(config)))) if config is not None else {}
    return values | dict(flatten(overrides or {}))
