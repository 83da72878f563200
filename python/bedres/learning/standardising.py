"""Reads a feature stack as a network's input, with the statistics that standardise it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Annotated, Any

import numpy as np
from pydantic import Field, InstanceOf

from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Grid, Window
from bedres.kernels import tables
from bedres.learning.features import Channels, Definition, FeatureStack, Inputs
from bedres.region.region import Region

_SHARE = "regime.{}"


@dataclass(frozen=True)
class Regime:
    """A kind of ice: its `share` of each place, and its own statistics of each channel."""

    share: SmoothField
    centre: tuple[float, ...] = field(repr=False)
    scale: tuple[float, ...] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Standardiser(Definition):
    """A model's features: their `names`, and the statistics that standardise each.

        standardised = (raw - centre) / scale

    `low` and `high` bound, for each standardised channel, what the training picks saw. `centre` and
    `scale` hold wherever none of the other `regimes` does, and the shares of those are the first
    channels. The `stack` is code, which the method hands over, and is not stored.
    """

    stack: Annotated[InstanceOf[FeatureStack], Field(exclude=True)]
    names: tuple[str, ...] = ()
    centre: tuple[float, ...] = field(default=(), repr=False)
    scale: tuple[float, ...] = field(default=(), repr=False)
    low: tuple[float, ...] = field(default=(), repr=False)
    high: tuple[float, ...] = field(default=(), repr=False)
    regimes: tuple[Regime, ...] = ()

    @classmethod
    def unfitted(cls, stack: FeatureStack, region: Region, **definition: Any) -> Standardiser:
        fields = tuple(stack.fields(region))
        return cls(stack=stack, fields=fields, extent=region.grid.bounds, **definition)

    @property
    def shared(self) -> int:
        """How many of the first channels every network reads."""
        return sum(not name.startswith(("prior.", "raw.")) for name in self.names)

    @property
    def for_cnn(self) -> list[int]:
        """The channels that the CNN reads: the shared ones, then the `direction`."""
        return [*range(self.shared), *map(self.names.index, self.direction)]

    @property
    def cnn_vectors(self) -> list[int]:
        """As `vectors`, among the channels `for_cnn`."""
        return [self.for_cnn.index(x) for x in self.vectors if x in self.for_cnn]

    @property
    def standardised(self) -> int:
        """How many of the first channels are standardised."""
        return sum(not name.startswith("raw.") for name in self.names)

    def lacking(self, region: Region) -> list[str]:
        """Return the fields that the stack cannot do without, and that the region lacks."""
        present = set(region.fields) - (set() if region.has_prior else {"prior"})
        present.update(self.stack.derived)
        if not region.has_prior:
            present.update(self.stack.for_prior)
        return [name for name in self.fields if name not in present]

    @property
    def vectors(self) -> list[int]:
        """The channel of each vector's x component. Its y component is the next."""
        return [index for index, name in enumerate(self.names) if name.endswith(".x")]

    def raw(self, region: Region, window: Window, needed: np.ndarray | None = None) -> Channels:
        """Yield the channels in physical units, over a window inside the grid.

        If only some of its cells are `needed`, the others may be wrong.
        """
        wide = window.grow(self.stack.halo(self.cells_a_length(region.grid))).clip(
            region.grid.window
        )
        grid, missing = region.grid.subgrid(wide), np.full(wide.shape, np.nan, np.float32)
        fields = {
            name: region.read(name, wide) if name in region.fields else missing
            for name in self.fields
        }
        wanted = window.counted_from(wide)
        for number, regime in enumerate(self.regimes):
            yield _SHARE.format(number), regime.share.over(region.grid, window)
        yield from self.stack.channels(Inputs(fields, grid, wanted, needed, self))

    def fitted(self, names: list[str], on_ice: np.ndarray) -> Standardiser:
        """Take statistics from a raw (channel, sample) table. The result has yet to be `ranged`."""
        result = replace(self, names=tuple(names))
        centre, scale = result._statistics(on_ice, np.ones(on_ice.shape[1]))
        return replace(result, centre=centre, scale=scale)

    def by_regime(
        self, others: list[SmoothField], on_ice: np.ndarray, grid: Grid, points: np.ndarray
    ) -> Standardiser:
        """Take each regime's statistics from a raw (channel, sample) table at some `points`.

        The `others` are the shares of all regimes but one. The result has yet to be `ranged`.
        """
        shares = np.array([share.at(grid, points) for share in others])
        count, samples = len(others), np.vstack([shares, on_ice])
        result = replace(self, names=(*map(_SHARE.format, range(count)), *self.names))
        # The shares tell the regimes apart, so they are measured alike in all.
        whole = result._statistics(samples, np.ones(samples.shape[1]))
        found = []
        for weight in (1 - shares.sum(axis=0), *shares):
            own = result._statistics(samples, np.maximum(weight, 0))
            found.append([a[:count] + b[count:] for a, b in zip(whole, own, strict=True)])
        (centre, scale), *rest = found
        regimes = tuple(Regime(one, *own) for one, own in zip(others, rest, strict=True))
        return replace(result, centre=centre, scale=scale, regimes=regimes)

    def _statistics(
        self, samples: np.ndarray, weight: np.ndarray
    ) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Return each channel's centre and scale. Holes do not count."""
        centre, scale = np.zeros((2, len(samples)))
        for index, values in enumerate(samples):
            known = np.isfinite(values)
            if weight[known].any():
                centre[index] = np.average(values[known], weights=weight[known])
                square = np.square(values[known] - centre[index], dtype=float)
                scale[index] = np.sqrt(np.average(square, weights=weight[known]))
        for x in self.vectors:
            # One scale and no offset, or the standardised pair would not turn as a vector.
            pair = slice(x, x + 2)
            scale[pair], centre[pair] = np.sqrt(np.mean(scale[pair] ** 2 + centre[pair] ** 2)), 0
        # A channel that is constant but for rounding must not be magnified.
        scale[scale <= 1e-5 * np.maximum(np.abs(centre), 1)] = 1
        centre[self.standardised :], scale[self.standardised :] = 0, 1
        return tuple(centre.tolist()), tuple(scale.tolist())

    def regime_shares(self, grid: Grid, points: np.ndarray) -> np.ndarray:
        """Return the (regime, point) shares, with those of the largest regime first."""
        others = [regime.share.at(grid, points) for regime in self.regimes]
        return np.array([1 - sum(others, np.zeros(len(points))), *others])

    def ranged(self, seen: np.ndarray) -> Standardiser:
        """Take `low` and `high` from a standardised (channel, sample) table."""
        low, high = np.percentile(seen, [0.5, 99.5], axis=1)
        return replace(self, low=tuple(low.tolist()), high=tuple(high.tolist()))

    def standardise(self, table: np.ndarray) -> np.ndarray:
        """Take a raw (channel, sample) table to what the networks read."""
        result = np.empty(table.shape, np.float32)
        shares = table[: len(self.regimes), None]
        for index, values in enumerate(table):
            self._standardise(index, values[None], shares, result[index, None])
        return result

    def _standardise(
        self, index: int, values: np.ndarray, shares: Iterable[np.ndarray], out: np.ndarray
    ) -> None:
        centres = [self.centre[index], *(regime.centre[index] for regime in self.regimes)]
        scales = [self.scale[index], *(regime.scale[index] for regime in self.regimes)]
        squash = self.stack.arcsinh and index < self.standardised
        tables.standardise(values, centres, scales, shares, out, squash=squash)

    def read(self, region: Region, window: Window) -> np.ndarray:
        """Return the (channel, row, col) input over any window, mirrored past the grid's edge."""
        rows, flip_rows = _mirror(window.top, window.bottom, region.grid.rows)
        cols, flip_cols = _mirror(window.left, window.right, region.grid.cols)
        # A window that overhangs far may mirror cells that lie outside it.
        real = Window(int(rows.min()), int(cols.min()), int(rows.max()) + 1, int(cols.max()) + 1)
        both = Window.around([real, window])
        stack = np.empty((len(self.names), *both.shape), np.float32)
        inside, wanted = stack[:, *real.within(both)], window.within(both)
        channels = (values for _, values in self.raw(region, real))
        shares = list(islice(channels, len(self.regimes)))
        for index, values in enumerate(chain(shares, channels)):
            self._standardise(index, values, shares, inside[index])
            _reflect(stack[index], 0, rows - both.top, wanted[0].start)
            _reflect(stack[index], 1, cols - both.left, wanted[1].start)
        stack = stack[:, *wanted]
        for x in self.vectors:
            stack[x][:, flip_cols] *= -1
            stack[x + 1][flip_rows] *= -1
        return stack

    def novelty(self, stack: np.ndarray) -> np.ndarray:
        """Return how far each cell's inputs x lie beyond what the picks saw.

            novelty = mean over channels of max(low - x, x - high, 0)^2

        The stack may hold just the first of the channels.
        """
        table, low, high = stack.reshape(len(stack), -1), self.low, self.high
        return tables.excess(table, low[: len(stack)], high[: len(stack)]).reshape(stack.shape[1:])


def _mirror(start: int, stop: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Fold indices back into the grid. Also return which of them are seen in a mirror.

    >>> _mirror(-2, 4, 3)[0].tolist()
    [1, 0, 0, 1, 2, 2]
    """
    phase = np.arange(start, stop) % (2 * size)
    flipped = phase >= size
    return np.where(flipped, 2 * size - 1 - phase, phase), flipped


def _reflect(plane: np.ndarray, axis: int, source: np.ndarray, first: int) -> None:
    """Along an axis, from line `first` on, copy in each line whose `source` is another."""
    other = np.flatnonzero(source != first + np.arange(len(source)))
    for run in np.split(other, np.flatnonzero(np.diff(other) > 1) + 1) if len(other) else ():
        lines = slice(first + run[0], first + run[-1] + 1)
        plane[(slice(None),) * axis + (lines,)] = plane.take(source[run], axis)
