"""Takes out of each member's error the flux divergence that it would add to the map."""

from __future__ import annotations

import numpy as np

from bedres.geometry import blur
from bedres.grid import Window
from bedres.mapping import mass_conservation
from bedres.physics import MASS_FIELDS
from bedres.simulation.ground import Ground, Shared

_STEPS, _STRENGTH = 4, 1.0
# The steps shrink the error too. That is measured over the first of these Gaussians, and made good
# with the error's own mean over the second, which leaves its roughness alone.
_POOLED, _SMOOTHED = (4, 12), (2, 5)
HALO = _STEPS * mass_conservation.STEP_REACH + _POOLED[1] + _SMOOTHED[1]


class Balance:
    """`pilots` are (member, row, col) errors over the window, the same whatever the seed."""

    def __init__(self, ground: Ground, window: Window, shared: Shared, pilots: np.ndarray) -> None:
        fields = ground.region.read_all((*MASS_FIELDS, "mask"), window)
        # The map carries the sources. Their holes stay holes.
        fields |= {name: 0 * fields[name] for name in ("smb", "dhdt")}
        self._continuity = mass_conservation.Continuity(
            shared.thickness,
            np.square(shared.sigma),
            fields,
            ground.region.grid.spacing,
            ground.settings.loss.velocity_factor,
        )
        stepped = np.array([self._stepped(error) for error in pilots])
        smoothed = blur(stepped, *_SMOOTHED)

        def pooled(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return blur(np.mean(first * second, axis=0) / np.square(shared.sigma), *_POOLED)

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
