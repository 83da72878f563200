"""Reusing memory, and running out of it as an error that says what to do."""

from __future__ import annotations

import ctypes
import errno
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager

from bedres.errors import BedresError

# PyTorch has a class of its own for only one of these, and the rest are plain RuntimeErrors.
_ON_GPU = re.compile(r"(CUDA|Cuda|HIP).{0,20}out of memory|_STATUS_\w*ALLOC\w*_FAILED")
_ON_HOST = re.compile(
    r"DefaultCPUAllocator: (can't allocate|not enough) memory|std::bad_alloc|Cannot allocate memory"
)
_AMOUNT = re.compile(r"allocate ([\d.]+ (?:bytes|[KMGTPE]iB))")
_SMALLER = "lower train.batch for training, or predict.block and predict.tile for mapping"
# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX, and their values.
_OPTIONS = {-1: 2**31 - 1, -4: 0, -8: 1}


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


def shortage(error: BaseException | None) -> str | None:
    """Return what to tell the user if `error`, or one that led to it, is a lack of memory.

    >>> shortage(MemoryError("Unable to allocate 8.00 GiB for an array")).split(". ")[0]
    'Out of memory: 8.00 GiB more could not be had'
    """
    seen = []
    while error is not None and error not in seen:
        text = str(error) if isinstance(error, RuntimeError | MemoryError) else ""
        amount = f": {found[1]} more could not be had" if (found := _AMOUNT.search(text)) else ""
        if _ON_GPU.search(text):
            return f"The GPU is out of memory{amount}. Use --device cpu, or {_SMALLER}."
        refused = isinstance(error, OSError) and error.errno == errno.ENOMEM
        if isinstance(error, MemoryError) or refused or _ON_HOST.search(text):
            return f"Out of memory{amount}. Ask for more (--mem in Slurm), or {_SMALLER}."
        seen.append(error)
        error = error.__cause__ or error.__context__
    return None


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
