"""The optional fields on which the mask does not depend."""

from __future__ import annotations

import numpy as np

from bedres.grid import Grid, Window
from bedres.sources.fields import Field
from bedres.sources.notes import Notes
from bedres.sources.quantities import QUANTITIES
from bedres.sources.sections import GridSection
from bedres.sources.velocity import Velocity


class OptionalFields:
    def __init__(self, sections: dict[str, GridSection], grid: Grid, notes: Notes) -> None:
        self._velocity = None
        if "vx" in sections:
            self._velocity = Velocity(sections["vx"], sections["vy"], grid, notes)
        self._scalars = {
            name: Field(section.tiles, QUANTITIES[name], section.spec.units, grid, notes)
            for name, section in sections.items()
            if name in ("prior_error", "smb", "dhdt")
        }
        self.fields = (self._velocity.fields if self._velocity else {}) | self._scalars

    def read(self, window: Window, near_ice: np.ndarray) -> dict[str, np.ndarray]:
        """Read the prior's error and whatever needs no resampling; the rest only near ice."""
        everywhere = {n for n, f in self.fields.items() if f.copies or n == "prior_error"}
        wanted = self.fields.keys() if near_ice.any() else everywhere
        values = self._velocity.read(window) if self._velocity and {"vx", "vy"} & wanted else {}
        values |= {name: f.read(window) for name, f in self._scalars.items() if name in wanted}
        return {
            name: array if name in everywhere else np.where(near_ice, array, np.nan)
            for name, array in values.items()
        }
