"""The settings that the default method alone has. settings.toml gives the values of all.

Those with a value here are private. `without` leaves parts of the method out, so that
benchmarks/methods/parts.py can measure what each earns.
"""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from bedres.settings import LossSettings, ModelSettings, PredictSettings, Settings, TrainSettings

TrainedPart = Literal["regimes", "local mean", "physical lengths"]
MappedPart = Literal[
    "mlp",
    "cnn",
    "analogues",
    "local terms",
    "outliers",
    "test of the prior",
    "informed prior",
    "marks of radar",
    "extrapolation by distance",
    "extrapolation by surface",
    "extrapolation by depth",
]


class DefaultNetworks(ModelSettings):
    fine_channels: Annotated[int, Field(ge=0, le=1024)]


class DefaultLoss(LossSettings):
    normalised: bool


class DefaultTraining(TrainSettings):
    feature_noise: Annotated[float, Field(ge=0, le=10)]
    warmup_steps: Annotated[int, Field(ge=0, le=100_000)]
    folds: Annotated[int, Field(ge=2, le=10)]
    ensemble: bool
    shrink: bool
    # Whether a small survey gets fewer epochs. It does unless the user has set them.
    fewer_epochs: bool = True
    start: str = "all"
    without: tuple[TrainedPart, ...] = ()


class DefaultMapping(PredictSettings):
    without: tuple[MappedPart, ...] = ()


class DefaultSettings(Settings):
    model: DefaultNetworks
    loss: DefaultLoss
    train: DefaultTraining
    predict: DefaultMapping
