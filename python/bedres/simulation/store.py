"""The members' thickness on disk, by block and batch, so that ranks share them and runs resume."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Protocol

import numpy as np

from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.mapping.bed import BedMap, Estimate, base_thickness
from bedres.region.region import Region
from bedres.runtime.block_cache import await_files, load_block, missing_files, save_block
from bedres.runtime.console import progress
from bedres.runtime.ranks import Ranks

_BLOCK = 640  # cells a side
_BATCH = 32  # members
_MAP = 80  # bytes a cell of the map's saved layers, in blocks with ice
_MEMBER = 4  # bytes a cell of each member, there
_VARIABLE = 3  # bytes a cell of a compressed variable, where it has a value
# Bytes that a member takes besides.
_OVERHEAD = 2000


class BlockSimulator(Protocol):
    def draw(self, seed: int, members: Sequence[int]) -> np.ndarray:
        """Return the (member, row, col) thickness over one block, which is NaN off the ice."""
        ...


# A method's simulator of any block.
MemberSource = Callable[[Window], BlockSimulator]


class MemberStore:
    def __init__(
        self, bed_map: BedMap, region: Region, block: int, folder: Path, count: int, seed: int
    ) -> None:
        self.bed_map, self.region = bed_map, region
        self.folder, self.count, self.seed = folder, count, seed
        self._blocks = region.with_ice(region.grid.window.blocks(min(_BLOCK, block)))

    def _path(self, block: Window, member: int) -> Path:
        return self.folder / f"members-{block.top}-{block.left}-{member // _BATCH}.npy"

    def fill(self, source: MemberSource, ranks: Ranks) -> None:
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
                members = source(block)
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
    """One member as a `BedMap`. Its error, if it is `with_error`, is that of the map."""

    store: MemberStore
    number: int
    with_error: bool = True

    def estimate(self, window: Window) -> Estimate:
        store = self.store
        change = store.thickness(self.number, window) - base_thickness(store.region, window)
        return Estimate(change, store.bed_map.estimate(window).sigma if self.with_error else None)


def check_room(output: Path, saved: Path, region: Region, count: int, variables: int) -> None:
    """Refuse, before any work, an ensemble that the disk cannot hold.

    `saved` is the folder of the work in progress, which a resumed run has partly filled.
    """
    worked = ice = bed = 0
    for block in region.grid.window.blocks(512):
        mask = region.read("mask", block) > 0
        worked += mask.size * bool(mask.any())
        ice += int(np.count_nonzero(mask))
        bed += int(np.count_nonzero(mask | np.isfinite(region.read("prior", block))))
    each = _MEMBER * worked + _VARIABLE * (bed + (variables - 1) * ice) + _OVERHEAD
    room = shutil.disk_usage(saved).free + sum(path.stat().st_size for path in saved.iterdir())
    if (needed := _MAP * worked + count * each) > room:
        fit = max((room - _MAP * worked) // each, 0)
        raise BedresError(
            f"{output}: {count:,} members need about {needed / 1e9:,.1f} GB of space while they "
            f"are made, and the disk has {room / 1e9:,.1f} GB free, enough for {fit:,}. Lower "
            "--count, or choose another disk."
        )
