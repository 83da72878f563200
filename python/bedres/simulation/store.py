"""The members' thickness on disk, by block and batch, so that ranks share them and runs resume."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from bedres.grid import Window
from bedres.mapping.bed import Estimate, base_thickness
from bedres.runtime.block_cache import await_files, load_block, missing_files, save_block
from bedres.runtime.console import progress
from bedres.runtime.ranks import Ranks
from bedres.simulation.ground import Ground
from bedres.simulation.members import BlockMembers

_BLOCK, _BATCH = 640, 32


class MemberStore:
    def __init__(self, ground: Ground, folder: Path, count: int, seed: int) -> None:
        self.ground, self.folder, self.count, self.seed = ground, folder, count, seed
        region = ground.region
        side = min(_BLOCK, ground.settings.predict.block)
        self._blocks = [
            one for one in region.grid.window.blocks(side) if region.read("mask", one).any()
        ]

    def _path(self, block: Window, member: int) -> Path:
        return self.folder / f"members-{block.top}-{block.left}-{member // _BATCH}.npy"

    def fill(self, ranks: Ranks) -> None:
        """Draw what is not there yet. A rank takes a run of batches, and solves each block once."""
        work = {
            self._path(block, first): (block, range(first, min(first + _BATCH, self.count)))
            for block in self._blocks
            for first in range(0, self.count, _BATCH)
        }
        missing = ranks.share(missing_files(self.folder, work) if ranks.leads else [])
        first, last = (len(missing) * rank // ranks.size for rank in (ranks.rank, ranks.rank + 1))
        with progress("Simulating", last - first) as advance:
            for block, paths in groupby(missing[first:last], lambda path: work[path][0]):
                members = BlockMembers(self.ground, block)
                for path in paths:
                    save_block(path, members.draw(self.seed, work[path][1]))
                    advance()
                del members
        await_files(self.folder, work, ranks)

    def thickness(self, member: int, window: Window) -> np.ndarray:
        values = np.full(window.shape, np.nan, np.float32)
        for block in self._blocks:
            if not (part := block.clip(window)).empty:
                saved = load_block(self._path(block, member))
                values[part.within(window)] = saved[member % _BATCH, *part.within(block)]
        return values


@dataclass(frozen=True)
class Member:
    """One member as a `BedMap`. Its error is that of the map."""

    store: MemberStore
    number: int

    def estimate(self, window: Window) -> Estimate:
        ground = self.store.ground
        change = self.store.thickness(self.number, window) - base_thickness(ground.region, window)
        return Estimate(change, ground.gap_map.estimate(window).sigma)
