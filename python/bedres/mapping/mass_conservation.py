"""Moves a thickness towards continuity, most where it is least certain.

Fitting radar, and kriging above all, adds flux divergence that an ice-flow model would have to
shed. A few damped steps on the smoothed mass residual take it out again. Their number is fixed and
each is local, so the result does not depend on the block.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np

from bedres.geometry import distance_to
from bedres.grids.physics import MASS_RADIUS, MASS_SIGMA, gradient, mass_residual, smoothstep
from bedres.kernels.filters import blur, edge_gradient

_STEPS = 4
_FADE = 2.8  # smoothing lengths from a hole in the fields

# The largest gain, per smoothing length, of a derivative followed by the smoothing.
_GAIN = 0.85
_IMPLAUSIBLE = 2.7  # sigmas: a residual that counts half
_SOURCE_ERROR = 1.0  # m/yr, of SMB less dh/dt
_VELOCITY_ERROR = 3.0  # m/yr


@dataclass(frozen=True)
class MassScheme:
    """The residual is smoothed by a Gaussian of `sigma` cells. `MassSteps` explains `robust`."""

    robust: bool = False
    sigma: float = MASS_SIGMA

    @property
    def radius(self) -> int:
        return round(self.sigma * MASS_RADIUS / MASS_SIGMA)

    @property
    def step_reach(self) -> int:
        return 2 * self.radius + 2

    @property
    def halo(self) -> int:
        return _STEPS * self.step_reach + ceil(_FADE * self.sigma)

    def blur(self, field: np.ndarray) -> np.ndarray:
        return blur(field, self.sigma, self.radius)


class MassSteps:
    """Takes steps of h -= strength C A'R / (A C A' + E).

    R is the mass residual, A its derivative with respect to h, C the `variance` of h, and E what
    the other fields' errors add to R. The denominator is a local bound, not a matrix.

    If the scheme is `robust`, R counts ever less towards the edge of the grid and of a hole in the
    fields, which would otherwise leave a straight line in the bed. It also counts less where it is
    far larger than C can explain: there the fields are wrong, as at a seam in a velocity mosaic.
    And the outer cells of the grid move too.
    """

    def __init__(
        self,
        thickness: np.ndarray,
        variance: np.ndarray,
        fields: Mapping[str, np.ndarray],
        spacing: float,
        factor: float,
        scheme: MassScheme,
    ) -> None:
        self.fields, self.spacing, self.factor, self.scheme = fields, spacing, factor, scheme
        ice = fields["mask"] > 0
        vx, vy = (
            np.nan_to_num(fields[name] * np.float32(factor / spacing)) for name in ("vx", "vy")
        )
        variance = np.where(ice, variance, np.float32(0))
        noise = (np.where(ice, thickness, 0) * np.float32(_VELOCITY_ERROR / spacing)) ** 2
        gain = _GAIN / scheme.sigma
        self._bound = gain**2 * scheme.blur(variance * (vx**2 + vy**2) + noise) + _SOURCE_ERROR**2
        self._east, self._north = variance * vx, variance * vy
        if scheme.robust:
            holes = ice & np.isnan(fields["vx"] + fields["vy"] + fields["smb"] + fields["dhdt"])
            distance = distance_to(np.pad(holes, 1, constant_values=True))[1:-1, 1:-1]
            self._bound /= smoothstep(distance, 0, _FADE * scheme.sigma) + 1e-6

    def step(self, thickness: np.ndarray, strength: float) -> np.ndarray:
        """Return what one step adds to the thickness."""
        smoothing = self.scheme.sigma, self.scheme.radius
        residual = mass_residual(thickness, self.fields, self.spacing, self.factor, smoothing)
        pull = residual / self._bound
        if self.scheme.robust:
            pull /= 1 + np.square(pull * residual / _IMPLAUSIBLE**2)
        differences = edge_gradient if self.scheme.robust else gradient
        east, north = differences(self.scheme.blur(pull))
        change = strength * (self._east * east + self._north * north)
        change[np.isnan(change)] = 0
        return change

    def conserve(self, thickness: np.ndarray, strength: float) -> np.ndarray:
        for _ in range(_STEPS):
            thickness = np.maximum(thickness + self.step(thickness, strength), 0)
        return thickness
