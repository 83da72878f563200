"""The memory that is to spare, reusing it, and running out of it as an error with a remedy."""

from __future__ import annotations

import ctypes
import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bedres.errors import BedresError, first_line
from bedres.runtime import cgroups, job

# PyTorch tells of it in a plain RuntimeError, and our kernels in a ValueError.
_SHORTAGE = re.compile(
    r"out of memory|(can't|not) allocate|not (enough|fit in) memory|bad_alloc|ALLOC\w*_FAILED"
)
# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX, and their values.
_OPTIONS = {-1: 2**31 - 1, -4: 0, -8: 1}


def spare_memory() -> float:
    """Return the bytes that this process may still take, if the ranks of its node take as many.

    That is the least of what the machine has free, and of what a container or Slurm has left it.
    """
    held, ranks = _kilobytes("/proc/self/status", "RssAnon") or 0, job.ranks_on_node()
    # Where Linux does not tell what is free, half of the memory is left to other programs.
    whole = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    free = _kilobytes("/proc/meminfo", "MemAvailable") or whole / 2
    limits = [limit for limit in (cgroups.memory_limit(), job.memory_on_node()) if limit]
    return min([free / ranks, *(limit / ranks - held for limit in limits)])


def _kilobytes(path: str, key: str) -> int | None:
    """Return, in bytes, an entry of one of Linux's tables."""
    text = Path(path).read_text() if Path(path).exists() else ""
    found = re.search(rf"{key}:\s*(\d+) kB", text)
    return 1024 * int(found[1]) if found else None


@contextmanager
def memory_errors() -> Iterator[None]:
    """Turn a failure to allocate memory into a BedresError."""
    try:
        yield
    except BedresError:
        raise
    except Exception as error:
        if message := shortage(error):
            raise BedresError(message) from error
        raise


def shortage(error: BaseException) -> str | None:
    """Return what to tell the user if `error` is a lack of memory."""
    is_told = isinstance(error, RuntimeError | OSError | ValueError) and _SHORTAGE.search(
        str(error)
    )
    if not (is_told or isinstance(error, MemoryError)):
        return None
    return (
        f"Out of memory ({first_line(error)}). Ask for more (--mem in Slurm), or lower train.batch "
        "for training and predict.block for mapping. If it is a GPU's, use --device cpu."
    )


def reuse_memory() -> None:
    """Keep the C library from handing large arrays' memory back between one use and the next.

    Fresh pages must be mapped and zeroed. This holds for the whole process, so only the command
    line asks for it.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in _OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def release_memory() -> None:
    """Hand freed memory back between stages whose arrays would not fit each other's holes."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
