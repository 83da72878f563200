"""What spatial cross-validation says of the residual method: shrinkage, variogram and error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import scipy  # Loads `optimize` on first use, which predict never comes to.
from pydantic import Field

from bedres.geostats.variogram import Variogram
from bedres.grids.physics import rms
from bedres.kernels.kdtree import KDTree
from bedres.learning.calibration import (
    Validated,
    coverage_factor,
    familiarity,
    shrinkage_weights,
)
from bedres.learning.fold_networks import FoldNetworks
from bedres.learning.inference import Inferred
from bedres.learning.training_set import TrainingSet
from bedres.learning.validation import at_picks

# Validation between epochs looks at no more patches than this.
_MONITORED = 12  # patches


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


def calibrate(network: FoldNetworks, training_set: TrainingSet) -> ResidualCalibration:
    which, outputs = at_picks(
        network, training_set, training_set.studied, np.ones(len(training_set.cells), bool)
    )
    cells, fold = training_set.cells[which], training_set.fold[which]
    held = np.flatnonzero(fold < training_set.fold_models)
    own = fold[held], held
    shrinkage = Shrinkage(
        training_set.offset,
        training_set.scale,
        training_set.scale,
        training_set.settings.train.shrink,
    )
    if shrinkage.fades_novel:
        weight = training_set.scale * shrinkage.familiarity(outputs)[held]
        columns = [
            np.full(len(held), training_set.offset),
            weight * outputs.cnn[own],
            weight * outputs.mlp[own],
        ]
        shares = shrinkage_weights(
            np.column_stack(columns), cells.residual[held], training_set.block[which][held]
        )
        offset, cnn, mlp = (
            shares * [training_set.offset, training_set.scale, training_set.scale]
        ).tolist()
        shrinkage = replace(shrinkage, offset=offset, cnn=cnn, mlp=mlp)

    # A fold model's residuals at its own picks are what kriging spreads, but they are too small to
    # say how large or how far-reaching errors are. That comes from the picks it never saw.
    left = cells.residual - np.maximum(shrinkage.corrections(outputs), -cells.prior_thickness)
    unseen, log_scale, points = left[own], outputs.log_scale[own], cells.points
    power = _likeliest_power(unseen, log_scale)
    local = np.exp(power * log_scale)
    variogram = Variogram.fit(points[held], unseen / local)
    kriged, variance = np.zeros((2, len(held)))
    for fold_model in range(training_set.fold_models):
        seen, target = fold != fold_model, fold[held] == fold_model
        kriged[target], variance[target] = variogram.krige(
            KDTree(points[seen]),
            left[fold_model, seen],
            points[held[target]],
            training_set.settings.predict.neighbours,
        )
    error = unseen - kriged
    return ResidualCalibration(
        shrinkage=shrinkage,
        variogram=variogram,
        power=power,
        factor=coverage_factor(error / local, variance + variogram.nugget),
        bare_factor=coverage_factor(unseen / local, variogram.sill + variogram.nugget),
        usual_prior_error=_usual_prior_error(training_set),
        validated=Validated(len(held), rms(cells.residual[held]), rms(unseen), rms(error)),
    )


def _likeliest_power(error: np.ndarray, log_scale: np.ndarray) -> float:
    """Maximise the Laplace likelihood of errors whose scale is s^p, with s = exp(log_scale).

    p = argmin log mean(|error| / s^p) + p mean(log s)
    """

    def cost(power: float) -> float:
        size = np.mean(np.abs(error) * np.exp(-power * log_scale))
        return float(np.log(size + 1e-9) + power * log_scale.mean())

    return float(scipy.optimize.minimize_scalar(cost, bounds=(0, 1.5)).x)


def _usual_prior_error(training_set: TrainingSet) -> float:
    if "prior_error" not in training_set.region.fields:
        return 0.0
    cells = training_set.cells
    stated = np.concatenate(
        [
            cells.sample(training_set.region.read("prior_error", patch), patch, cells.inside(patch))
            for patch in training_set.studied
        ]
    )
    stated = stated[np.isfinite(stated)]
    return float(np.percentile(stated, 90)) if len(stated) else 0.0


def validation_rmse(network: FoldNetworks, training_set: TrainingSet) -> tuple[float, float]:
    """Return the RMSE of fold models at the picks that they never saw, and the prior's there."""
    held = training_set.fold < training_set.fold_models
    patches = [
        patch for patch in training_set.studied if held[training_set.cells.inside(patch)].any()
    ]
    which, outputs = at_picks(network, training_set, patches[:_MONITORED], held)
    own = (outputs.cnn + outputs.mlp)[training_set.fold[which], np.arange(len(which))]
    residual = training_set.cells.residual[which]
    error = training_set.offset + training_set.scale * own - residual
    return float(np.sqrt(np.mean(error**2))), float(np.sqrt(np.mean(residual**2)))
