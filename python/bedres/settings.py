"""The settings that both methods have, as a typed tree. Each method adds its own."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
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

TILE_STEP = 32  # cells, of which the side of a tile is a multiple
# Cells in one step, over all ranks: 128 times the paper's.
_MOST_BATCH_CELLS = 2**26

Count = Annotated[int, Field(ge=1, le=1_000_000)]
Steps = Annotated[int, Field(ge=0, le=1_000_000)]
Positive = Annotated[float, Field(ge=1e-9, le=1e6)]
Weight = Annotated[float, Field(ge=0, le=1e6)]
Cells = Annotated[float, Field(ge=0.01, le=256)]
Rate = Annotated[int, Field(ge=1, le=64)]
Share = Annotated[float, Field(ge=0, le=1)]
Tile = Annotated[int, Field(ge=TILE_STEP, le=2048, multiple_of=TILE_STEP)]
Border = Annotated[int, Field(ge=0, multiple_of=LATTICE)]
Stride = Annotated[int, Field(ge=LATTICE, multiple_of=LATTICE)]
Architecture = Literal["compact", "deeplabv3plus", "cnn", "unet", "attention-unet", "fpn"]


class Group(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class FeatureSettings(Group):
    stack: Literal["gaps", "bandpass", "paper"]


class RadarSettings(Group):
    splat: Literal["residual", "bed"]
    neighbours: Annotated[int, Field(ge=1, le=64)]
    radius: Cells
    confidence_decay: Cells


class ModelSettings(Group):
    architecture: Architecture
    encoder: str
    pretrained: bool | Annotated[str, Field(min_length=1)]
    channels: Annotated[int, Field(ge=8, le=1024, multiple_of=8)]
    aspp_rates: tuple[Rate, Rate, Rate]
    dropout: Annotated[float, Field(ge=0, lt=1)]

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


class LossSettings(Group):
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(size % 2 == 0 for size, _ in self.mass_kernels):
            raise ValueError("each size in mass_kernels must be odd")
        if any(start > end for start, end in (self.mass_ramp, self.prior_ramp)):
            raise ValueError("a ramp cannot end before it starts")
        return self


class Tiling(Group):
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


class PredictSettings(Group):
    tta: bool
    condition: bool
    neighbours: Annotated[int, Field(ge=1, le=128)]
    balance: Annotated[float, Field(ge=0, le=1)]
    tile: Tile | None = None
    stride: Annotated[int, Field(ge=4)] | None = None
    block: Annotated[int, Field(ge=64, le=2048, multiple_of=64)]


class Settings(Group):
    features: FeatureSettings
    radar: RadarSettings
    model: ModelSettings
    loss: LossSettings
    train: TrainSettings
    predict: PredictSettings

    def flat(self) -> dict[str, Any]:
        """Return every value under its dotted key."""
        return dict(flatten(self.model_dump(mode="json")))

    def override(self, values: Mapping[str, Any], source: str = "--set") -> Self:
        """Return a copy with other values, given under dotted keys or as nested tables."""
        tree, known = self.model_dump(mode="json"), self.flat()
        for key, value in flatten(values):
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
        try:
            return self.model_validate(tree)
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(str(part) for part in first["loc"][:2])
            seen = "" if isinstance(first["input"], dict) else f" = {first['input']!r}"
            cause = first["msg"].removeprefix("Value error, ")
            raise BedresError(f"{source}: {key}{seen}: {cause}.") from None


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


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values of nested tables under dotted keys."""
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
