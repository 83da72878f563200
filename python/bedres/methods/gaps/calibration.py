"""What spatial cross-validation has found out about a model, as model.json stores it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from bedres.learning.calibration import DistanceBand, Expected, Validated
from bedres.methods.gaps.error_model import ErrorScale, Reach
from bedres.methods.gaps.local_regression import Lattice
from bedres.methods.gaps.prior_update import PriorAtPicks
from bedres.methods.gaps.transform import SqrtTransform


@dataclass(frozen=True)
class TrendCalibration:
    """The shrinkage weights, from 0 to 1, of what a trend model has learned, of the CNN and of
    the kriged residual.
    """

    mlp: float
    cnn: float
    kriging: float
    error: ErrorScale


@dataclass(frozen=True)
class GapCalibration:
    """`spacing` is that of the working grid.

    A share `untested_ice` lies beyond the `reach` of validation. `without_prior` is the surface
    model's RMSE in metres. `validated` and `by_distance` are never better than that model's errors,
    but in format version 3. `with_prior` is the map's own RMSE, which the prior may flatter.
    """

    method: Literal["gaps"]
    spacing: float
    scale: SqrtTransform
    lattice: Lattice
    trend_models: dict[str, TrendCalibration]
    prior: PriorAtPicks | None
    reach: Reach
    untested_ice: float
    without_prior: float
    validated: Validated = field(default_factory=lambda: Validated(0, 0.0, 0.0, 0.0))
    by_distance: list[DistanceBand] = field(default_factory=list)
    with_prior: float | None = None

    @property
    def expected(self) -> Expected:
        found = Expected.of(self.validated, self.by_distance)
        if self.prior is None:
            return found
        return found.no_better_than(self.without_prior, prior_is_tested=self.prior.is_tested)
