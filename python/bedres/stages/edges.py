"""Limits the thickness on the user's grid: beside bare land, and where the ice would float."""

from __future__ import annotations

from math import ceil

import numpy as np

from bedres.constants import LAND
from bedres.geometry import distance_to
from bedres.grids.grid import Window
from bedres.grids.physics import smoothstep, soft_minimum
from bedres.kernels.kdtree import KDTree
from bedres.learning.features import magnitude
from bedres.mapping.bed import FLOTATION, thickest_grounded
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks, Region
from bedres.runtime.threads import Each, in_turn

_STEEPEST = 1.2  # m of thickness a metre, from bare land: 50 degrees
_WIDEST_RAMP = 1500.0  # m
_BARE = 20.0  # m: land that a prior has further below the surface is ice outside the outline
_WIDEST_HALO = 512  # cells
# Between these distances from a pick, in thicknesses, each limit comes to hold in full.
_RAMP_FROM_RADAR = 2.0, 6.0
_GROUNDED_FROM_RADAR = 0.5, 1.5
EDGES_REACH = _RAMP_FROM_RADAR[1] * 5000.0  # m from a pick, in the thickest ice
GROUNDED_BY = 0.998  # of the thickness at which ice floats


class Edges:
    """No limit overrules the `picks`. `afloat` are their cells that say that the ice floats."""

    def __init__(self, region: Region, picks: Picks, each: Each = in_turn) -> None:
        self.region = region
        cells = LocatedPicks.locate(region, picks[~picks.second_hand], each).per_cell()
        self.afloat = cells[
            cells.thickness > thickest_grounded(region, cells.bed + cells.thickness)
        ]
        self._picks, self._afloat = KDTree(cells.points), KDTree(self.afloat.points)

    def limited(
        self, thickness: np.ndarray, prior_weight: np.ndarray, window: Window
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the thickness, and the error that limiting it adds. A prior keeps its own margins,
        as far as it has weight.
        """
        ramped = thickness + (1 - prior_weight) * (self._ramped(thickness, window) - thickness)
        surface = self.region.read("surface", window)
        thickest = GROUNDED_BY * thickest_grounded(self.region, surface)
        grounded = self._towards(
            np.minimum(ramped, thickest), ramped, self._afloat, _GROUNDED_FROM_RADAR, window
        )
        # Up to here, denser ice than PISM's would still rest on its bed.
        doubtful = np.minimum(ramped, FLOTATION * surface) - grounded
        return grounded, magnitude(thickness - ramped, np.maximum(doubtful, 0))

    def _ramped(self, thickness: np.ndarray, window: Window) -> np.ndarray:
        """Where an outline cuts through thick ice, the bed would end in a cliff, since it is the
        surface beyond. So h is held under 1.2 d / (1 - d / 1.5 km), at a distance d from bare land.
        """
        grid = self.region.grid
        halo = min(ceil(_WIDEST_RAMP / grid.spacing), _WIDEST_HALO)
        wide = window.grow(halo + 1).clip(grid.window)
        cover, surface, bed = self.region.read_all(("cover", "surface", "prior"), wide).values()
        cells = distance_to((cover == LAND) & (surface - bed < _BARE))[window.within(wide)]
        near = (cells < halo) & (thickness > 0)
        limit = _STEEPEST * grid.spacing * cells[near] / (1 - cells[near] / halo)
        ramp = thickness.copy()
        ramp[near] = soft_minimum(thickness[near], limit)
        return self._towards(ramp, thickness, self._picks, _RAMP_FROM_RADAR, window)

    def _towards(
        self,
        limited: np.ndarray,
        thickness: np.ndarray,
        picks: KDTree,
        span: tuple[float, float],
        window: Window,
    ) -> np.ndarray:
        """Return the `limited` thickness, but the thickness itself close to some `picks`."""
        changed = limited < thickness
        if len(picks) and changed.any():
            cells = picks.query(np.argwhere(changed) + np.array(window[:2], float), 1)[0][:, 0]
            metres = self.region.grid.spacing * np.maximum(cells - 1, 0)
            kept = 1 - smoothstep(metres / thickness[changed], *span)
            limited[changed] += kept * (thickness - limited)[changed]
        return limited
