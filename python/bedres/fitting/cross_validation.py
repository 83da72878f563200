"""Spatial cross-validation: each fold model predicts the fold that it never saw.

That gives the shrinkage weights, the size of the errors, and how the prior stands at picks.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import Cnn, Reading
from bedres.constants import SIGMA_PER_MAD
from bedres.fitting.analogues import analogue_share
from bedres.fitting.cnn.mapping import as_cnn
from bedres.fitting.cnn.task import cnn_share
from bedres.fitting.distillation import distilled
from bedres.fitting.errors import fitted_error
from bedres.fitting.folds import redrawn
from bedres.fitting.training_data import TrainingData, in_pieces
from bedres.geostats.kriging import Neighbours, PickTree, block_folds, ordinary_weights
from bedres.grids.grid import Window
from bedres.grids.physics import rms
from bedres.grids.tiling import distinct
from bedres.learning.calibration import shrinkage_weights, telling_share
from bedres.learning.checkpoint import weights_of
from bedres.runtime.workers import in_parallel, side_by_side, workers
from bedres.stages.calibration import Calibration, Shrinkage
from bedres.stages.conditioning.error_model import Reach
from bedres.stages.conditioning.leakage import seen_share
from bedres.stages.conditioning.prior_marks import stated_at_picks
from bedres.stages.conditioning.prior_update import PriorAtPicks
from bedres.stages.lengths import SAMPLES, ordinary_range
from bedres.stages.trend.local_terms import Lattice
from bedres.stages.trend.stage import Parts, parts_of
from bedres.stages.trend.trend_model import PRIOR, SURFACE, TrendModel

# One fold model is noisier than the mean of all, and so earns a smaller weight, by this factor.
_AVERAGING_GAIN = 1.25
# The weight of a second opinion before validation, and the sigma of that.
_EVEN = 0.5
_EVEN_SIGMA = 0.15


class KrigingResiduals(NamedTuple):
    """What kriging from the other folds misses at each held-out pick, on the root scale.

    It misses `start` of the picks less the trend model's start, and `learned`, `cnn` and
    `analogues` of those parts, which are what they can add. `sigma` is the size that the trend
    model expects of what is left, and `telling` is the pick's `telling_share`.
    """

    start: np.ndarray
    learned: np.ndarray
    cnn: np.ndarray
    analogues: np.ndarray
    sigma: np.ndarray
    telling: np.ndarray

    def error(self, mlp: float, cnn: float, analogues: float) -> np.ndarray:
        """Return the pick less its estimate, under these weights."""
        added = mlp * self.learned + cnn * self.cnn
        return self.start - added - analogues * (self.analogues - added)


class HeldOut(NamedTuple):
    """A calibrated trend model's `error`, pick less estimate, and its `sigma`, in metres."""

    calibration: Shrinkage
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
        step, count = 1 + len(picks.fold) // (2 * SAMPLES), picks.settings.predict.neighbours
        self._held, near = [], []
        for fold_model in range(picks.fold_models):
            held = np.flatnonzero((picks.fold == fold_model) & ~picks.outlier)[::step]
            tree = PickTree(picks.points, picks.grid, picks.fold != fold_model)
            self._held.append(held)
            near.append(tree.query(picks.points[held], count))
        self.held = np.concatenate(self._held)
        self._near = Neighbours(*map(np.concatenate, zip(*near, strict=True)))
        self.distance = self._near.distance / picks.cells_a_length
        self.surface_error = np.full(len(picks.fold), np.nan)
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    @cached_property
    def distilled(self) -> dict[str, TrendModel]:
        with workers(len(self.trend_models), small_steps=True) as pool:
            found = pool.map(partial(distilled, picks=self.picks), self.trend_models.values())
            return {one.name: one for one in found}

    def cnn_at_picks(self, network: FoldNetworks) -> np.ndarray:
        """Return the CNN's (fold, pick) outputs, which are NaN off the studied patches.

        The last result is remembered: calibration asks for it again, after the last epoch has.
        """
        weights = np.concatenate([values.ravel() for values in weights_of(network).values()])
        if self._last is None or not np.array_equal(weights, self._last[0]):
            self._last = weights, self._run_cnn(as_cnn(network, self.picks))
        return self._last[1]

    def _run_cnn(self, cnn: Cnn) -> np.ndarray:
        picks, cells = self.picks, self.picks.cells
        found = np.full((picks.fold_models, len(picks.root)), np.nan, np.float32)

        def run(patch: Window) -> None:
            which = cells.inside(patch)
            window = cells.around(which).grow(1).clip(patch)
            wanted = np.zeros(window.shape, bool)
            wanted[cells.stencil(window, which).corners] = True
            output = cnn.run(picks.features, picks.region, window, wanted, picks.settings)
            found[:, which] = cells.sample(output.values, window, which)

        in_parallel(
            run, [one for one in picks.studied if len(cells.inside(one))], "CNN at the picks"
        )
        return found

    def missed(
        self, name: str, cnn: np.ndarray, draw: Neighbours | None = None, *, distilled: bool = False
    ) -> KrigingResiduals:
        """Krige from the other folds, or from the neighbours in another `draw` of the squares. Each
        pick has the trend model that never saw it, unless the `distilled` one is asked for.
        """
        picks = self.picks
        ends = np.cumsum([len(held) for held in self._held])

        def krige(fold_model: int) -> list[np.ndarray]:
            held, end = self._held[fold_model], ends[fold_model]
            near = Neighbours(*(part[end - len(held) : end] for part in draw or self._near))
            trend_model = self.trend_models[name].only(fold_model)
            if distilled:
                trend_model = self.distilled[name]
            # Only the held-out picks and their neighbours need a trend.
            used = distinct(np.append(held, near.picks[near.picks >= 0]))
            parts = in_pieces(partial(self._parts, trend_model, cnn[[fold_model]]), used)
            index = np.where(near.picks < 0, -1, np.searchsorted(used, near.picks))
            own, noise = (
                np.searchsorted(used, held),
                np.square(picks.root_error[used] / parts.amplitude),
            )
            local = self.trend_models[SURFACE].local[fold_model]
            stretch = self.lattice.tents(picks.grid, picks.points[held]).stretch(local)
            flow = np.column_stack([picks.flow[held], stretch])
            weights = trend_model.covariance(picks.cells_a_length).weights(
                picks.points[used], noise, picks.points[held], flow, near._replace(picks=index)
            )
            amplitude, left = parts.amplitude[own], picks.root[used] - parts.start
            columns = [
                part[own] - amplitude * weights.apply(part / parts.amplitude)
                for part in (left, parts.learned, parts.cnn, parts.analogues)
            ]
            sigma = amplitude * np.sqrt(weights.variance + noise[own])
            return [*columns, sigma, telling_share(weights.variance, noise[own])]

        return KrigingResiduals(*np.hstack(side_by_side(krige, range(len(ends)))))

    def _parts(self, trend_model: TrendModel, cnn: np.ndarray, rows: np.ndarray) -> Parts:
        picks, reading = self.picks, Reading(self.picks.rows(rows), cnn[:, rows])
        tents = self.lattice.tents(picks.grid, picks.points[rows])
        return parts_of(trend_model, reading, tents, picks.mean[rows])

    def metres(self, error: np.ndarray) -> np.ndarray:
        """Take the held-out picks' errors from the root scale to metres."""
        root, mean, transform = (
            self.picks.root[self.held],
            self.picks.mean[self.held],
            self.picks.transform,
        )
        return transform.thickness(root, mean) - transform.thickness(root - error, mean)

    def monitor(self, network: FoldNetworks) -> tuple[float, float]:
        """Return the surface model's RMSE with all of the CNN's change, and the prior's RMSE."""
        missed = self.missed(SURFACE, self.cnn_at_picks(network))
        error = self.metres(missed.error(mlp=1.0, cnn=1.0, analogues=0.0))
        return rms(error), rms(self.picks.cells.residual[self.held])

    def calibrate(self, cnn: np.ndarray) -> Calibration:
        """`cnn` is the trained network's `cnn_at_picks`."""
        picks = self.picks
        count, seed = picks.settings.predict.neighbours, picks.settings.train.seed
        draws = redrawn(picks.grid, picks.points, self.held, picks.fold_side, count, seed)
        found = {name: self._calibrate_trend(name, cnn, draws) for name in self.trend_models}
        self.surface_error[self.held] = found[SURFACE].error
        tested = float(np.percentile(self.distance, 95))
        return Calibration(
            method="gaps",
            spacing=picks.grid.spacing,
            transform=picks.transform,
            lattice=self.lattice,
            trend_models={name: one.calibration for name, one in found.items()},
            prior=self._prior(found[SURFACE], found[PRIOR]) if PRIOR in found else None,
            reach=Reach(
                tested,
                picks.fold_side / picks.cells_a_length,
                picks.soundings,
                int(picks.square.max()) + 1,
            ),
            untested_ice=float(np.mean(picks.ice.distance / picks.cells_a_length > tested)),
            without_prior=rms(found[SURFACE].error),
            second_hand=float(picks.cells.second_hand[self.held].mean()),
            analogues=self.trend_models[SURFACE].analogues.size,
        )

    def _calibrate_trend(self, name: str, outputs: np.ndarray, draws: list[Neighbours]) -> HeldOut:
        """`outputs` are the CNN's. The size of the error is fitted to the further `draws` too."""
        picks, held = self.picks, self.held
        missed, studied = self.missed(name, outputs), np.isfinite(outputs[0, held])
        mlp, cnn = 1.0, _EVEN if name == SURFACE else 0.0
        analogues = _EVEN if self.trend_models[name].analogues.size else 0.0
        if self.picks.settings.train.shrink:
            square = picks.square[held]
            weight = _robust_weight(missed.start - missed.learned, missed.sigma)
            learned, target = weight * missed.learned, weight * missed.start
            # A prior is changed only on evidence. A first guess is too crude to fall back on.
            if name == PRIOR:
                earned = shrinkage_weights(learned[:, None], target, square)[0]
                mlp = min(_AVERAGING_GAIN * float(earned), 1.0)
            else:
                column, left = weight * missed.cnn, target - learned
                cnn = second_weight(column[studied], left[studied], square[studied])
                cnn *= cnn_share(picks.soundings)
            if analogues:
                left = weight * missed.error(mlp, cnn, 0.0)
                column = left - weight * missed.error(mlp, cnn, 1.0)
                analogues = analogue_share(picks) * second_weight(column, left, square)
        every = [missed, *(self.missed(name, outputs, draw) for draw in draws)]
        errors = np.array([one.error(mlp, cnn, analogues) for one in every])
        sigmas = np.array([one.sigma for one in every]) * self._levels(name, outputs, missed)
        distances = np.array([one.distance for one in (self._near, *draws)]) / picks.cells_a_length
        telling = np.array([one.telling for one in every])
        found = fitted_error(picks, held, errors, sigmas, distances, telling)
        error, sigma = errors[0], sigmas[0] * found.widening(self.distance)
        sigma *= np.sqrt(found.factor.at(picks.grid, picks.points[held]))
        sigma *= picks.transform.metres_per_unit(picks.root[held] - error, picks.mean[held])
        shrinkage = Shrinkage(mlp, cnn, self._kriging_weight(name), found, analogues)
        return HeldOut(shrinkage, self.metres(error), sigma)

    def _levels(self, name: str, cnn: np.ndarray, missed: KrigingResiduals) -> np.ndarray:
        """Return the factor that takes each fold model's sigma to the level of the distilled one's.

        The model that never saw the only rough ice expects far too little there. The map's has seen
        it, and would count that twice.
        """
        ratio = np.log(self.missed(name, cnn, distilled=True).sigma / missed.sigma)
        fold = self.picks.fold[self.held]
        total, weight = (np.bincount(fold, part * missed.telling) for part in (ratio, 1))
        return np.exp(total[fold] / weight[fold])

    def _kriging_weight(self, name: str) -> float:
        """Krige the prior's misfit only as far as neighbouring picks share it: it may be noise."""
        picks, settings = self.picks, self.picks.settings
        if name != PRIOR or not settings.train.shrink:
            return 1.0
        left = picks.root - picks.transform.root(
            np.maximum(picks.cells.prior_thickness, 0), picks.mean
        )
        noise = np.square(picks.root_error / picks.transform.prior_unit)
        covariance = self.distilled[name].covariance(picks.cells_a_length)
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
        reach = ordinary_range(picks.cells_a_length)
        weights = ordinary_weights(picks.points, picks.points[self.held], self._near, reach)
        relief, d = [
            (values[self.held] - weights.apply(values)) / surface.sigma for values in series
        ]
        g = relief - surface.error / surface.sigma
        slope = float(np.sum(d * g) / (np.sum(g * g) + 1e-9))
        scatter = float(SIGMA_PER_MAD * np.median(np.abs(d - slope * g))) ** 2 + 1e-6
        first, second = (np.clip(one.error / one.sigma, -3, 3) for one in (surface, corrected))
        correlation = np.mean(first * second) / (rms(first) * rms(second) + 1e-9)
        return PriorAtPicks(
            rms(cells.residual),
            seen_share(picks.grid, cells, picks.cells_a_length),
            slope,
            scatter,
            # Nearer to 1, the weights would hang on small differences between the two errors.
            float(np.clip(correlation, 0, 0.9)),
            *stated_at_picks(picks.region, cells, picks.ice, picks.cells_a_length),
        )


def second_weight(change: np.ndarray, error: np.ndarray, square: np.ndarray) -> float:
    """Return the weight of the CNN or the analogues: a half, moved by what validation shows.

        weight = 1/2 + (t - 1/2) 0.15^2 / (0.15^2 + v)

    t is the slope of the `error` without them on the `change` that they make, and v its variance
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
