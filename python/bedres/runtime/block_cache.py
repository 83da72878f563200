"""Layers of a grid kept on disk, one file a block, so that ranks share them and runs resume."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from time import monotonic, sleep
from typing import Generic, NamedTuple, TypeVar
from zipfile import BadZipFile

import numpy as np

from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.runtime.console import waits
from bedres.runtime.outputs import replacing
from bedres.runtime.ranks import Ranks
from bedres.runtime.workers import JOB_BYTES, in_parallel

Layers = TypeVar("Layers", bound=NamedTuple)

_USUAL_BLOCK = 1024**2  # cells
_LAG = 90.0  # s: NFS may show a folder as it was up to a minute ago
_LOOK_EVERY = 0.25  # s


@dataclass(frozen=True)
class BlockCache(Generic[Layers]):
    """The float32 fields of the named tuple `layers` over the `blocks`, and NaN elsewhere."""

    folder: Path
    name: str
    layers: type[Layers]
    blocks: list[Window]

    def _path(self, block: Window) -> Path:
        return self.folder / f"{self.name}-{block.top}-{block.left}.npy"

    def fill(self, compute: Callable[[Window], Layers], ranks: Ranks, label: str) -> None:
        """Compute the blocks that are not there yet, shared among the ranks."""
        paths = {self._path(block): block for block in self.blocks}
        cells = max((prod(block.shape) for block in self.blocks), default=0)
        make_files(
            self.folder,
            paths,
            lambda path: self.save(paths[path], compute(paths[path])),
            ranks,
            label,
            JOB_BYTES * max(cells / _USUAL_BLOCK, 1),
        )

    def save(self, block: Window, layers: Layers) -> None:
        save_block(self._path(block), np.ascontiguousarray(layers, np.float32))

    def stored(self, block: Window) -> Layers:
        """Return one of the `blocks`, whose layers are read only as they are used."""
        return self.layers._make(load_block(self._path(block)))

    def read(self, window: Window) -> Layers:
        values = np.full((len(self.layers._fields), *window.shape), np.nan, np.float32)
        for block in self.blocks:
            if not (part := block.clip(window)).empty:
                saved = load_block(self._path(block))
                values[:, *part.within(window)] = saved[:, *part.within(block)]
        return self.layers._make(values)


def make_files(
    folder: Path,
    paths: Collection[Path],
    make: Callable[[Path], None],
    ranks: Ranks,
    label: str,
    job_bytes: float = JOB_BYTES,
) -> None:
    """Make those of the files that are not there yet, shared among the ranks."""
    missing = ranks.share(missing_files(folder, paths) if ranks.leads else [])
    in_parallel(make, missing[ranks.rank :: ranks.size], label, job_bytes)
    await_files(folder, paths, ranks)


def save_block(path: Path, values: np.ndarray) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        np.save(file, values)


def load_block(path: Path) -> np.ndarray:
    with reading(path):
        return np.load(path, mmap_mode="r")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame a saved file for what NumPy raises."""
    try:
        yield
    except (OSError, ValueError, EOFError, BadZipFile) as error:
        raise BedresError(
            f"{path}: cannot be read ({error}). If the file is damaged, start again with "
            "--overwrite."
        ) from None


def missing_files(folder: Path, paths: Iterable[Path]) -> list[Path]:
    """List the folder: to ask for a name would make NFS remember that it is not there."""
    there = set(folder.iterdir())
    return [path for path in paths if path not in there]


def await_files(folder: Path, paths: Collection[Path], ranks: Ranks) -> None:
    """Wait until the other ranks have written their files, and this node sees them."""
    ranks.wait()
    start, announced = monotonic(), False
    while ranks.size > 1 and (missing := missing_files(folder, paths)):
        if monotonic() - start > _LAG:
            raise BedresError(
                f"{missing[0]}: another rank wrote this, but rank {ranks.rank} does not see it. "
                "Choose an output on a file system that all nodes share."
            )
        if not announced:
            announced = True
            waits.info("Rank %d waits up to %g s to see the others' files.", ranks.rank, _LAG)
        sleep(_LOOK_EVERY)
