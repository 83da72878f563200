"""Holds members to continuity and to a thickness that is never negative, and keeps their spread."""

from __future__ import annotations

import numpy as np
import scipy

from bedres.grids.grid import Window
from bedres.grids.physics import MASS_FIELDS
from bedres.kernels.filters import blur
from bedres.mapping import mass_conservation
from bedres.region.reader import Region

_STEPS = 4  # of mass conservation
_STRENGTH = 1.0  # of each step
# The steps shrink the error too. That is measured over the first of these Gaussians, and made good
# with the error's own mean over the second, which leaves its roughness alone.
_POOLED = (4, 12)  # sigma and radius, in cells
_SMOOTHED = (2, 5)  # sigma and radius, in cells
HALO = _STEPS * mass_conservation.STEP_REACH + _POOLED[1] + _SMOOTHED[1]
# Of the normal value that is cut off at zero: its mean over its sigma. At the first, four members
# in five have no ice and the spread is 2.7 times the mean. At the last, none is ever cut.
_RATIOS = np.linspace(-0.85, 6, 700)


class Balance:
    """Takes out of each error the flux divergence that it would add to a map of `thickness`.

    `pilots` are (member, row, col) errors over the window, the same whatever the seed.
    """

    def __init__(
        self,
        region: Region,
        window: Window,
        thickness: np.ndarray,
        sigma: np.ndarray,
        velocity_factor: float,
        pilots: np.ndarray,
    ) -> None:
        fields = region.read_all((*MASS_FIELDS, "mask"), window)
        # The map carries the sources. Their holes stay holes.
        fields |= {name: 0 * fields[name] for name in ("smb", "dhdt")}
        self._continuity = mass_conservation.Continuity(
            thickness,
            np.square(sigma),
            fields,
            region.grid.spacing,
            velocity_factor,
        )
        stepped = np.array([self._stepped(error) for error in pilots])
        smoothed = blur(stepped, *_SMOOTHED)

        def pooled(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return blur(np.mean(first * second, axis=0) / np.square(sigma), *_POOLED)

        lost = np.maximum(pooled(pilots, pilots) - pooled(stepped, stepped), 0)
        cross, power = pooled(stepped, smoothed), pooled(smoothed, smoothed)
        self._gain = (np.sqrt(cross**2 + lost * power) - cross) / (power + 1e-3)

    def _stepped(self, error: np.ndarray) -> np.ndarray:
        for _ in range(_STEPS):
            error = error + self._continuity.step(error, _STRENGTH)
        return error

    def apply(self, error: np.ndarray) -> np.ndarray:
        stepped = self._stepped(error)
        return stepped + self._gain * blur(stepped, *_SMOOTHED)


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
