"""The roughness of a bed that no radar has seen, taken from the bare land around the ice.

That land is a bed of the same rock. Relief of radius R is given the variance A^2 R^1.6, as terrain
has it, from the finest up. A is set by the land's Laplacian, and the widest radius gets only as
much as `errbed` leaves it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from bedres.constants import LAND
from bedres.geometry import distance_to, erode
from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import Window
from bedres.region.region import Region
from bedres.runtime.threads import Each
from bedres.simulation.fields import Places, RandomField

_HURST = 0.8
_FINE_RADII = 2.0 * 2.0 ** np.arange(3)  # cells
_WIDE_RADII = np.array([16.0])  # cells
_BESIDE = 16  # cells from the ice
_NODE_CELLS = 64  # between the nodes of the roughness
_PSEUDO_COUNT = 300.0  # cells of land that outweigh the value for the whole region
_USUAL = 0.1  # the Laplacian over the spacing, where there is no land to go by
# Of the land's Laplacian. The map has about as much of its own, which it takes from the surface.
_ADDED = 0.55
_SIGMA_PER_MEAN = 1.25  # of a normal distribution: sigma over the mean absolute value
_BLOCK = 1024  # cells a side
_MOST_SAMPLED = 10_000  # cells of a block


def _laplacian(heights: np.ndarray) -> np.ndarray:
    """Return the four neighbours less four times the cell, but not at the edge."""
    around = heights[2:, 1:-1] + heights[:-2, 1:-1] + heights[1:-1, 2:] + heights[1:-1, :-2]
    return around - 4 * heights[1:-1, 1:-1]


def _unit_field(radii: np.ndarray, merged: int = 1) -> RandomField:
    variances = radii ** (2 * _HURST)
    return RandomField.of(radii / merged, variances / variances.sum())


@cache
def _fine_laplacian() -> float:
    """Return the RMS Laplacian of the fine field, whose variance is 1."""
    places = Places.unstretched(np.argwhere(np.ones((48, 48))).astype(float))
    fields = _unit_field(_FINE_RADII).at(places, np.arange(16, dtype=np.uint32))
    return float(_laplacian(fields.reshape(48, 48, -1)).std())


@dataclass(frozen=True)
class LandRelief:
    """The land's mean absolute `laplacian` on the user's grid, in metres. The `fine` field is drawn
    on that grid, and the `wide` one on the working grid. Both have a variance of 1.
    """

    laplacian: SmoothField
    fine: RandomField
    wide: RandomField

    @classmethod
    def of(cls, region: Region, merged: int, each: Each) -> LandRelief:
        grid = region.grid

        def sampled(block: Window) -> np.ndarray:
            """Return rows of: row, column, Laplacian, and the cells that it stands for."""
            wide = block.grow(_BESIDE).clip(grid.window)
            cover, surface, mask = region.read_all(("cover", "surface", "mask"), wide).values()
            size = np.abs(np.pad(_laplacian(surface), 1, constant_values=np.nan))
            land = erode(cover == LAND, 2) & (distance_to(mask > 0) < _BESIDE) & np.isfinite(size)
            cells = np.argwhere(land[block.within(wide)])
            step = 1 + len(cells) // _MOST_SAMPLED
            cells = cells[::step]
            values = size[block.within(wide)][*cells.T]
            return np.column_stack([cells + block[:2], values, np.full(len(cells), step)])

        blocks = region.with_ice(grid.window.blocks(_BLOCK))
        rows = np.vstack(each(sampled, blocks, "Roughness of the land"))
        laplacian = SmoothField(_USUAL * grid.spacing)
        if (weight := rows[:, 3]).sum() > _PSEUDO_COUNT / 10:
            laplacian = SmoothField.pooled(
                grid,
                rows[:, :2],
                weight * rows[:, 2],
                weight,
                side=_NODE_CELLS,
                usual=max(float(np.average(rows[:, 2], weights=weight)), 1e-3),
                pseudo_count=_PSEUDO_COUNT,
            )
        return cls(laplacian, _unit_field(_FINE_RADII), _unit_field(_WIDE_RADII, merged))

    def shares(self, laplacian: np.ndarray, sigma: np.ndarray, most: float) -> np.ndarray:
        """Return the shares of sigma^2 that the fine and the wide field take, `most` in all."""
        fine = np.square(_ADDED * _SIGMA_PER_MEAN * laplacian / _fine_laplacian() / sigma)
        wider = np.sum(_WIDE_RADII ** (2 * _HURST)) / np.sum(_FINE_RADII ** (2 * _HURST))
        return np.diff(np.minimum([0 * fine, fine, fine * (1 + wider)], most), axis=0)
