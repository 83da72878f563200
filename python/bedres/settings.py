"""Settings: one typed tree, filled from a preset, then a file, then single overrides."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_validator,
)

from bedres.constants import LATTICE
from bedres.errors import BedresError, nearest
from bedres.files.text import read_toml

PRESETS = {"default": "presets/default.toml", "paper": "paper/settings.toml"}

# The default's small tiles and quick steps suit its own CNN alone. Whoever sets one of these keys
# starts from the values that suit any network.
_NEED_LARGE_TILES = {"model.architecture", "train.border", "train.stride"}
_LARGE_TILES = {
    "train.epochs": 16,
    "train.tile": 64,
    "train.stride": 16,
    "train.learning_rate": 6e-3,
    "train.weight_decay": 0.3,
}

# What changes in the paper's preset so that its networks train in minutes on a CPU.
SHORT_BUDGET = {
    "model.encoder": "resnet18",
    "model.channels": 64,
    "model.aspp_rates": [1, 2, 3],
    "train.tile": 64,
    "train.border": 8,
    "train.stride": 48,
    "train.batch": 2,
    "train.epoch_size": "root",
    "train.epochs": 6,
    "train.learning_rate": 1e-3,
    "train.validate_every": 3,
    "train.split_buffer": 8,
    "predict.tta": False,
}

# Cells in one step, over all ranks: 128 times the paper's.
_MOST_BATCH_CELLS = 2**26

Count = Annotated[int, Field(ge=1, le=1_000_000)]
Steps = Annotated[int, Field(ge=0, le=1_000_000)]
Positive = Annotated[float, Field(ge=1e-9, le=1e6)]
Weight = Annotated[float, Field(ge=0, le=1e6)]
Cells = Annotated[float, Field(ge=0.01, le=256)]
Rate = Annotated[int, Field(ge=1, le=64)]
Share = Annotated[float, Field(ge=0, le=1)]
Tile = Annotated[int, Field(ge=32, le=2048, multiple_of=32)]
Border = Annotated[int, Field(ge=0, multiple_of=LATTICE)]
Stride = Annotated[int, Field(ge=LATTICE, multiple_of=LATTICE)]
Architecture = Literal["compact", "deeplabv3plus", "cnn", "unet", "attention-unet", "fpn"]


class _Group(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class FeatureSettings(_Group):
    stack: Literal["gaps", "bandpass", "paper"]
    fourier_bands: Annotated[int, Field(ge=0, le=16)]


class RadarSettings(_Group):
    splat: Literal["residual", "bed"]
    neighbours: Annotated[int, Field(ge=1, le=64)]
    radius: Cells
    confidence_decay: Cells


class ModelSettings(_Group):
    architecture: Architecture
    encoder: str
    pretrained: bool | Annotated[str, Field(min_length=1)]
    channels: Annotated[int, Field(ge=8, le=1024, multiple_of=8)]
    aspp_rates: tuple[Rate, Rate, Rate]
    dropout: Annotated[float, Field(ge=0, lt=1)]
    fine_channels: Annotated[int, Field(ge=0, le=1024)]

    @field_validator("pretrained", mode="before")
    @classmethod
    def _yes_or_no(cls, value: Any) -> Any:
        """A word such as "False" or "no" is not the name of some weights."""
        with suppress(ValidationError):
            return TypeAdapter(bool).validate_python(value)
        return str(value) if isinstance(value, Path) else value

    @property
    def has_encoder(self) -> bool:
        return self.architecture in ("deeplabv3plus", "fpn")


class LossSettings(_Group):
    normalised: bool
    radar: Weight
    radar_delta: Positive
    mass: Weight
    mass_delta: Positive
    mass_ramp: tuple[Share, Share]
    mass_pooling: Annotated[tuple[Literal[1, 2, 4, 8], ...], Field(min_length=1, max_length=4)]
    mass_kernels: Annotated[tuple[tuple[Count, Cells], ...], Field(min_length=1)]
    velocity_factor: Annotated[float, Field(ge=0.1, le=2)]
    flow_tv: Weight
    tv_across: Weight
    tv_along: Weight
    laplacian: Weight
    nonnegative: Weight
    prior: Weight
    prior_delta: Positive
    prior_ramp: tuple[Share, Share]
    prior_slope_percentile: Annotated[float, Field(gt=0, le=100)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(size % 2 == 0 for size, _ in self.mass_kernels):
            raise ValueError("each size in mass_kernels must be odd")
        if any(start > end for start, end in (self.mass_ramp, self.prior_ramp)):
            raise ValueError("a ramp cannot end before it starts")
        return self


class Tiling(_Group):
    tile: Tile
    border: Border
    stride: Stride

    @property
    def core(self) -> int:
        return self.tile - 2 * self.border

    @model_validator(mode="after")
    def _check_core(self) -> Self:
        if self.stride > self.core:
            raise ValueError(
                f"a tile of {self.tile} less two borders of {self.border} leaves a core of "
                f"{self.core}, less than the stride of {self.stride}. Use a tile of at least "
                f"{2 * self.border + self.stride}, or a smaller border or stride"
            )
        return self


class TrainSettings(Tiling):
    epochs: Count
    epoch_size: Literal["root", "positions"]
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    batch: Count
    learning_rate: Positive
    weight_decay: Weight
    first_restart: Annotated[float, Field(ge=1e-4, le=1)]
    restart_growth: Count
    ema: Annotated[float, Field(ge=0, lt=1)]
    patience: Steps
    validate_every: Count
    radar_tile_weight: Positive
    augment: Share
    feature_noise: Annotated[float, Field(ge=0, le=10)]
    warmup_steps: Annotated[int, Field(ge=0, le=100_000)]
    folds: Annotated[int, Field(ge=2, le=10)]
    ensemble: bool
    shrink: bool
    split_buffer: Steps
    mixed_precision: bool

    @model_validator(mode="after")
    def _check_batch(self) -> Self:
        if self.batch * self.tile**2 > _MOST_BATCH_CELLS:
            raise ValueError(
                f"a batch of {self.batch} tiles of {self.tile} x {self.tile} cells would not fit "
                f"in memory. Set train.batch to at most {_MOST_BATCH_CELLS // self.tile**2}"
            )
        return self


class PredictSettings(_Group):
    tta: bool
    condition: bool
    neighbours: Annotated[int, Field(ge=1, le=128)]
    balance: Annotated[float, Field(ge=0, le=1)]
    tile: Tile | None = None
    stride: Annotated[int, Field(ge=4)] | None = None
    block: Annotated[int, Field(ge=64, le=2048, multiple_of=64)]


class Settings(_Group):
    features: FeatureSettings
    radar: RadarSettings
    model: ModelSettings
    loss: LossSettings
    train: TrainSettings
    predict: PredictSettings

    def flat(self) -> dict[str, Any]:
        """Return every value under its dotted key."""
        return dict(_flatten(self.model_dump(mode="json")))

    def override(self, values: Mapping[str, Any], source: str = "--set") -> Settings:
        """Return a copy with other values, given under dotted keys or as nested tables."""
        tree, known = self.model_dump(mode="json"), self.flat()
        for key, value in _flatten(values):
            if key not in known:
                raise BedresError(
                    f"{source}: unknown setting {key!r}. Did you mean {nearest(key, known)!r}?"
                )
            section, name = key.split(".")
            if (
                isinstance(value, bool)
                and not isinstance(known[key], bool)
                and name != "pretrained"
            ):
                raise BedresError(f"{source}: {key} cannot be true or false.")
            tree[section][name] = value
        return validate(tree, source)


def validate(tree: Any, source: str) -> Settings:
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(str(part) for part in first["loc"][:2])
        seen = "" if isinstance(first["input"], dict) else f" = {first['input']!r}"
        cause = first["msg"].removeprefix("Value error, ")
        raise BedresError(f"{source}: {key}{seen}: {cause}.") from None


def load(
    preset: str = "default",
    config: Path | str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Settings:
    if preset not in PRESETS:
        raise BedresError(f"Unknown preset {preset!r}. Choose one of: {', '.join(PRESETS)}.")
    values = changes(config)
    sources = ([str(config)] if values else []) + (["--set"] if overrides else [])
    values |= changes(None, overrides)
    if preset == "default" and values.get("features.stack") == "paper":
        preset, values = "paper", SHORT_BUDGET | values
    elif preset == "default" and not _NEED_LARGE_TILES.isdisjoint(values):
        values = _LARGE_TILES | values
    settings = validate(_preset(preset), f"preset {preset}")
    return settings.override(values, " with ".join(sources))


def changes(
    config: Path | str | None, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Return what the user has set, under dotted keys."""
    values = dict(_flatten(read_toml(Path(config)))) if config is not None else {}
    return values | dict(_flatten(overrides or {}))


def _preset(name: str) -> dict[str, Any]:
    return tomllib.loads((files("bedres") / PRESETS[name]).read_text(encoding="utf-8"))


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is TOML, or else a bare word.

    >>> parse_assignment("train.epochs=5"), parse_assignment("model.architecture=unet")
    (('train.epochs', 5), ('model.architecture', 'unet'))
    """
    key, equals, value = text.partition("=")
    if not equals:
        raise BedresError(f"--set {text}: expected KEY=VALUE, such as train.epochs=5.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return key.strip(), value.strip()


def _flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
