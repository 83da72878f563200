"""Draws members of the ensemble over one block.

A member is the map plus three errors, whose variances add up to the square of `errbed`:

- the error of kriging, sized to make the bed as rough as the radar nearby;
- a wide error, half of it the same all over the region, which grows where validation cannot speak;
- a smooth error about as wide as a gap, which takes the rest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bedres.grid import Window
from bedres.mapping.finishing import conserves_mass
from bedres.simulation import balance
from bedres.simulation.fields import Conditioned, Field, Places, member_keys
from bedres.simulation.ground import Ground, Shared
from bedres.simulation.nonnegative import before_clipping

# Radii in cells, and their shares of the variance.
_SMOOTH = np.array([10.0, 25.0]), np.array([0.6, 0.4])
_WIDE = Field.of(np.array([70.0, 250.0, 1e7]), np.array([0.3, 0.2, 0.5]))
# The wide error's share of the variance in a gap: always; with one square of picks to find a bias
# by; and on ice that validation could not test.
_WIDE_ALWAYS, _WIDE_ONE_SQUARE, _WIDE_UNTESTED = 0.02, 1.0, 0.5
_MOST_WIDE = 0.6
# A gap begins about so many cells from a pick.
_GAP_CELLS = 4.0
# Members that no ensemble is large enough to hold.
_PILOTS = range(2**40, 2**40 + 16)


class BlockMembers:
    def __init__(self, ground: Ground, block: Window) -> None:
        conserves = conserves_mass(ground.region, ground.settings)
        window = block.grow(balance.HALO if conserves else 0).clip(ground.region.grid.window)
        shared, self.inner = ground.shared.read(window), block.within(window)
        self.ice = np.isfinite(shared.thickness)
        on_ice = Shared(*(layer[self.ice] for layer in shared))
        self.places = ground.places(np.argwhere(self.ice) + np.array(window[:2], float), on_ice)
        self.kriging = Conditioned(ground.survey, self.places)
        self.smooth = Field.of(*_SMOOTH, ground.stretch)

        distance, variance = self.kriging.distance, self.kriging.variance
        wide = _WIDE_ALWAYS + _WIDE_ONE_SQUARE / max(ground.squares, 1)
        wide = np.minimum(wide + _WIDE_UNTESTED * ground.calibration.untested(distance), _MOST_WIDE)
        wide *= -np.expm1(-distance / _GAP_CELLS)
        factor = ground.roughness.over(ground.region.grid, window)[self.ice]
        rough = np.minimum(factor * variance * np.square(on_ice.scale / on_ice.sigma), 1 - wide)
        centre, sigma = before_clipping(shared.thickness, shared.sigma)
        shares = [rough / variance, np.maximum(1 - wide - rough, 0), wide]
        self.sizes = (sigma[self.ice] * np.sqrt(shares)).astype(np.float32)[..., None]
        self.centre, self.balance = centre[self.inner].astype(np.float32), None
        if conserves:
            self.balance = balance.Balance(ground, window, shared, self._errors(0, _PILOTS))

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
