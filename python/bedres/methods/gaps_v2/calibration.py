"""What spatial cross-validation has found out about a model, as model.json stores it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field

from bedres.geostats.smooth_field import SmoothField
from bedres.learning.calibration import DistanceBand, Expected, Validated
from bedres.methods.gaps_v2.rules.prior_leakage import PriorLeakage
from bedres.methods.gaps_v2.trend_models import SqrtTransform

SQUARE = 24  # cells: the side of the squares whose errors are taken as independent


@dataclass(frozen=True)
class TrendCalibration:
    """The shrinkage weights, from 0 to 1, of a trend model's MLP, of the CNN and of kriging.

    The kriging variance is multiplied by `variance_factor`, and its root by the power `growth` of
    the distance to radar.
    """

    mlp: Annotated[SmoothField, Field(alias="fine")]
    cnn: Annotated[float, Field(alias="deep")]
    kriging: float
    variance_factor: SmoothField
    growth: float


@dataclass(frozen=True)
class GapCalibration:
    """`cnn_scale` takes the CNN's output to metres.

    Validation reached to `tested` cells from radar, and a share `untested_ice` lies further.
    `small_sample`, near 1 for a handful of picks, is how far errors are moved towards those of
    untested ice even so. `without_prior` is the surface model's RMSE in metres, and
    `surface_weight` scales its share of the bed. `factor` scales the error of the finished map.
    """

    method: Literal["gaps"]
    scale: SqrtTransform
    cnn_scale: Annotated[float, Field(alias="deep_scale")]
    trend_models: Annotated[dict[str, TrendCalibration], Field(alias="experts")]
    prior: PriorLeakage | None
    tested: float
    untested_ice: float
    small_sample: Annotated[float, Field(alias="caution")]
    without_prior: float = 0.0
    surface_weight: Annotated[float, Field(alias="surface_trust")] = 1.0
    factor: float = 1.0
    validated: Validated = field(default_factory=lambda: Validated(0, 0.0, 0.0, 0.0))
    by_distance: list[DistanceBand] = field(default_factory=list)

    @property
    def expected(self) -> Expected:
        found = Expected.of(self.validated, self.by_distance)
        if self.prior is None:
            return found
        return found.no_better_than(self.without_prior, prior_is_tested=False)
