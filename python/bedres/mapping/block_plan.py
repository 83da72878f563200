"""Which blocks each pass of a map must compute, and what a pass gives at the picks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.grid import Window
from bedres.mapping import mass_conservation
from bedres.picks import LocatedPicks
from bedres.region import Region
from bedres.runtime.block_cache import BlockCache, Layers
from bedres.tiling import blocks

# No method's kriging reads the networks' outputs further from its block.
_KRIGING_HALO = 80


class BlockPlan(NamedTuple):
    learned: list[Window]
    kriged: list[Window]
    finished: list[Window]


def plan_blocks(region: Region, size: int, cells: LocatedPicks, within: Window | None) -> BlockPlan:
    """Leave out blocks without ice, and those that cannot change the map `within` a window."""
    icy = [block for block in blocks(region.grid, size) if region.read("mask", block).any()]
    wanted = within or region.grid.window

    def meeting(halo: int) -> list[Window]:
        return [block for block in icy if not block.clip(wanted.grow(halo)).empty]

    read = set(meeting(mass_conservation.HALO + _KRIGING_HALO))
    learned = [block for block in icy if block in read or len(cells.inside(block.grow(1)))]
    return BlockPlan(learned, meeting(mass_conservation.HALO), meeting(0))


def at_picks(cache: BlockCache[Layers], cells: LocatedPicks) -> Layers:
    """Interpolate every layer at the picks. It is NaN at those that no block holds."""
    values = np.full((len(cache.layers._fields), len(cells)), np.nan, np.float32)
    for block in cache.blocks:
        if len(here := cells.inside(block)):
            window = block.grow(1)
            values[:, here] = cells.sample(np.stack(cache.read(window)), window, here)
    return cache.layers._make(values)
