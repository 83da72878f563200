"""What spatial validation inside the training picks says: how far to trust, and how wrong."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy  # Loads `optimize` on first use, which predict never comes to.

from bedres.constants import Z90
from bedres.geometry import KDTree
from bedres.learning.inference import Inferred
from bedres.learning.networks.ensemble import Ensemble
from bedres.learning.training_set import TrainingSet
from bedres.learning.validation import at_picks
from bedres.physics import rms
from bedres.variogram import Variogram

# The novelty at which half of the learned correction is kept.
_HALF_NOVELTY = 0.2
_RESAMPLES = 100


def familiarity(novelty: np.ndarray) -> np.ndarray:
    """Return the share of what was learned that is kept, where the inputs are so novel."""
    ratio = novelty / _HALF_NOVELTY
    return 1 / (1 + ratio * ratio * ratio)


@dataclass(frozen=True)
class Trust:
    """The learned correction is `offset` + familiarity (`deep` x deep + `fine` x fine), in metres.

    Unless `wary`, unfamiliar inputs are trusted like any others.
    """

    offset: float
    deep: float
    fine: float
    wary: bool

    def familiarity(self, outputs: Inferred) -> np.ndarray:
        if not self.wary:
            return np.ones_like(outputs.novelty)
        return familiarity(outputs.novelty)

    def corrections(self, outputs: Inferred) -> np.ndarray:
        """Return each member's correction to the thickness."""
        learned = self.deep * outputs.deep + self.fine * outputs.fine
        return self.offset + self.familiarity(outputs) * learned


@dataclass(frozen=True)
class Validated:
    """RMSE in metres at `cells` cells of training picks, each by a network that never saw it.

    `network` is without kriging and `conditioned` with it. `prior` is None if there is no prior.
    """

    cells: int
    prior: float | None
    network: float
    conditioned: float


@dataclass(frozen=True)
class Calibration:
    """The error's variance is (`factor` x local scale)^2 (kriging variance + nugget).

    The local scale is the fine path's, to the `power` that validation supports. `bare_factor`
    stands for `factor` without conditioning. `usual_prior_error` is the 90th percentile of the
    prior's stated error at the picks.
    """

    trust: Trust
    variogram: Variogram
    power: float
    factor: float
    bare_factor: float
    usual_prior_error: float
    validated: Validated

    @property
    def prior_rmse(self) -> float:
        return self.validated.prior or 0.0

    def local_scale(self, log_scale: np.ndarray) -> np.ndarray:
        return np.exp(self.power * log_scale)


def calibrate(network: Ensemble, training_set: TrainingSet) -> Calibration:
    which, outputs = at_picks(
        network, training_set, training_set.studied, np.ones(len(training_set.cells), bool)
    )
    cells, fold = training_set.cells[which], training_set.fold[which]
    held = np.flatnonzero(fold < training_set.members)
    own = fold[held], held
    trust = Trust(
        training_set.offset,
        training_set.scale,
        training_set.scale,
        training_set.settings.train.shrink,
    )
    if trust.wary:
        weight = training_set.scale * trust.familiarity(outputs)[held]
        columns = [
            np.full(len(held), training_set.offset),
            weight * outputs.deep[own],
            weight * outputs.fine[own],
        ]
        shares = supported_shares(
            np.column_stack(columns), cells.residual[held], training_set.block[which][held]
        )
        offset, deep, fine = (
            shares * [training_set.offset, training_set.scale, training_set.scale]
        ).tolist()
        trust = replace(trust, offset=offset, deep=deep, fine=fine)

    # A member's residuals at its own picks are what kriging spreads, but they are too small to say
    # how large or how far-reaching errors are. That comes from the picks it never saw.
    left = cells.residual - np.maximum(trust.corrections(outputs), -cells.prior_thickness)
    unseen, log_scale, points = left[own], outputs.log_scale[own], cells.points
    power = _likeliest_power(unseen, log_scale)
    local = np.exp(power * log_scale)
    variogram = Variogram.fit(points[held], unseen / local)
    kriged, variance = np.zeros((2, len(held)))
    for member in range(training_set.members):
        seen, target = fold != member, fold[held] == member
        kriged[target], variance[target] = variogram.krige(
            KDTree(points[seen]),
            left[member, seen],
            points[held[target]],
            training_set.settings.predict.neighbours,
        )
    error = unseen - kriged
    return Calibration(
        trust=trust,
        variogram=variogram,
        power=power,
        factor=covering_factor(error / local, variance + variogram.nugget),
        bare_factor=covering_factor(unseen / local, variogram.sill + variogram.nugget),
        usual_prior_error=_usual_prior_error(training_set),
        validated=Validated(len(held), rms(cells.residual[held]), rms(unseen), rms(error)),
    )


def supported_shares(columns: np.ndarray, target: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Regress the target on the columns with weights in [0, 1], and shrink each by its doubt.

    The doubt is the weight's variance when whole blocks are resampled. A weight that is no larger
    than its standard error becomes zero.
    """
    _, block = np.unique(block, return_inverse=True)
    both = np.column_stack([columns, target])
    moments = np.zeros((block.max() + 1, both.shape[1], both.shape[1]))
    np.add.at(moments, block, both[:, :, None] * both[:, None, :])

    def solve(moment: np.ndarray) -> np.ndarray:
        gram = moment[:-1, :-1] + (1e-6 * moment[-1, -1] + 1e-9) * np.eye(columns.shape[1])
        root = np.linalg.cholesky(gram)
        return scipy.optimize.lsq_linear(
            root.T, np.linalg.solve(root, moment[:-1, -1]), (0, 1), "bvls"
        ).x

    draws = np.random.default_rng(0).integers(len(moments), size=(_RESAMPLES, len(moments)))
    doubt = np.var([solve(moments[draw].sum(axis=0)) for draw in draws], axis=0)
    shares = solve(moments.sum(axis=0))
    return shares * np.clip(1 - doubt / np.maximum(shares**2, 1e-12), 0, 1)


def _likeliest_power(error: np.ndarray, log_scale: np.ndarray) -> float:
    """Maximise the Laplace likelihood of errors whose scale is exp(power x log_scale)."""

    def cost(power: float) -> float:
        size = np.mean(np.abs(error) * np.exp(-power * log_scale))
        return float(np.log(size + 1e-9) + power * log_scale.mean())

    return float(scipy.optimize.minimize_scalar(cost, bounds=(0, 1.5)).x)


def covering_factor(error: np.ndarray, variance: np.ndarray | float) -> float:
    """Return the factor on sigma with which the 90% interval holds 90% of the errors."""
    return float(np.quantile(np.abs(error) / np.sqrt(variance), 0.9, method="higher")) / Z90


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
