"""Keeps the C library from handing large arrays' memory back between one use and the next."""

from __future__ import annotations

import ctypes
import platform

# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX, and their values.
_OPTIONS = {-1: 2**31 - 1, -4: 0, -8: 1}


def reuse_memory() -> None:
    """Fresh pages must be mapped and zeroed, which takes as long as the arithmetic on a block.

    This holds for the whole process, so only the command line asks for it.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in _OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)
