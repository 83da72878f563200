"""The CNN's job: to take the place of the hidden layer of the surface model's MLP.

It does not learn what the MLP leaves, which at the training picks is mostly noise. It learns in the
MLP's own gaps, from the same linear trend, and sees what a cell's own features do not show. The two
then err in different ways, and the map takes a weighted mean of them.

In units of the sigma of the MLP's residuals, the CNN's output y changes the trend by

    correction = gain y - replaced
"""

from __future__ import annotations

from collections.abc import Sequence
from math import sqrt
from typing import Generic, NamedTuple

import numpy as np

from bedres.fitting.in_gaps import ALONE, feature_noise
from bedres.fitting.kriging_gradients import Gaps
from bedres.fitting.training_data import TrainingData, in_pieces
from bedres.geostats.kriging import AnisotropicCovariance, Neighbours
from bedres.grids.grid import Window
from bedres.grids.tiling import stable_order
from bedres.learning.arrays import Values
from bedres.runtime.workers import side_by_side
from bedres.stages.lengths import FEW_SOUNDINGS
from bedres.stages.trend.local_terms import Lattice
from bedres.stages.trend.trend_model import TrendModel

_GAPS = 192  # in a tile, for each fold model
_NOISE = 3.0  # times that on the MLP's features


def cnn_share(soundings: float) -> float:
    """Return the share of its weight that the CNN gets, from 0 to 1.

    On a small survey it learns the picks by heart, and validation is too noisy to tell.
    """
    return float(np.clip(soundings / FEW_SOUNDINGS - 1, 0, 1))


class MlpMap(NamedTuple, Generic[Values]):
    """Each fold model's trend as a `thickness`, and the `sigma` of its residuals, in metres."""

    thickness: Values
    sigma: Values
    gain: Values
    replaced: Values


class HiddenPicks(NamedTuple, Generic[Values]):
    """Gaps in a tile, as (fold, gap) and (fold, gap, pick). Kriging misses each hidden pick by

        error - sum of factor x the correction at cell

    in units of its expected size. `cell` counts along the rows of the tile, and `weight` is what a
    gap counts for in the loss.
    """

    error: Values
    weight: Values
    cell: Values
    factor: Values


class _FoldTerms(NamedTuple):
    """The (fold, cell) trend on the `root` scale, and the part of it that is `nonlinear`. The rest
    are as in `Terms`, and `mean` is the transform's.
    """

    root: np.ndarray
    nonlinear: np.ndarray
    amplitude: np.ndarray
    gain: np.ndarray
    mean: np.ndarray


class CnnTask:
    """The task for the surface `model`, on the `pools` of gaps of its fold models.

    `noise` is the sigma of what is added to each standardised feature of each cell.
    """

    def __init__(
        self, picks: TrainingData, model: TrendModel, lattice: Lattice, pools: Sequence[Gaps]
    ) -> None:
        self.picks, self.model, self.lattice = picks, model, lattice
        self.noise = _NOISE * feature_noise(picks)
        # Each fold model's own, since the others' were fitted to the picks that will test it.
        covariances = [
            model.only(fold).covariance(picks.cells_a_length) for fold in range(len(pools))
        ]
        self._sigma = np.sqrt([[covariance.total] for covariance in covariances])
        every = np.arange(len(picks.points))
        trend = in_pieces(lambda rows: self._trend(picks.rows(rows), picks.points[rows]), every)
        random = np.random.default_rng(picks.settings.train.seed)
        alone = [random.random(len(pool.picks)) < ALONE for pool in pools]
        jobs = zip(pools, covariances, picks.root - trend.root, trend.amplitude, alone, strict=True)
        solved = side_by_side(lambda job: self._solve(*job), list(jobs))
        # Here `cell` numbers the picks. The gaps lie by fold model, and then by hidden pick.
        self._gaps = HiddenPicks(*(np.concatenate(part) for part in zip(*solved, strict=True)))
        self._count = np.array(
            [np.bincount(one.cell[:, -1], minlength=len(picks.root)) for one in solved]
        )
        self._places = np.array(np.divmod(picks.cells.cell, picks.cells.width), np.uint32)
        self._first = self._count.cumsum().reshape(self._count.shape) - self._count

    def _trend(self, table: np.ndarray, points: np.ndarray) -> _FoldTerms:
        model, grid = self.model, self.picks.grid
        mean = model.transform.mean_at(grid, points, table)
        start, learned, amplitude, gain = model.evaluate(table, mean)
        tents = self.lattice.tents(grid, points)
        local = gain * [tents.apply(one, table) for one in model.local]
        nonlinear = learned - gain * model.linear_term(table)
        return _FoldTerms(start + learned + local, nonlinear, amplitude, gain, mean)

    def _solve(
        self,
        pool: Gaps,
        covariance: AnisotropicCovariance,
        left: np.ndarray,
        amplitude: np.ndarray,
        alone: np.ndarray,
    ) -> HiddenPicks[np.ndarray]:
        """Krige what the trend has `left` across each gap, but those that are to be `alone`. Gaps
        are weighed as in `in_gaps`.
        """
        picks, order = self.picks, stable_order(pool.picks.numpy()[:, -1])
        index, fade = pool.picks.numpy()[order], pool.fade.numpy()[order]
        fade[alone] = 1e9
        hidden, noise = index[:, -1], np.square(picks.root_error / amplitude)
        near = Neighbours(index[:, :-1], fade, np.empty(0))
        kriged = covariance.weights(
            picks.points, noise, picks.points[hidden], picks.flow[hidden], near
        )
        sigma = np.sqrt(kriged.variance + noise[hidden])
        factor = np.column_stack([-kriged.weight, np.ones(len(index))]) / sigma[:, None]
        weight = amplitude[hidden] * kriged.variance / sigma
        return HiddenPicks(
            error=np.sum(factor * (left / amplitude)[index], axis=1).astype(np.float32),
            weight=(weight / weight.mean()).astype(np.float32),
            cell=index.astype(np.int32),
            factor=(sqrt(covariance.total) * factor).astype(np.float32),
        )

    def layers(self, stack: np.ndarray, window: Window) -> MlpMap[np.ndarray]:
        """Return (fold, row, col) layers, given the stack of features over a window."""
        table = stack.reshape(len(stack), -1).T
        points = np.argwhere(np.ones(window.shape)) + np.array(window[:2], float)
        trend, transform = self._trend(table, points), self.model.transform
        sigma = self._sigma * trend.amplitude
        layers = MlpMap(
            thickness=transform.thickness(trend.root, trend.mean),
            sigma=sigma * transform.metres_per_unit(trend.root, trend.mean),
            gain=trend.gain / sigma,
            replaced=trend.nonlinear / sigma,
        )
        return MlpMap(*(layer.reshape(-1, *window.shape) for layer in layers))

    def hidden(
        self, core: Window, tile: Window, random: np.random.Generator
    ) -> HiddenPicks[np.ndarray]:
        """Draw gaps whose hidden pick lies in the core.

        A neighbour beyond the tile keeps the MLP's trend.
        """
        inside = self.picks.cells.inside(core)
        chosen = random.choice(inside if len(inside) else 1, _GAPS)
        count = self._count[:, chosen] * (len(inside) > 0)
        drawn = self._first[:, chosen] + (random.random(count.shape) * count).astype(int)
        error, weight, index, factor = (part.take(drawn * (count > 0), 0) for part in self._gaps)
        # Less the tile's corner, a place before it wraps round to a large one.
        rows, cols = self._places.take(index, 1) - np.reshape(tile[:2], (2, 1, 1, 1)).astype(
            np.uint32
        )
        on_tile = (rows < tile.shape[0]) & (cols < tile.shape[1])
        cell = ((rows * tile.shape[1] + cols) * on_tile).astype(np.int64)
        return HiddenPicks(error, weight * (count > 0), cell, factor * on_tile)
