"""Spatial cross-validation: each fold model predicts the fold that it never saw.

That gives the shrinkage weights, and the size of the errors.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from bedres.constants import SIGMA_PER_MAD
from bedres.geostats.kriging import Neighbours, PickTree, block_folds
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.physics import rms, smoothstep
from bedres.grids.tiling import blocks
from bedres.learning.calibration import shrinkage_weights
from bedres.learning.fold_networks import FoldNetworks
from bedres.learning.standardising import Standardiser
from bedres.learning.validation import at_picks
from bedres.methods.gaps.calibration import GapCalibration, TrendCalibration
from bedres.methods.gaps.rules import errbed
from bedres.methods.gaps.rules.prior_leakage import PriorLeakage, measure_leakage, seen_picks
from bedres.methods.gaps.rules.prior_weight import prior_weight
from bedres.methods.gaps.training_data import TrainingData
from bedres.methods.gaps.trend_models import PRIOR, SURFACE, TrendModel
from bedres.methods.gaps.trends import parts_of

_MOST_HELD = 100_000  # cells of picks that are predicted
_RANGE_SAMPLES = 20_000  # cells of picks that give the range of the inputs
_NODE_SPACING = 96  # cells between the nodes of the MLP's weight
_PSEUDO_COUNT = 3000.0  # cells of picks that outweigh the weight for the whole region
# One fold model is noisier than the mean of all, and so earns a smaller weight, by this factor.
_AVERAGING_GAIN = 1.25
_FEW_NEIGHBOURS = 18  # with which kriging of the prior's misfit is tested
_ENOUGH_SHARED = 0.7  # the weight that it must earn there to be kept whole
# The standard deviations about 1, before any pick is seen, of two weights.
_SURFACE_WEIGHT_SIGMA = 0.5
_MLP_WEIGHT_SIGMA = 0.12


@dataclass(frozen=True)
class KrigingResiduals:
    """What kriging from the other folds misses at each held-out pick, on the root scale.

    It misses `start` of the picks less the trend model's start, and `learned` and `cnn` of those
    parts, which are what they can add. `sigma` is the size that the trend model expects of what is
    left.
    """

    start: np.ndarray
    learned: np.ndarray
    cnn: np.ndarray
    sigma: np.ndarray


class CrossValidation:
    """`held` indexes the picks that are predicted, fold model after fold model."""

    def __init__(self, picks: TrainingData, trend_models: Mapping[str, TrendModel]) -> None:
        self.picks, self.trend_models, self.training_set = picks, trend_models, picks.training_set
        fold_models, count = (
            self.training_set.fold_models,
            self.training_set.settings.predict.neighbours,
        )
        step = 1 + len(picks.fold) // _MOST_HELD
        self._held = [
            np.flatnonzero((picks.fold == fold_model) & ~picks.outlier)[::step]
            for fold_model in range(fold_models)
        ]
        self.held = np.concatenate(self._held)
        self._near: list[Neighbours] = [
            PickTree(picks.points, picks.grid, picks.fold != fold_model).query(
                picks.points[own], count
            )
            for fold_model, own in enumerate(self._held)
        ]
        self.distance = np.concatenate([near.distance for near in self._near])
        self._last: tuple[torch.Tensor, np.ndarray] | None = None

    @cached_property
    def features(self) -> list[Standardiser]:
        """For each fold model, the standardiser with the range of inputs that it has seen."""
        table, step = self.training_set.table, 1 + len(self.picks.fold) // _RANGE_SAMPLES
        return [
            self.training_set.features.ranged(
                table[np.flatnonzero(self.picks.fold != fold_model)[::step]].T
            )
            for fold_model in range(self.training_set.fold_models)
        ]

    def cnn_at_picks(self, network: FoldNetworks) -> np.ndarray:
        """Return the CNN's (fold, pick) metres, which are NaN off the studied patches.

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
        cnn[:, np.searchsorted(training_set.sampled, which)] = training_set.scale * outputs.cnn
        return cnn

    def missed(self, name: str, cnn: np.ndarray) -> KrigingResiduals:
        picks, trend_model, found = self.picks, self.trend_models[name], []
        for fold_model, (held, near) in enumerate(zip(self._held, self._near, strict=True)):
            # Only the held-out picks and their neighbours need a trend.
            used = np.union1d(held, near.picks[near.picks >= 0])
            parts = parts_of(
                trend_model,
                self.features[fold_model],
                self.training_set.table[used],
                np.nan_to_num(cnn[:, used]),
                fades_novel=self.training_set.settings.train.shrink,
                fold_model=fold_model,
            )
            index = np.where(near.picks < 0, -1, np.searchsorted(used, near.picks))
            own, covariance = np.searchsorted(used, held), trend_model.covariance(fold_model)
            noise = np.square(picks.root_error[used] / parts.scale)
            weights = covariance.weights(
                picks.points[used],
                noise,
                picks.points[held],
                picks.flow[held],
                near._replace(picks=index),
            )
            scale, left = parts.scale[own], picks.root[used] - parts.start
            columns = [
                part[own] - scale * weights.apply(part / parts.scale)
                for part in (left, parts.learned, parts.cnn)
            ]
            sigma = scale * np.sqrt(weights.variance + noise[own])
            found.append([*columns, sigma])
        return KrigingResiduals(*np.hstack(found))

    def metres(self, error: np.ndarray) -> np.ndarray:
        """Take the held-out picks' errors from the root scale to metres."""
        root, scale = self.picks.root[self.held], self.picks.scale
        return scale.thickness(root) - scale.thickness(root - error)

    def monitor(self, network: FoldNetworks) -> tuple[float, float]:
        """Return the surface model's RMSE with all of the CNN, and the prior's RMSE."""
        missed = self.missed(SURFACE, self.cnn_at_picks(network))
        error = self.metres(missed.start - missed.learned - missed.cnn)
        return rms(error), rms(self.picks.cells.residual[self.held])

    def calibrate(self, cnn: np.ndarray) -> GapCalibration:
        """`cnn` is the trained network's `cnn_at_picks`."""
        picks = self.picks
        studied = np.isfinite(cnn[0, self.held])
        calibrations, errors, sigmas = {}, {}, {}
        for name in self.trend_models:
            calibrations[name], error, sigma = self._calibrate_trend(
                name, self.missed(name, cnn), studied
            )
            errors[name] = self.metres(error)
            sigmas[name] = sigma * picks.scale.metres_per_unit(picks.root[self.held] - error)
        tested = float(np.percentile(self.distance, 95))
        calibration = GapCalibration(
            method="gaps",
            scale=picks.scale,
            cnn_scale=self.training_set.scale,
            trend_models=calibrations,
            prior=self._prior_leakage() if PRIOR in self.trend_models else None,
            tested=tested,
            untested_ice=float(np.mean(picks.ice_distance > tested)),
            small_sample=errbed.small_sample(picks.square.max() + 1.0),
            without_prior=rms(errors[SURFACE]),
        )
        if PRIOR in self.trend_models:
            calibration = replace(calibration, surface_weight=self._surface_weight(errors, sigmas))
        return calibration

    def _calibrate_trend(
        self, name: str, missed: KrigingResiduals, studied: np.ndarray
    ) -> tuple[TrendCalibration, np.ndarray, np.ndarray]:
        """Return a trend model's calibration, and the errors and their expected sizes under it."""
        grid, points = self.picks.grid, self.picks.points[self.held]
        mlp, cnn = SmoothField(1.0), 1.0
        if self.training_set.settings.train.shrink:
            square = self.picks.square[self.held]
            weight = _robust_weight(missed.start - missed.learned, missed.sigma)
            learned, target = weight * missed.learned, weight * missed.start
            # A prior is changed only on evidence. A first guess is so crude that the MLP,
            # which its penalties hold back, is believed unless validation speaks against it.
            if name == PRIOR:
                usual = float(shrinkage_weights(learned[:, None], target, square)[0])
            else:
                usual = _slope_near_one(learned, target, square, _MLP_WEIGHT_SIGMA)
            usual = min(_AVERAGING_GAIN * usual, 1.0)
            pseudo_count = _PSEUDO_COUNT * np.mean(learned**2) + 1e-9
            mlp = SmoothField.pooled(
                grid,
                points,
                _AVERAGING_GAIN * learned * target,
                learned**2,
                side=_NODE_SPACING,
                usual=usual,
                pseudo_count=pseudo_count,
            )
            mlp = replace(mlp, values=np.clip(mlp.values, 0, min(1, 2 * usual)).tolist())
            target = target - mlp.at(grid, points) * learned
            column = (weight * missed.cnn)[studied, None]
            cnn = (
                float(shrinkage_weights(column, target[studied], square[studied])[0])
                if studied.any()
                else 0.0
            )
        error = missed.start - mlp.at(grid, points) * missed.learned - cnn * missed.cnn

        growth, factor, sigma = errbed.fit_error_scale(
            grid, points, error, missed.sigma, self.distance
        )
        return TrendCalibration(mlp, cnn, self._kriging_weight(name), factor, growth), error, sigma

    def _kriging_weight(self, name: str) -> float:
        """Krige the prior's misfit only as far as neighbouring picks share it: it may be noise."""
        picks, trend_model = self.picks, self.trend_models[name]
        if name != PRIOR or not self.training_set.settings.train.shrink:
            return 1.0
        left = picks.root - picks.scale.root(np.maximum(picks.cells.prior_thickness, 0))
        kriged, tested = np.zeros(len(left)), np.zeros(len(left), bool)
        noise = np.square(picks.root_error / picks.scale.prior_unit)
        for hidden, near in block_folds(picks.grid, picks.points, 1, _FEW_NEIGHBOURS, _MOST_HELD):
            weights = trend_model.covariance().weights(
                picks.points, noise, picks.points[hidden], picks.flow[hidden], near
            )
            kriged[hidden], tested[hidden] = weights.apply(left), ~picks.outlier[hidden]
        if not tested.any():
            return 1.0
        share = shrinkage_weights(kriged[tested, None], left[tested], picks.square[tested])[0]
        return float(smoothstep(share, 0, _ENOUGH_SHARED))

    def _surface_weight(
        self, errors: dict[str, np.ndarray], sigmas: dict[str, np.ndarray]
    ) -> float:
        """Regress the prior model's error on what the surface model would add.

        Picks that the prior has seen do not count, and the result is drawn towards 1.
        """
        seen = np.zeros(len(self.picks.root))
        which, shares = seen_picks(self.picks.grid, self.picks.cells)
        seen[which] = shares
        share = 1 - prior_weight(sigmas[SURFACE], sigmas[PRIOR])
        weight = _robust_weight(errors[PRIOR], sigmas[PRIOR]) * np.sqrt(1 - seen[self.held])
        added, target = weight * share * (errors[PRIOR] - errors[SURFACE]), weight * errors[PRIOR]
        return min(
            _slope_near_one(added, target, self.picks.square[self.held], _SURFACE_WEIGHT_SIGMA), 1.5
        )

    def _prior_leakage(self) -> PriorLeakage:
        picks, region = self.picks, self.training_set.region
        stated = None
        if picks.ice_stated is not None:
            stated = np.full(len(picks.root), np.nan)
            for block in blocks(region.grid, 1024):
                if len(here := picks.cells.inside(block)):
                    stated[here] = picks.cells.sample(
                        region.read("prior_error", block), block, here
                    )
        return measure_leakage(
            picks.grid, picks.cells, stated, picks.ice_stated, picks.ice_distance
        )


def _slope_near_one(
    column: np.ndarray, target: np.ndarray, square: np.ndarray, leeway: float
) -> float:
    """Regress the target on the column, under a normal prior on the slope of 1 +- `leeway`.

        slope = 1 + (b - 1) leeway^2 / (leeway^2 + var(b))

    b is the least-squares slope, and var(b) its cluster-robust (sandwich) variance over the
    squares.
    """
    power = np.sum(column**2) + 1e-12
    slope = np.sum(column * target) / power
    by_square = np.bincount(square, column * (target - slope * column))
    spare = np.count_nonzero(by_square) - 3
    slope_variance = np.sum(by_square**2) / power**2 * (spare + 3) / spare if spare > 0 else np.inf
    return max(float(1 + (slope - 1) * leeway**2 / (leeway**2 + slope_variance)), 0.0)


def _robust_weight(error: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return the roots of Huber's weights, over sigma.

    w = sqrt(min(1, k / |error / sigma|)) / sigma,      k = 3 x 1.4826 median |error / sigma|
    """
    sigma = np.maximum(sigma, 1e-9)
    size = np.abs(error) / sigma
    limit = 3 * SIGMA_PER_MAD * np.median(size) + 1e-9
    return np.sqrt(limit / np.maximum(size, limit)) / sigma
