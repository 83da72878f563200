"""A generated mountain range: a DEM, an inventory and the true thickness.

Each ridge carries two glaciers, which meet at a divide. Their ice has one driving stress, which
differs from glacier to glacier, in a valley of parabolic section.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil, sqrt
from pathlib import Path

import numpy as np
import pyogrio
import pyproj
import rasterio
import shapely

from bedres.constants import GRAVITY, ICE_DENSITY
from bedres.grids.grid import Grid

_PLOT = (3200.0, 6400.0)  # m from north to south and from west to east, for each ridge


@dataclass(frozen=True)
class Range:
    """`glacier` holds each cell's place in `polygons`, from 1, and 0 on land."""

    grid: Grid
    surface: np.ndarray
    thickness: np.ndarray
    glacier: np.ndarray
    polygons: list[shapely.Polygon]

    @property
    def ids(self) -> list[str]:
        return [f"RGI2000-v7.0-G-99-{number + 1:05d}" for number in range(len(self.polygons))]

    def write(self, folder: Path) -> None:
        """Write dem.tif and inventory.gpkg."""
        grid = self.grid
        place = rasterio.Affine(grid.spacing, 0, grid.west, 0, -grid.spacing, grid.north)
        shape = {"height": grid.rows, "width": grid.cols, "count": 1, "dtype": "float32"}
        with rasterio.open(
            folder / "dem.tif", "w", crs=grid.crs, transform=place, tiled=True, **shape
        ) as file:
            file.write(self.surface, 1)
        pyogrio.raw.write(
            folder / "inventory.gpkg",
            shapely.to_wkb(self.polygons),
            [np.array(self.ids, object)],
            ["rgi_id"],
            crs=grid.crs,
            geometry_type="Polygon",
        )

    def soundings(self, glaciers: list[int], step: int = 8) -> np.ndarray:
        """Return rows of x, y and thickness, on profiles across some of the glaciers."""
        rows, cols = np.nonzero(np.isin(self.glacier, glaciers))
        rows, cols = rows[cols % step == 0], cols[cols % step == 0]
        return np.column_stack([*self.grid.coordinates(rows, cols), self.thickness[rows, cols]])


def generate(
    glaciers: int,
    seed: int = 0,
    spacing: float = 50.0,
    corner: tuple[str, float, float] = ("EPSG:32632", 300_000.0, 5_300_000.0),
) -> Range:
    """`corner` is the CRS, and the west and north edge. The count of `glaciers` must be even."""
    random, ridges = np.random.default_rng(seed), glaciers // 2
    across = ceil(sqrt(ridges / 2))
    rows, cols = (round(side / spacing) for side in _PLOT)
    system, west, north = corner
    shape = ceil(ridges / across) * rows, across * cols
    grid = Grid(pyproj.CRS(system).to_wkt(), spacing, west, north, *shape)
    x, y = np.meshgrid(
        (np.arange(cols) + 0.5 - cols / 2) * spacing, (rows / 2 - np.arange(rows) - 0.5) * spacing
    )
    bare = 3400 - 0.25 * np.hypot(x, 300) + 75
    surface = np.tile(bare, (shape[0] // rows, across)).astype(np.float32)
    thickness, numbers, polygons = np.zeros_like(surface), np.zeros(shape, np.int32), []
    for ridge in range(ridges):
        top, left = ridge // across * rows, ridge % across * cols
        plot = slice(top, top + rows), slice(left, left + cols)
        centre = west + (left + cols / 2) * spacing, north - (top + rows / 2) * spacing
        width, lengths = random.uniform(300, 1100), random.uniform(700, 2800, 2)
        stresses = 1.8e5 * random.lognormal(0, 0.25, 2)
        radius = np.hypot(x / np.where(x < 0, *lengths), y / width)
        wall = 0.5 * np.minimum(width * np.maximum(radius - 1, 0), 250)
        surface[plot] += wall + 6 * np.sin(x / 230 + random.uniform(0, 6))
        stress = np.interp(x, [-300, 300], stresses)
        depth = stress / (ICE_DENSITY * GRAVITY * 0.25) * sqrt(width / 700)
        thickness[plot] = depth * np.maximum(1 - radius**2, 0) ** 0.7
        numbers[plot] = np.where(radius < 1, 2 * ridge + 1 + (x > 0), 0)
        angle = np.linspace(0, np.pi, 90)
        for length in lengths * [-1, 1]:
            ring = np.column_stack([length * np.sin(angle), width * np.cos(angle)])
            polygons.append(shapely.Polygon(ring + centre))
    return Range(grid, surface, thickness, numbers, polygons)
