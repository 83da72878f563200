"""What spatial cross-validation says of the residual method: shrinkage, variogram and error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from bedres.cnn.inference import Inferred
from bedres.geostats.variogram import Variogram
from bedres.learning.calibration import Validated, familiarity


@dataclass(frozen=True)
class Shrinkage:
    """The weights, in metres, on a fold model's outputs.

        correction = offset + familiarity (cnn x the CNN's output + mlp x the MLP's)

    Unless it `fades_novel`, the familiarity is 1 everywhere.
    """

    offset: float
    cnn: Annotated[float, Field(alias="deep")]
    mlp: Annotated[float, Field(alias="fine")]
    fades_novel: Annotated[bool, Field(alias="wary")]

    def familiarity(self, outputs: Inferred) -> np.ndarray:
        if not self.fades_novel:
            return np.ones_like(outputs.novelty)
        return familiarity(outputs.novelty)

    def corrections(self, outputs: Inferred) -> np.ndarray:
        """Return each fold model's correction to the thickness."""
        learned = self.cnn * outputs.cnn + self.mlp * outputs.mlp
        return self.offset + self.familiarity(outputs) * learned


@dataclass(frozen=True)
class ResidualCalibration:
    """The error's variance is (`factor` x local scale)^2 (kriging variance + nugget).

    The local scale is the MLP's, to the `power` that validation supports. `bare_factor`
    stands for `factor` without conditioning. `usual_prior_error` is the 90th percentile of the
    prior's stated error at the picks.
    """

    shrinkage: Annotated[Shrinkage, Field(alias="trust")]
    variogram: Variogram
    power: float
    factor: float
    bare_factor: float
    usual_prior_error: float
    validated: Validated

    @property
    def prior_rmse(self) -> float:
        return self.validated.prior or 0.0

    @property
    def expected(self) -> None:
        return None

    def local_scale(self, log_scale: np.ndarray) -> np.ndarray:
        return np.exp(self.power * log_scale)
