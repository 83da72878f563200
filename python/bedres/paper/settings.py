"""The settings that the paper's method alone has. settings.toml gives the values of all."""

from __future__ import annotations

from typing import Annotated

from pydantic import Field

from bedres.settings import FeatureSettings, LossSettings, Settings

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


class PaperFeatures(FeatureSettings):
    fourier_bands: Annotated[int, Field(ge=0, le=16)]


class PaperLoss(LossSettings):
    prior_slope_percentile: Annotated[float, Field(gt=0, le=100)]


class PaperSettings(Settings):
    features: PaperFeatures
    loss: PaperLoss
