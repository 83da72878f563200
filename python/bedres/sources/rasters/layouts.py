"""Where a raster's cells lie. Each layout turns coordinates into fractional indices and back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np
from pyproj import CRS

if TYPE_CHECKING:
    from rasterio import Affine

Pair = tuple[np.ndarray, np.ndarray]


class Layout(Protocol):
    """Cell centres lie at whole rows and columns."""

    @property
    def crs(self) -> CRS: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    def locate(self, x: np.ndarray, y: np.ndarray) -> Pair: ...

    def coordinates(self, rows: np.ndarray, cols: np.ndarray) -> Pair: ...


@dataclass(frozen=True)
class Axis:
    """Cell centres in order, with their `step` if it is even. `slack` is their rounding error."""

    centres: np.ndarray
    step: float | None
    slack: float

    @classmethod
    def even(cls, first: float, step: float, count: int, slack: float = 0.0) -> Self:
        return cls(first + step * np.arange(count), step, max(slack, 1e-4 * abs(step)))

    @classmethod
    def through(cls, stored: np.ndarray, scale: float) -> Self:
        """Fit stored coordinates, seeing through the rounding of single precision."""
        centres = stored.astype(float) * scale
        largest = np.abs(stored).max()
        slack = float(np.spacing(largest)) * scale if stored.dtype.kind == "f" else 0.0
        slack = max(slack, 1e-12 * float(largest) * scale)
        gaps = len(centres) - 1
        step = _roundest((centres[-1] - centres[0]) / gaps, slack / gaps)
        first = float(np.mean(centres - step * np.arange(gaps + 1)))
        if stored.dtype.kind == "f" and np.ptp(centres - step * np.arange(gaps + 1)) > 0:
            first = _roundest(first, slack / 2)
        axis = cls.even(first, step, gaps + 1, slack)
        if np.abs(axis.centres - centres).max() <= max(1.5 * slack, 2e-3 * abs(step)):
            return axis
        return cls(centres, None, slack)

    @property
    def pitch(self) -> float:
        return abs(self.step or float(np.median(np.diff(self.centres))))

    def reverse(self) -> Axis:
        return Axis(self.centres[::-1], self.step and -self.step, self.slack)

    def index(self, values: np.ndarray) -> np.ndarray:
        if self.step:
            return (values - self.centres[0]) / self.step
        sign = np.sign(self.centres[1] - self.centres[0])
        return _extend(sign * values, sign * self.centres, np.arange(len(self.centres)))

    def value(self, index: np.ndarray) -> np.ndarray:
        if self.step:
            return self.centres[0] + index * self.step
        return _extend(index, np.arange(len(self.centres)), self.centres)


def _roundest(value: float, error: float) -> float:
    """Return the number with the fewest decimals that is within `error` of `value`."""
    rounded = (round(float(value), digits) for digits in range(12))
    return next((near for near in rounded if near and abs(near - value) <= error), float(value))


def _extend(at: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate linearly, and extrapolate beyond the ends."""
    left = np.clip(np.searchsorted(known, at) - 1, 0, len(known) - 2)
    slope = (values[left + 1] - values[left]) / (known[left + 1] - known[left])
    return values[left] + (at - known[left]) * slope


@dataclass(frozen=True)
class Axes:
    """Columns follow x and rows follow y."""

    crs: CRS
    x: Axis
    y: Axis

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y.centres), len(self.x.centres)

    def locate(self, x: np.ndarray, y: np.ndarray) -> Pair:
        if self.crs.is_geographic:
            middle = (self.x.centres[0] + self.x.centres[-1]) / 2
            x = (x - middle + 180) % 360 + middle - 180
        return self.y.index(y), self.x.index(x)

    def coordinates(self, rows: np.ndarray, cols: np.ndarray) -> Pair:
        return self.x.value(cols), self.y.value(rows)


@dataclass(frozen=True)
class Tilted:
    """A rotated or sheared image. GDAL's `corners` transform puts whole indices at cell corners."""

    crs: CRS
    shape: tuple[int, int]
    corners: Affine

    def locate(self, x: np.ndarray, y: np.ndarray) -> Pair:
        cols, rows = _apply(~self.corners, x, y)
        return rows - 0.5, cols - 0.5

    def coordinates(self, rows: np.ndarray, cols: np.ndarray) -> Pair:
        return _apply(self.corners, cols + 0.5, rows + 0.5)


def _apply(t: Affine, u: np.ndarray, v: np.ndarray) -> Pair:
    return t.a * u + t.b * v + t.c, t.d * u + t.e * v + t.f


def spread(shape: tuple[int, int], count: int = 65) -> Pair:
    """Return the rows and columns of points spread over a grid, out to its outer edges."""
    rows, cols = (np.linspace(-0.5, size - 0.5, count) for size in shape)
    return np.repeat(rows, count), np.tile(cols, count)


def inside(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Tell which points lie within a grid's outer edges."""
    return (rows >= -0.5) & (rows <= shape[0] - 0.5) & (cols >= -0.5) & (cols <= shape[1] - 0.5)


def nearest_cell(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> Pair:
    """Return the indices of the cells that hold these points. One on a border goes south-east."""
    return (
        np.clip(np.floor(rows + 0.5), 0, shape[0] - 1).astype(np.intp),
        np.clip(np.floor(cols + 0.5), 0, shape[1] - 1).astype(np.intp),
    )
