"""Runs the stages of a map over blocks and ranks, for `predict`, `simulate` and validation alike.

A stage is a function that takes a block of the grid and returns some layers over it. It may read
the layers of an earlier stage over a halo of cells around the block. The halo is wide enough that
no result depends on how the grid was cut, or on which part of it is mapped.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bedres.grids.grid import Window
from bedres.grids.tiling import blocks
from bedres.region.picks import LocatedPicks
from bedres.region.region import Region
from bedres.runtime.block_cache import BlockCache, Layers
from bedres.runtime.ranks import Ranks
from bedres.runtime.threads import Each, in_turn
from bedres.runtime.workers import side_by_side


@dataclass(frozen=True)
class Executor:
    """Keeps each finished block in a `folder`, from which a stopped run goes on.

    The `ranks` share the work. Without any, the calling thread does it all, and says nothing.
    """

    folder: Path
    ranks: Ranks | None

    @property
    def each(self) -> Each:
        return self.ranks.each if self.ranks else in_turn

    def run(
        self,
        name: str,
        layers: type[Layers],
        stage: Callable[[Window], Layers],
        blocks: list[Window],
    ) -> BlockCache[Layers]:
        """Run a stage over the blocks, and return its `layers`, to be read over any window."""
        cache = BlockCache(self.folder, name, layers, blocks)
        if self.ranks:
            cache.fill(stage, self.ranks, name.capitalize())
        else:
            in_turn(lambda block: cache.save(block, stage(block)), blocks, name)
        return cache

    def at_picks(self, cache: BlockCache[Layers], cells: LocatedPicks) -> Layers:
        """Interpolate every layer at the picks. It is NaN at those that no block holds."""

        def sample(block: Window) -> np.ndarray:
            window = block.grow(1)
            stencil = cells.stencil(window, held[block])
            return np.array([stencil(layer) for layer in cache.read(window)], np.float32)

        def store(job: tuple[Window, np.ndarray]) -> None:
            values[:, held[job[0]]] = job[1]

        held = {block: cells.inside(block) for block in cache.blocks}
        picked = [block for block, here in held.items() if len(here)]
        values = np.full((len(cache.layers._fields), len(cells)), np.nan, np.float32)
        found = self.each(sample, picked, "Reading at the picks")
        side_by_side(store, list(zip(picked, found, strict=True)))
        return cache.layers._make(values)


def blocks_to_map(
    region: Region,
    size: int,
    wanted: Sequence[Window] | None,
    halo: int = 0,
    picks: LocatedPicks | None = None,
) -> list[Window]:
    """Return the blocks with ice, of at most `size` cells a side, that a stage must run over.

    If only some windows are `wanted`, each block is cut down to what lies within a `halo` of them.
    But one that holds any of the `picks` stays whole.
    """
    found = []
    for block in blocks(region.grid, size):
        if wanted is None or (picks is not None and len(picks.inside(block.grow(1)))):
            found.append(block)
            continue
        parts = [window.grow(halo).clip(block) for window in wanted]
        if parts := [part for part in parts if not part.empty]:
            found.append(Window.around(parts))
    return region.with_ice(found)
