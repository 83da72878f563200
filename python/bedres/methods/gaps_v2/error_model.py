"""What all members share: the map, its error, and the size and grain of the bed's roughness."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bedres.grids.grid import Window
from bedres.grids.tiling import map_origin, square_numbers
from bedres.kernels.filters import blur
from bedres.mapping.bed import base_thickness
from bedres.mapping.passes import at_picks
from bedres.methods.gaps_v2.calibration import SQUARE
from bedres.methods.gaps_v2.predict import GapMap
from bedres.methods.gaps_v2.trend_models import SURFACE
from bedres.runtime.block_cache import BlockCache
from bedres.runtime.ranks import Ranks
from bedres.simulation.fields import MOST_STRETCH, Places, Survey, frames_of
from bedres.simulation.roughness import roughness_factor

_GRAIN_SIGMA = 4  # cells, over which the direction of flow is averaged
_GRAIN_RADIUS = 12  # cells
# In cells. A longer structure would use up `errbed` before it made a rough district rough enough.
_LONGEST_SHORT = 4.0


class Shared(NamedTuple):
    """The map's `thickness` and `sigma`; the metres in one unit of the surface model's residual;
    and the grain of the flow, as `frames_of` takes it. All are NaN off the ice.
    """

    thickness: np.ndarray
    sigma: np.ndarray
    scale: np.ndarray
    grain_cos: np.ndarray
    grain_sin: np.ndarray


class ErrorModel:
    """Errors are taken to be correlated as the surface model's are: a prior that has seen the
    picks leaves nothing at them that tells of the gaps.
    """

    def __init__(self, gap_map: GapMap, folder: Path, ranks: Ranks) -> None:
        self.gap_map, self.region = gap_map, gap_map.region
        self.settings, kriging, grid = gap_map.model.settings, gap_map.kriging, gap_map.region.grid
        self.shared = BlockCache(folder, "shared", Shared, gap_map.trends.blocks)
        self.shared.fill(self._share, ranks, "Roughness")

        picked = at_picks(self.shared, kriging.cells)
        residuals = kriging.all_residuals[SURFACE]
        stretch = float(np.clip(residuals.covariance.stretch, 1 / MOST_STRETCH, MOST_STRETCH))
        short, long = residuals.covariance.lengths
        lengths = min(short, _LONGEST_SHORT), long
        self.origin, self.stretch = map_origin(grid), stretch
        self.survey = Survey(
            covariance=replace(residuals.covariance, lengths=lengths, stretch=stretch),
            places=self.places(kriging.points, picked),
            noise=residuals.noise,
            tree=kriging.tree,
            origin=self.origin,
            neighbours=kriging.neighbours,
        )
        self.squares = len(np.unique(square_numbers(grid, kriging.points, SQUARE)))
        self.calibration = gap_map.models.calibration
        assumed = self.calibration.trend_models[SURFACE].variance_factor.usual
        self.roughness = roughness_factor(
            grid, self.survey, residuals.values, picked.scale, assumed
        )

    def places(self, points: np.ndarray, shared: Shared) -> Places:
        grain = np.column_stack([shared.grain_cos, shared.grain_sin]).astype(float)
        return Places(points + self.origin, frames_of(grain, self.stretch))

    def _share(self, block: Window) -> Shared:
        wide = block.grow(_GRAIN_RADIUS)
        trends, inner = self.gap_map.trends.read(wide), block.within(wide)
        south, east = trends.south, trends.east
        doubled = [south * south - east * east, 2 * south * east, np.isfinite(south)]
        cos, sin, weight = blur(doubled, _GRAIN_SIGMA, _GRAIN_RADIUS)[:, *inner]
        weight[np.isnan(south[inner])] = np.nan
        change, sigma = self.gap_map.estimate(block)
        assert sigma is not None
        thickness = np.maximum(base_thickness(self.region, block) + change, 0)
        root_scale = self.gap_map.models.calibration.scale
        scale = trends.surface_scale[inner] * root_scale.metres_per_unit(root_scale.root(thickness))
        sigma = np.where(np.isnan(thickness), np.nan, sigma)
        return Shared(thickness, sigma, scale, cos / weight, sin / weight)
