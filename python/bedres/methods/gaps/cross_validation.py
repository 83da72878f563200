"""Spatial cross-validation: each fold model predicts the fold that it never saw.

That gives the shrinkage weights, the size of the errors, and how the prior stands at picks.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import Reading
from bedres.cnn.validation import at_picks
from bedres.constants import SIGMA_PER_MAD
from bedres.geostats.kriging import PickTree, block_folds, ordinary_weights
from bedres.grids.physics import rms
from bedres.learning.calibration import shrinkage_weights
from bedres.methods.gaps.calibration import GapCalibration, TrendCalibration
from bedres.methods.gaps.cnn_task import cnn_share
from bedres.methods.gaps.distillation import distilled
from bedres.methods.gaps.error_model import ErrorScale, Reach
from bedres.methods.gaps.leakage import seen_share
from bedres.methods.gaps.lengths import ordinary_range
from bedres.methods.gaps.local_regression import Lattice
from bedres.methods.gaps.prior_marks import stated_at_picks
from bedres.methods.gaps.prior_update import PriorAtPicks
from bedres.methods.gaps.training_data import SAMPLES, TrainingData
from bedres.methods.gaps.trend_models import PRIOR, SURFACE, TrendModel
from bedres.methods.gaps.trends import Parts, in_pieces, parts_of
from bedres.runtime.workers import workers

# One fold model is noisier than the mean of all, and so earns a smaller weight, by this factor.
_AVERAGING_GAIN = 1.25
# The CNN's weight beside the MLP before validation, and the sigma of that.
_EVEN = 0.5
_EVEN_SIGMA = 0.15


class KrigingResiduals(NamedTuple):
    """What kriging from the other folds misses at each held-out pick, on the root scale.

    It misses `start` of the picks less the trend model's start, and `learned` and `cnn` of those
    parts, which are what they can add. `sigma` is the size that the trend model expects of what is
    left.
    """

    start: np.ndarray
    learned: np.ndarray
    cnn: np.ndarray
    sigma: np.ndarray


class HeldOut(NamedTuple):
    """A calibrated trend model's `error`, pick less estimate, and its `sigma`, in metres."""

    calibration: TrendCalibration
    error: np.ndarray
    sigma: np.ndarray


class CrossValidation:
    """`held` indexes the picks that are predicted, and `distance` is in lengths from the others.

    The calibration is for the trend models that are `distilled` from the fold models. It fills in
    `surface_error`, the surface model's error in metres at each pick, which is NaN if not `held`.
    """

    def __init__(
        self, picks: TrainingData, trend_models: Mapping[str, TrendModel], lattice: Lattice
    ) -> None:
        self.picks, self.trend_models, self.lattice = picks, trend_models, lattice
        self.training_set = training_set = picks.training_set
        with workers(len(trend_models), small_steps=True) as pool:
            found = pool.map(partial(distilled, picks=picks), trend_models.values())
            self.distilled = {one.name: one for one in found}
        step, count = (
            1 + len(picks.fold) // (2 * SAMPLES),
            training_set.settings.predict.neighbours,
        )
        self._held, self._near = [], []
        for fold_model in range(training_set.fold_models):
            held = np.flatnonzero((picks.fold == fold_model) & ~picks.outlier)[::step]
            tree = PickTree(picks.points, picks.grid, picks.fold != fold_model)
            self._held.append(held)
            self._near.append(tree.query(picks.points[held], count))
        self.held = np.concatenate(self._held)
        self.distance = np.concatenate([near.distance for near in self._near]) / picks.length
        self.surface_error = np.full(len(picks.fold), np.nan)
        self._last: tuple[torch.Tensor, np.ndarray] | None = None

    def cnn_at_picks(self, network: FoldNetworks) -> np.ndarray:
        """Return the CNN's (fold, pick) outputs, which are NaN off the studied patches.

        The last result is remembered: calibration asks for it again, after the last epoch has.
        """
        weights = torch.cat([weight.detach().flatten() for weight in network.cnn.parameters()])
        if self._last is None or not weights.equal(self._last[0]):
            self._last = weights, self._run_cnn(network)
        return self._last[1]

    def _run_cnn(self, network: FoldNetworks) -> np.ndarray:
        training_set = self.training_set
        chosen = np.zeros(len(training_set.cells), bool)
        chosen[training_set.sampled] = True
        which, outputs = at_picks(network, training_set, training_set.studied, chosen)
        cnn = np.full((training_set.fold_models, len(self.picks.root)), np.nan, np.float32)
        cnn[:, np.searchsorted(training_set.sampled, which)] = outputs.cnn
        return cnn

    def missed(self, name: str, cnn: np.ndarray) -> KrigingResiduals:
        picks, found = self.picks, []
        for fold_model, (held, near) in enumerate(zip(self._held, self._near, strict=True)):
            trend_model = self.trend_models[name].only(fold_model)
            # Only the held-out picks and their neighbours need a trend.
            used = np.union1d(held, near.picks[near.picks >= 0])
            parts = in_pieces(partial(self._parts, trend_model, cnn[[fold_model]]), used)
            index = np.where(near.picks < 0, -1, np.searchsorted(used, near.picks))
            own, noise = (
                np.searchsorted(used, held),
                np.square(picks.root_error[used] / parts.scale),
            )
            local = self.trend_models[SURFACE].local[fold_model].numpy()
            stretch = self.lattice.tents(picks.grid, picks.points[held]).stretch(local)
            flow = np.column_stack([picks.flow[held], stretch])
            weights = trend_model.covariance(picks.length).weights(
                picks.points[used], noise, picks.points[held], flow, near._replace(picks=index)
            )
            scale, left = parts.scale[own], picks.root[used] - parts.start
            columns = [
                part[own] - scale * weights.apply(part / parts.scale)
                for part in (left, parts.learned, parts.cnn)
            ]
            found.append([*columns, scale * np.sqrt(weights.variance + noise[own])])
        return KrigingResiduals(*np.hstack(found))

    def _parts(self, trend_model: TrendModel, cnn: np.ndarray, rows: np.ndarray) -> Parts:
        picks, reading = self.picks, Reading(self.training_set.table[rows], cnn[:, rows])
        tents = self.lattice.tents(picks.grid, picks.points[rows])
        return parts_of(trend_model, reading, tents, picks.mean[rows])

    def metres(self, error: np.ndarray) -> np.ndarray:
        """Take the held-out picks' errors from the root scale to metres."""
        root, mean, scale = self.picks.root[self.held], self.picks.mean[self.held], self.picks.scale
        return scale.thickness(root, mean) - scale.thickness(root - error, mean)

    def monitor(self, network: FoldNetworks) -> tuple[float, float]:
        """Return the surface model's RMSE with all of the CNN's change, and the prior's RMSE."""
        missed = self.missed(SURFACE, self.cnn_at_picks(network))
        error = self.metres(missed.start - missed.learned - missed.cnn)
        return rms(error), rms(self.picks.cells.residual[self.held])

    def calibrate(self, cnn: np.ndarray) -> GapCalibration:
        """`cnn` is the trained network's `cnn_at_picks`."""
        picks, studied = self.picks, np.isfinite(cnn[0, self.held])
        found = {
            name: self._calibrate_trend(name, self.missed(name, cnn), studied)
            for name in self.trend_models
        }
        self.surface_error[self.held] = found[SURFACE].error
        tested = float(np.percentile(self.distance, 95))
        return GapCalibration(
            method="gaps",
            spacing=picks.grid.spacing,
            scale=picks.scale,
            lattice=self.lattice,
            trend_models={name: one.calibration for name, one in found.items()},
            prior=self._prior(found[SURFACE], found[PRIOR]) if PRIOR in found else None,
            reach=Reach(
                tested, picks.fold_side / picks.length, picks.soundings, int(picks.square.max()) + 1
            ),
            untested_ice=float(np.mean(picks.ice_distance / picks.length > tested)),
            without_prior=rms(found[SURFACE].error),
        )

    def _calibrate_trend(self, name: str, missed: KrigingResiduals, studied: np.ndarray) -> HeldOut:
        picks, held = self.picks, self.held
        mlp, cnn = 1.0, _EVEN if name == SURFACE else 0.0
        if self.training_set.settings.train.shrink:
            square = picks.square[held]
            weight = _robust_weight(missed.start - missed.learned, missed.sigma)
            learned, target = weight * missed.learned, weight * missed.start
            # A prior is changed only on evidence. A first guess is too crude to fall back on.
            if name == PRIOR:
                earned = shrinkage_weights(learned[:, None], target, square)[0]
                mlp = min(_AVERAGING_GAIN * float(earned), 1.0)
            else:
                column, left = weight * missed.cnn, target - learned
                cnn = cnn_weight(column[studied], left[studied], square[studied])
                cnn *= cnn_share(picks.soundings)
        error = missed.start - mlp * missed.learned - cnn * missed.cnn
        scale = ErrorScale.fitted(picks, held, error, missed.sigma, self.distance)
        sigma = missed.sigma * scale.widening(self.distance)
        sigma *= np.sqrt(scale.factor.at(picks.grid, picks.points[held]))
        sigma *= picks.scale.metres_per_unit(picks.root[held] - error, picks.mean[held])
        return HeldOut(
            TrendCalibration(mlp, cnn, self._kriging_weight(name), scale), self.metres(error), sigma
        )

    def _kriging_weight(self, name: str) -> float:
        """Krige the prior's misfit only as far as neighbouring picks share it: it may be noise."""
        picks, settings = self.picks, self.training_set.settings
        if name != PRIOR or not settings.train.shrink:
            return 1.0
        left = picks.root - picks.scale.root(np.maximum(picks.cells.prior_thickness, 0), picks.mean)
        noise = np.square(picks.root_error / picks.scale.prior_unit)
        covariance = self.distilled[name].covariance(picks.length)
        kriged, tested = np.zeros(len(left)), np.zeros(len(left), bool)
        count = settings.predict.neighbours // 2
        for hidden, near in block_folds(picks.grid, picks.points, 1, count, SAMPLES):
            targets, flow = picks.points[hidden], picks.flow[hidden]
            weights = covariance.weights(picks.points, noise, targets, flow, near)
            kriged[hidden], tested[hidden] = weights.apply(left), ~picks.outlier[hidden]
        if not tested.any():
            return 1.0
        earned = shrinkage_weights(kriged[tested, None], left[tested], picks.square[tested])[0]
        return min(_AVERAGING_GAIN * float(earned), 1.0)

    def _prior(self, surface: HeldOut, corrected: HeldOut) -> PriorAtPicks:
        picks, cells = self.picks, self.picks.cells
        series = cells.thickness, cells.prior_thickness
        missed = []
        for held, near in zip(self._held, self._near, strict=True):
            weights = ordinary_weights(
                picks.points, picks.points[held], near, ordinary_range(picks.length)
            )
            missed.append([values[held] - weights.apply(values) for values in series])
        relief, d = np.hstack(missed) / surface.sigma
        g = relief - surface.error / surface.sigma
        slope = float(np.sum(d * g) / (np.sum(g * g) + 1e-9))
        scatter = float(SIGMA_PER_MAD * np.median(np.abs(d - slope * g))) ** 2 + 1e-6
        first, second = (np.clip(one.error / one.sigma, -3, 3) for one in (surface, corrected))
        correlation = np.mean(first * second) / (rms(first) * rms(second) + 1e-9)
        return PriorAtPicks(
            rms(cells.residual),
            seen_share(picks.grid, cells, picks.length),
            slope,
            scatter,
            # Nearer to 1, the weights would hang on small differences between the two errors.
            float(np.clip(correlation, 0, 0.9)),
            *stated_at_picks(
                picks.training_set.region, cells, picks.ice_distance, picks.ice_stated, picks.length
            ),
        )


def cnn_weight(change: np.ndarray, error: np.ndarray, square: np.ndarray) -> float:
    """Return the CNN's share of the trend: a half, moved by what validation shows.

        weight = 1/2 + (t - 1/2) 0.15^2 / (0.15^2 + v)

    t is the slope of the MLP's `error` on the `change` that the CNN would make, and v its variance
    if only the errors of different squares are independent (Liang and Zeger 1986).
    """
    squares, size = len(np.unique(square)), float(change @ change)
    if squares < 2 or size == 0:
        return _EVEN
    slope = float(change @ error) / size
    scores = np.bincount(square, change * (error - slope * change))
    variance = float(scores @ scores) / size**2 * squares / (squares - 1)
    return float(np.clip(_EVEN + (slope - _EVEN) / (1 + variance / _EVEN_SIGMA**2), 0, 1))


def _robust_weight(error: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return the roots of Huber's weights, over sigma.

    w = sqrt(min(1, k / |error / sigma|)) / sigma,      k = 3 x 1.4826 median |error / sigma|
    """
    sigma = np.maximum(sigma, 1e-9)
    size = np.abs(error) / sigma
    limit = 3 * SIGMA_PER_MAD * np.median(size) + 1e-9
    return np.sqrt(limit / np.maximum(size, limit)) / sigma
