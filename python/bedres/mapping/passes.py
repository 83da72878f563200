"""What the passes of every map share: their blocks, mass conservation, and an error off the ice."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bedres.constants import BLIND_SHARE, LAND
from bedres.grids.grid import Window
from bedres.grids.physics import MASS_FIELDS
from bedres.grids.tiling import blocks
from bedres.mapping.bed import Estimate, base_thickness
from bedres.mapping.mass_conservation import Continuity, MassScheme
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Region
from bedres.runtime.block_cache import BlockCache, Layers
from bedres.runtime.console import warn
from bedres.runtime.ranks import Ranks
from bedres.runtime.threads import Each, in_turn
from bedres.settings import Settings

# An uncharted fjord or shelf is seldom deeper than this, and the ocean beyond is no worse known.
_FJORD = 1000.0  # m
_LEAST_SIGMA = 1.0  # m


class BlockPlan(NamedTuple):
    trends: list[Window]
    kriged: list[Window]
    finished: list[Window]


def plan_blocks(
    region: Region,
    sizes: tuple[int, int],
    cells: LocatedPicks,
    halos: tuple[int, int],
    within: Window | None,
) -> BlockPlan:
    """Leave out blocks without ice, and those that cannot change the map `within` a window.

    The trends' blocks have the first of the `sizes`, and the others the second. Kriging reads the
    trends, and mass conservation the kriged map, over these two `halos` of cells.
    """
    icy = {size: region.with_ice(blocks(region.grid, size)) for size in set(sizes)}
    wanted = within or region.grid.window

    def meeting(size: int, halo: int) -> list[Window]:
        return [block for block in icy[size] if not block.clip(wanted.grow(halo)).empty]

    first, rest = sizes
    read = set(meeting(first, sum(halos)))
    trends = [block for block in icy[first] if block in read or len(cells.inside(block.grow(1)))]
    return BlockPlan(trends, meeting(rest, halos[1]), meeting(rest, 0))


def at_picks(cache: BlockCache[Layers], cells: LocatedPicks, each: Each = in_turn) -> Layers:
    """Interpolate every layer at the picks. It is NaN at those that no block holds."""

    def sample(block: Window) -> np.ndarray:
        window = block.grow(1)
        stencil = cells.stencil(window, cells.inside(block))
        return np.array([stencil(layer) for layer in cache.read(window)], np.float32)

    picked = [block for block in cache.blocks if len(cells.inside(block))]
    values = np.full((len(cache.layers._fields), len(cells)), np.nan, np.float32)
    for block, found in zip(picked, each(sample, picked, "Reading at the picks"), strict=True):
        values[:, cells.inside(block)] = found
    return cache.layers._make(values)


class Kriged(NamedTuple):
    """The change with kriging, its one-sigma error, and the variance that radar leaves free."""

    change: np.ndarray
    sigma: np.ndarray
    free_variance: np.ndarray


def conserves_mass(region: Region, settings: Settings) -> bool:
    return settings.predict.balance > 0 and set(MASS_FIELDS) <= set(region.fields)


def conserved(
    kriged: Kriged, region: Region, window: Window, settings: Settings, scheme: MassScheme
) -> np.ndarray:
    """Return the change after mass conservation, over the window that `kriged` covers."""
    fields, base = region.read_all((*MASS_FIELDS, "mask"), window), base_thickness(region, window)
    thickness = np.maximum(base + kriged.change, 0)
    continuity = Continuity(
        thickness,
        kriged.free_variance,
        fields,
        region.grid.spacing,
        settings.loss.velocity_factor,
        scheme,
    )
    return continuity.conserve(thickness, settings.predict.balance) - base


class Finished(NamedTuple):
    change: np.ndarray
    sigma: np.ndarray


class FinishedMap:
    """Making one conserves mass in the `blocks`, shared among the ranks and kept for --resume."""

    def __init__(
        self,
        kriged: BlockCache[Kriged],
        blocks: list[Window],
        region: Region,
        settings: Settings,
        ranks: Ranks,
        scheme: MassScheme,
    ) -> None:
        self.kriged, self.region, self.settings = kriged, region, settings
        self.scheme = scheme
        self._finished = BlockCache(kriged.folder, "finished", Finished, blocks)
        self._finished.fill(self._finish, ranks, "Mass conservation")

    def _finish(self, block: Window) -> Finished:
        conserves = conserves_mass(self.region, self.settings)
        wide = block.grow(self.scheme.halo if conserves else 0).clip(self.region.grid.window)
        kriged, inner = self.kriged.read(wide), block.within(wide)
        change = kriged.change
        if conserves:
            change = conserved(kriged, self.region, wide, self.settings, self.scheme)
        return Finished(change[inner], kriged.sigma[inner])

    def estimate(self, window: Window) -> Estimate:
        """Both layers are NaN off the ice."""
        change, sigma = self._finished.read(window)
        return Estimate(change, np.maximum(sigma, _LEAST_SIGMA))


def with_error_off_ice(
    sigma: np.ndarray, region: Region, window: Window, prior_rmse: float
) -> np.ndarray:
    """Off the mapped ice the bed is the prior, and its error is the one that the prior states.

    If it states none, the bed of bare land is as wrong as it is far from the surface. Under water,
    the error is that of a blind guess at the depth, or the prior's RMSE at the picks if more.
    """
    off_ice = ~np.isfinite(sigma)
    if not off_ice.any():
        return np.maximum(sigma, _LEAST_SIGMA)
    surface, prior, cover = (region.read(name, window) for name in ("surface", "prior", "cover"))
    depth = np.abs(np.where(np.isnan(surface), 0, surface) - prior)
    bare = (cover == LAND) & np.isfinite(surface)
    others = np.where(bare, depth, np.fmax(BLIND_SHARE * np.minimum(depth, _FJORD), prior_rmse))
    if "prior_error" in region.fields:
        stated = region.read("prior_error", window)
        others = np.where(np.isfinite(stated), stated, others)
    return np.fmax(np.where(off_ice, others, sigma), _LEAST_SIGMA)


def warn_if_unfamiliar(familiarity: Iterable[np.ndarray]) -> None:
    unfamiliar = ice = 0
    for block in familiarity:
        unfamiliar += int((block < 0.5).sum())
        ice += int(np.isfinite(block).sum())
    if unfamiliar > 0.1 * ice:
        warn(
            "On %.0f%% of the ice the inputs are unlike those at any training pick. There errbed "
            "is wide, and any correction to a prior fades.",
            100 * unfamiliar / ice,
        )
