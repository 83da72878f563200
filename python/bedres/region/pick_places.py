"""Where a model's training picks lay, so that it knows them again in any file or region."""

from __future__ import annotations

import base64
import zlib
from dataclasses import dataclass, field

import numpy as np

from bedres.grids.grid import Grid
from bedres.grids.tiling import distinct

_PARTS = 4  # along each side of a cell


def pack(numbers: np.ndarray) -> str:
    """Return a set of whole numbers as text: the steps from each to the next, as little-endian
    64-bit integers, in zlib and Base64.
    """
    steps = np.diff(distinct(numbers), prepend=0).astype("<i8")
    return base64.b64encode(zlib.compress(steps.tobytes(), 3)).decode()


def unpack(packed: str) -> np.ndarray:
    try:
        return np.cumsum(np.frombuffer(zlib.decompress(base64.b64decode(packed)), "<i8"))
    except (ValueError, zlib.error) as error:
        raise ValueError(f"cannot be unpacked: {error}") from None


@dataclass(frozen=True)
class PickPlaces:
    """The sixteenths of a grid's cells that hold a pick. No thickness is kept.

    They are numbered row by row, from one cell beyond the grid's north-west corner, and `packed`.
    """

    packed: str = field(repr=False)

    def __post_init__(self) -> None:
        unpack(self.packed)

    @classmethod
    def of(cls, grid: Grid, x: np.ndarray, y: np.ndarray) -> PickPlaces:
        rows, cols = np.floor((np.array(grid.locate(x, y)) + 1.5) * _PARTS).astype(np.int64)
        return cls(pack(rows * _width(grid) + cols))

    def coordinates(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y of their centres, each under a fifth of a cell from its picks."""
        parts = np.array(np.divmod(unpack(self.packed), _width(grid)))
        return grid.coordinates(*((parts + 0.5) / _PARTS - 1.5))


def _width(grid: Grid) -> int:
    return (grid.cols + 2) * _PARTS
