"""Adds to the layers of a bed what its layout needs besides."""

from __future__ import annotations

import numpy as np

from bedres.grid import Window
from bedres.learning.model_folder import Model
from bedres.mapping.bed import BedMap
from bedres.mapping.holes import HoleFiller
from bedres.mapping.observations import observations
from bedres.picks import LocatedPicks
from bedres.region import Region


class LayoutLayers:
    def __init__(self, layout: str, method: BedMap, model: Model, region: Region) -> None:
        self._region, self._cells = region, None
        self._filler = None if layout == "bedmachine" else HoleFiller(method, region)
        if layout == "igm":
            self._cells = LocatedPicks.locate(region, model.usable(region)).per_cell()

    def complete(self, window: Window, layers: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self._filler is not None:
            layers = self._filler.fill(window, layers)
        if self._cells is not None:
            layers = layers | observations(self._region, self._cells, window)
        return layers
