"""Turns a kernel's arguments into what Rust reads, or raises a ValueError that names one."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray


def as_array(
    name: str, value: ArrayLike, dtype: DTypeLike, ndim: int | None = None
) -> NDArray[Any]:
    """Return `value` contiguous, aligned and of `dtype`, copying only if it is not."""
    try:
        array = np.asarray(value)
        whole = np.dtype(dtype).kind == "i"
        if array.size and array.dtype.kind not in ("iu" if whole else "biufO"):
            raise TypeError(f"its dtype is {array.dtype}")
        array = np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED"])
    except (TypeError, ValueError, OverflowError, MemoryError) as error:
        raise ValueError(f"{name} cannot be read as {np.dtype(dtype)}: {error}") from None
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-dimensional, not of shape {array.shape}")
    return array


def as_rows(name: str, value: ArrayLike) -> NDArray[np.float32]:
    """Return a 2-D array whose rows are contiguous. A window of such an array is not copied."""
    if (
        isinstance(value, np.ndarray)
        and value.dtype == np.float32
        and value.strides[1:] == (value.itemsize,)
        and value.flags.aligned
    ):
        return value
    return as_array(name, value, np.float32, ndim=2)


def as_points(name: str, value: ArrayLike, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    array = as_array(name, value, dtype)
    if array.shape != (0,) and array.shape[1:] != (2,):
        raise ValueError(f"{name} must have shape (n, 2), not {array.shape}")
    return array.reshape(-1, 2)


def as_structures(name: str, value: ArrayLike) -> NDArray[np.float64]:
    array = np.atleast_1d(as_array(name, value, np.float64))
    if array.shape not in ((1,), (2,)):
        raise ValueError(f"{name} must be one or two numbers, not {value!r}")
    return array


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    try:
        return np.zeros(shape, dtype)
    except (MemoryError, ValueError):
        raise ValueError(f"a result of shape {shape} does not fit in memory") from None


def as_real(name: str, value: float) -> float:
    return float(as_array(name, value, np.float64, ndim=0))


def as_whole(name: str, value: int, least: int = -(2**63)) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, not {value!r}") from None
    if not least <= number < 2**63:
        raise ValueError(f"{name} must be at least {least} and under 2**63, not {number}")
    return number


def as_pair(name: str, value: Sequence[int], least: int = -(2**63)) -> tuple[int, int]:
    try:
        rows, cols = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be two integers, not {value!r}") from None
    return as_whole(name, rows, least), as_whole(name, cols, least)
