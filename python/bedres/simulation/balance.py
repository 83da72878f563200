"""Takes out of each member's error the flux divergence that it would add to the map."""

from __future__ import annotations

import numpy as np

from bedres.grids.grid import Window
from bedres.grids.physics import MASS_FIELDS
from bedres.kernels.filters import blur
from bedres.mapping import mass_conservation
from bedres.region.region import Region

_STEPS = 4  # of mass conservation
_STRENGTH = 1.0  # of each step
# The steps shrink the error too. That is measured over the first of these Gaussians, and made good
# with the error's own mean over the second, which leaves its roughness alone.
_POOLED = (4, 12)  # sigma and radius, in cells
_SMOOTHED = (2, 5)  # sigma and radius, in cells
# Members that no ensemble is large enough to hold.
PILOTS = range(2**40, 2**40 + 16)
HALO = _STEPS * mass_conservation.MassScheme().step_reach + _POOLED[1] + _SMOOTHED[1]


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
        self._continuity = mass_conservation.MassSteps(
            thickness,
            np.square(sigma),
            fields,
            region.grid.spacing,
            velocity_factor,
            mass_conservation.MassScheme(),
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
