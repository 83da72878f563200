"""What spatial cross-validation has found out about a model, as model.json stores it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid
from bedres.learning.calibration import DistanceBand, Expected, Validated
from bedres.mapping.prior_error import PriorMisfit
from bedres.model.record import Model
from bedres.stages.conditioning.error_model import ErrorModel, Reach
from bedres.stages.conditioning.prior_update import PriorAtPicks
from bedres.stages.settings import DefaultSettings
from bedres.stages.trend.local_terms import Lattice
from bedres.stages.trend.transform import SqrtTransform


@dataclass(frozen=True)
class Shrinkage:
    """How much of each part of a trend model validation has supported, from 0 to 1: of what its
    `mlp` has learned, of the `cnn`, of the `analogues` in the place of both, and of the `kriging`
    of its residuals. `error` is what is left.

    The MLP's weight varies from place to place in a model of format version 2.
    """

    mlp: float | SmoothField
    cnn: float
    kriging: float
    error: ErrorModel
    analogues: float = 0.0

    def mlp_at(self, grid: Grid, points: np.ndarray) -> np.ndarray | float:
        return self.mlp.at(grid, points) if isinstance(self.mlp, SmoothField) else self.mlp


@dataclass(frozen=True)
class WholeSurvey:
    """What a map of the training region takes from all its `picks`: the numbers of the `sounded`
    ice, and the prior's `misfit`. A cut-out of that region goes by these, and not by its own picks.
    """

    picks: int
    sounded: dict[str, float]
    misfit: PriorMisfit | None


@dataclass(frozen=True)
class Calibration:
    """All that a model has learned but its weights and its features.

    `spacing` is that of the working grid, and `lattice` holds the nodes of the local terms. A share
    `untested_ice` lies beyond the `reach` of validation. `cnn_metres` is explained by `parts_of`.
    The surface model has so many `analogues`.

    The rest are RMSEs at hidden picks, in metres. `without_prior` is the surface model's, and
    `with_prior` the map's own, which the prior may flatter. `validated` and `by_distance` are never
    better than the surface model's errors, but in format version 3. The share `second_hand` of
    those picks were only the prior's own cells of radar.
    """

    method: Literal["gaps"]
    spacing: float
    transform: SqrtTransform
    lattice: Lattice
    trend_models: dict[str, Shrinkage]
    prior: PriorAtPicks | None
    reach: Reach
    untested_ice: float
    without_prior: float
    validated: Validated = field(default_factory=lambda: Validated(0, 0.0, 0.0, 0.0))
    by_distance: list[DistanceBand] = field(default_factory=list)
    with_prior: float | None = None
    cnn_metres: float | None = None
    second_hand: float = 0.0
    analogues: int = 0
    whole_survey: WholeSurvey | None = None

    @property
    def expected(self) -> Expected:
        found = Expected.of(self.validated, self.by_distance)
        if self.prior is None:
            return found
        return found.no_better_than(self.without_prior, prior_is_tested=self.prior.is_tested)


DefaultModel = Model[DefaultSettings, Calibration]
