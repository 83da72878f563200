"""Reusing memory, and running out of it as an error that says what to do."""

from __future__ import annotations

import ctypes
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager

from bedres.errors import BedresError, first_line

# PyTorch tells of it in a plain RuntimeError, and our kernels in a ValueError.
_SHORTAGE = re.compile(
    r"out of memory|(can't|not) allocate|not (enough|fit in) memory|bad_alloc|ALLOC\w*_FAILED"
)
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
