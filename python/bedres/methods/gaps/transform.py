"""The scale on which thickness is modelled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from torch import Tensor

from bedres.geostats.smooth_field import SmoothField

Values = TypeVar("Values", np.ndarray, Tensor)

OFFSET = 0.1  # mean thicknesses


@dataclass(frozen=True)
class SqrtTransform:
    """The square-root (Box-Cox) transform of a thickness h in metres: the "root scale".

        z = (sqrt(h / H + 0.1) - sqrt(0.1)) / unit

    H is the `mean` thickness of the picks in the province around a place, so that one model serves
    thin ice and thick. `unit` makes the spread of z 1 at the picks. `log_slope` is the mean there,
    and `prior_unit` the size, on this scale, of the prior's residual.
    """

    mean: SmoothField
    unit: float
    log_slope: float = 0.0
    prior_unit: float = 1.0

    @property
    def zero(self) -> float:
        return OFFSET**0.5 / self.unit

    def root(self, thickness: Values, mean: Values) -> Values:
        return (thickness / mean + OFFSET) ** 0.5 / self.unit - self.zero

    def thickness(self, root: np.ndarray, mean: np.ndarray) -> np.ndarray:
        root = np.maximum(root, 0)
        return mean * self.unit**2 * root * (root + 2 * self.zero)

    def metres_per_unit(self, root: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return dh/dz = 2 H unit^2 (z + z0), in metres, with z0 = sqrt(0.1) / unit."""
        return 2 * mean * self.unit**2 * (np.maximum(root, 0) + self.zero)
