"""The CNN's job: to take the place of the hidden layer of the surface model's MLP.

It does not learn what the MLP leaves, which at the training picks is mostly noise. It learns in the
MLP's own gaps, from the same linear trend, and sees what a cell's own features do not show. The two
then err in different ways, and the map takes a weighted mean of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from bedres.cnn.gap_task import HiddenPicks, TrendLayers
from bedres.geostats.kriging import AnisotropicCovariance, Neighbours
from bedres.grids.grid import Window
from bedres.methods.gaps.fit import ALONE, feature_noise
from bedres.methods.gaps.kriging_gradients import Gaps
from bedres.methods.gaps.lengths import FEW_SOUNDINGS
from bedres.methods.gaps.local_regression import Lattice
from bedres.methods.gaps.training_data import TrainingData
from bedres.methods.gaps.trend_models import TrendModel
from bedres.methods.gaps.trends import cell_points, in_pieces

_GAPS = 192  # in a tile, for each fold model
_NOISE = 3.0  # times that on the MLP's features


def cnn_share(soundings: float) -> float:
    """Return the share of its weight that the CNN gets, from 0 to 1.

    On a small survey it learns the picks by heart, and validation is too noisy to tell.
    """
    return float(np.clip(soundings / FEW_SOUNDINGS - 1, 0, 1))


class _FoldTrends(NamedTuple):
    """The (fold, cell) trend on the `root` scale, and the part of it that is `nonlinear`. The rest
    are as in `Trend`, and `mean` is the transform's.
    """

    root: np.ndarray
    nonlinear: np.ndarray
    scale: np.ndarray
    gain: np.ndarray
    mean: np.ndarray


class CnnTask:
    """A `GapTask` for the surface `model`, on the `pools` of gaps of its fold models."""

    def __init__(
        self, picks: TrainingData, model: TrendModel, lattice: Lattice, pools: Sequence[Gaps]
    ) -> None:
        self.picks, self.model, self.lattice = picks, model, lattice
        self.noise = _NOISE * feature_noise(picks)
        # Each fold model's own, since the others' were fitted to the picks that will test it.
        covariances = [model.only(fold).covariance(picks.length) for fold in range(len(pools))]
        self._sigma = np.sqrt([[covariance.total] for covariance in covariances])
        table, every = picks.training_set.table, np.arange(len(picks.points))
        trend = in_pieces(lambda rows: self._trend(table[rows], picks.points[rows]), every)
        random = np.random.default_rng(picks.training_set.settings.train.seed)
        solved = [
            self._solve(*one, random)
            for one in zip(pools, covariances, picks.root - trend.root, trend.scale, strict=True)
        ]
        # Here `cell` numbers the picks. The gaps lie by fold model, and then by hidden pick.
        self._gaps = HiddenPicks(*(np.concatenate(part) for part in zip(*solved, strict=True)))
        self._count = np.array(
            [np.bincount(one.cell[:, -1], minlength=len(picks.root)) for one in solved]
        )
        self._rows, self._cols = np.divmod(picks.cells.cell, picks.cells.width)
        self._first = self._count.cumsum().reshape(self._count.shape) - self._count

    def _trend(self, table: np.ndarray, points: np.ndarray) -> _FoldTrends:
        model, grid = self.model, self.picks.grid
        mean = model.scale.mean_at(grid, points, table)
        start, learned, scale, gain = model.evaluate(table, mean)
        tents = self.lattice.tents(grid, points)
        local = gain * [tents.apply(one, table) for one in model.local.numpy()]
        nonlinear = learned - gain * model.linear_term(table)
        return _FoldTrends(start + learned + local, nonlinear, scale, gain, mean)

    def _solve(
        self,
        pool: Gaps,
        covariance: AnisotropicCovariance,
        left: np.ndarray,
        scale: np.ndarray,
        random: np.random.Generator,
    ) -> HiddenPicks[np.ndarray]:
        """Krige what the trend has `left` across each gap. Gaps are weighed as in `fit`."""
        picks, order = self.picks, np.argsort(pool.picks[:, -1].numpy(), kind="stable")
        index, fade = pool.picks.numpy()[order], pool.fade.numpy()[order]
        fade[random.random(len(fade)) < ALONE] = 1e9
        hidden, noise = index[:, -1], np.square(picks.root_error / scale)
        near = Neighbours(index[:, :-1], fade, np.empty(0))
        kriged = covariance.weights(
            picks.points, noise, picks.points[hidden], picks.flow[hidden], near
        )
        sigma = np.sqrt(kriged.variance + noise[hidden])
        factor = np.column_stack([-kriged.weight, np.ones(len(index))]) / sigma[:, None]
        weight = scale[hidden] * kriged.variance / sigma
        return HiddenPicks(
            error=np.sum(factor * (left / scale)[index], axis=1).astype(np.float32),
            weight=(weight / weight.mean()).astype(np.float32),
            cell=index.astype(np.int32),
            factor=(sqrt(covariance.total) * factor).astype(np.float32),
        )

    def emphasis(self, points: np.ndarray) -> np.ndarray:
        return self.picks.emphasis(points)

    def layers(self, stack: np.ndarray, window: Window) -> TrendLayers[np.ndarray]:
        table, points = stack.reshape(len(stack), -1).T, cell_points(window, np.ones(window.shape))
        trend, transform = self._trend(table, points), self.model.scale
        sigma = self._sigma * trend.scale
        layers = TrendLayers(
            thickness=transform.thickness(trend.root, trend.mean),
            sigma=sigma * transform.metres_per_unit(trend.root, trend.mean),
            gain=trend.gain / sigma,
            replaced=trend.nonlinear / sigma,
        )
        return TrendLayers(*(layer.reshape(-1, *window.shape) for layer in layers))

    def hidden(
        self, core: Window, tile: Window, random: np.random.Generator
    ) -> HiddenPicks[np.ndarray]:
        """A neighbour beyond the tile keeps the MLP's trend."""
        inside = self.picks.cells.inside(core)
        chosen = random.choice(inside if len(inside) else 1, _GAPS)
        count = self._count[:, chosen] * (len(inside) > 0)
        drawn = self._first[:, chosen] + (random.random(count.shape) * count).astype(int)
        error, weight, index, factor = (part.take(drawn * (count > 0), 0) for part in self._gaps)
        rows, cols = self._rows.take(index), self._cols.take(index)
        on_tile = (
            (rows >= tile.top) & (rows < tile.bottom) & (cols >= tile.left) & (cols < tile.right)
        )
        cell = ((rows - tile.top) * tile.shape[1] + cols - tile.left) * on_tile
        return HiddenPicks(error, weight * (count > 0), cell, factor * on_tile)
