"""Layers of a grid kept on disk, one file a block, so that ranks share them and runs resume."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from time import monotonic, sleep
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bedres.errors import BedresError
from bedres.grid import Window
from bedres.runtime.console import progress
from bedres.runtime.meeting import waits
from bedres.runtime.outputs import replacing
from bedres.runtime.ranks import Ranks
from bedres.runtime.threads import granted

Layers = TypeVar("Layers", bound=NamedTuple)

# In seconds. NFS may show a folder as it was up to a minute ago.
_LAG, _LOOK_EVERY = 90.0, 0.25


@dataclass(frozen=True)
class BlockCache(Generic[Layers]):
    """The float32 fields of the named tuple `layers` over the `blocks`, and NaN elsewhere."""

    folder: Path
    name: str
    layers: type[Layers]
    blocks: list[Window]

    def _path(self, block: Window) -> Path:
        return self.folder / f"{self.name}-{block.top}-{block.left}.npy"

    def _missing(self) -> list[Window]:
        """List the folder: to ask for a name would make NFS remember that it is not there."""
        there = set(self.folder.glob("*.npy"))
        return [block for block in self.blocks if self._path(block) not in there]

    def fill(self, compute: Callable[[Window], Layers], ranks: Ranks, label: str) -> None:
        """Compute the blocks that are not there yet, shared among the ranks."""
        missing = ranks.share(self._missing() if ranks.leads else [])
        mine = missing[ranks.rank :: ranks.size]

        def save(block: Window) -> None:
            values = np.ascontiguousarray(compute(block), np.float32)
            with replacing(self._path(block)) as draft, draft.open("wb") as file:
                np.save(file, values)

        # Two blocks at a time: one's serial NumPy then overlaps the other's network or kriging.
        pool = ThreadPoolExecutor(min(2, granted()))
        try:
            with progress(label, len(mine)) as advance:
                for _ in pool.map(save, mine):
                    advance()
        finally:
            pool.shutdown(cancel_futures=True)
        ranks.wait()
        if ranks.size > 1:
            self._await_blocks(ranks.rank)

    def _await_blocks(self, rank: int) -> None:
        """Wait until this node sees the files that the others have written."""
        start, announced = monotonic(), False
        while missing := self._missing():
            if monotonic() - start > _LAG:
                raise BedresError(
                    f"{self._path(missing[0])}: another rank wrote this, but rank {rank} does not "
                    "see it. Choose an output on a file system that all nodes share."
                )
            if not announced:
                announced = True
                waits.info("Rank %d waits up to %g s to see the others' files.", rank, _LAG)
            sleep(_LOOK_EVERY)

    def read(self, window: Window) -> Layers:
        values = np.full((len(self.layers._fields), *window.shape), np.nan, np.float32)
        for block in self.blocks:
            if not (part := block.clip(window)).empty:
                try:
                    saved = np.load(self._path(block), mmap_mode="r")
                except (OSError, ValueError, EOFError) as error:
                    raise BedresError(
                        f"{self._path(block)}: cannot be read ({error}). If the file is damaged, "
                        "start again with --overwrite."
                    ) from None
                values[:, *part.within(window)] = saved[:, *part.within(block)]
        return self.layers._make(values)
