"""Draws members of the ensemble over one block.

A member is the map plus three errors, whose variances add up to the square of `errbed`:

- the error of kriging, sized to make the bed as rough as the radar nearby;
- a wide error, half of it the same all over the region, which grows where validation cannot speak;
- a smooth error about as wide as a gap, which takes the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import scipy

from bedres.grids.grid import Window
from bedres.mapping.passes import conserves_mass
from bedres.methods.gaps_v2.error_model import ErrorModel, Shared
from bedres.methods.gaps_v2.predict import GapMap
from bedres.methods.gaps_v2.rules.errbed import untested
from bedres.runtime.ranks import Ranks
from bedres.simulation import balance
from bedres.simulation.fields import Conditioned, Places, RandomField, member_keys
from bedres.simulation.store import MemberSource

# Radii in cells, and their shares of the variance.
_SMOOTH = np.array([10.0, 25.0]), np.array([0.6, 0.4])
_WIDE = RandomField.of(np.array([70.0, 250.0, 1e7]), np.array([0.3, 0.2, 0.5]))
_WIDE_ALWAYS = 0.02  # the wide error's share of the variance in a gap
_WIDE_ONE_SQUARE = 1.0  # added to it with one square of picks to find a bias by
_WIDE_UNTESTED = 0.5  # added on ice that validation could not test
_MOST_WIDE = 0.6  # share of the variance
# A gap begins about so many cells from a pick.
_GAP_CELLS = 4.0
# Of the normal value that is cut off at zero: its mean over its sigma. At the first, four members
# in five have no ice and the spread is 2.7 times the mean. At the last, none is ever cut.
_RATIOS = np.linspace(-0.85, 6, 700)


def member_source(gap_map: GapMap, folder: Path, ranks: Ranks) -> MemberSource:
    return partial(BlockMembers, ErrorModel(gap_map, folder, ranks))


class BlockMembers:
    def __init__(self, error_model: ErrorModel, block: Window) -> None:
        conserves = conserves_mass(error_model.region, error_model.settings)
        window = block.grow(balance.HALO if conserves else 0).clip(error_model.region.grid.window)
        shared, self.inner = error_model.shared.read(window), block.within(window)
        self.ice = np.isfinite(shared.thickness)
        on_ice = Shared(*(layer[self.ice] for layer in shared))
        self.places = error_model.places(
            np.argwhere(self.ice) + np.array(window[:2], float), on_ice
        )
        self.kriging = Conditioned(error_model.survey, self.places)
        self.smooth = RandomField.of(*_SMOOTH, error_model.stretch)

        distance, variance = self.kriging.distance, self.kriging.variance
        wide = _WIDE_ALWAYS + _WIDE_ONE_SQUARE / max(error_model.squares, 1)
        wide = np.minimum(
            wide + _WIDE_UNTESTED * untested(error_model.calibration, distance), _MOST_WIDE
        )
        wide *= -np.expm1(-distance / _GAP_CELLS)
        factor = error_model.roughness.over(error_model.region.grid, window)[self.ice]
        rough = np.minimum(factor * variance * np.square(on_ice.scale / on_ice.sigma), 1 - wide)
        centre, sigma = before_clipping(shared.thickness, shared.sigma)
        shares = [rough / variance, np.maximum(1 - wide - rough, 0), wide]
        self.sizes = (sigma[self.ice] * np.sqrt(shares)).astype(np.float32)[..., None]
        self.centre, self.balance = centre[self.inner].astype(np.float32), None
        if conserves:
            factor, pilots = (
                error_model.settings.loss.velocity_factor,
                self._errors(0, balance.PILOTS),
            )
            self.balance = balance.Balance(
                error_model.region, window, shared.thickness, shared.sigma, factor, pilots
            )

    def _errors(self, seed: int, members: Sequence[int]) -> np.ndarray:
        unstretched = Places.unstretched(self.places.points)
        error = self.sizes[0] * self.kriging.draw(member_keys(seed, 0, members))
        error += self.sizes[1] * self.smooth.at(self.places, member_keys(seed, 1, members))
        error += self.sizes[2] * _WIDE.at(unstretched, member_keys(seed, 2, members))
        grids = np.zeros((len(members), *self.ice.shape), np.float32)
        grids[:, self.ice] = error.T
        return grids

    def draw(self, seed: int, members: Sequence[int]) -> np.ndarray:
        """Return the (member, row, col) thickness, which is NaN off the ice."""
        errors = self._errors(seed, members)
        if self.balance is not None:
            for error in errors:
                error[:] = self.balance.apply(error)
        return np.maximum(self.centre + errors[:, *self.inner], 0)


def before_clipping(mean: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and sigma of a normal value whose positive part has this mean and spread.

    With r = its mean / sigma, the rectified normal distribution has

        E[h] = sigma (r Phi(r) + phi(r)),      E[h^2] = sigma^2 ((r^2 + 1) Phi(r) + r phi(r))

    Where the ice is so thin that no reasonable value has, the mean is kept and the spread is less.

    >>> np.round(before_clipping(np.array([90.0, 9]), np.array([9.0, 9])), 1).tolist()
    [[90.0, 7.1], [9.0, 11.6]]
    """
    share, density = scipy.special.ndtr(_RATIOS), np.exp(-0.5 * _RATIOS**2) / np.sqrt(2 * np.pi)
    first = _RATIOS * share + density
    deviation = np.sqrt(_RATIOS * first + share - first**2)
    wanted = mean / spread
    ratio = np.interp(wanted, first / deviation, _RATIOS)
    sigma = mean / np.interp(ratio, _RATIOS, first)
    never_cut = ratio >= _RATIOS[-1]
    return np.where(never_cut, mean, ratio * sigma), np.where(never_cut, spread, sigma)
