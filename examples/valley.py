"""Write dem.tif, outline.shp and survey.csv of a generated valley glacier, whose volume is known.

python examples/valley.py
"""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import rasterio.features
import shapely
from pyogrio.raw import write as write_polygons
from pyproj import CRS, Transformer

from bedres.grids.grid import Grid, sample
from bedres.grids.true_area import cell_areas
from bedres.kernels.filters import smooth
from bedres.sources.synthetic import Glacier


def valley_glacier(seed: int = 0, profiles: Iterable[int] = (35, 70, 105, 135)) -> Glacier:
    """Ice of one driving stress in a winding valley of parabolic section, with no prior."""
    random = np.random.default_rng(seed)
    grid = Grid(CRS(3413).to_wkt(), 50.0, 0.0, -2_100_000.0, 70, 170)
    row, col = np.indices(grid.shape)
    along = (col - 8) / 154
    axis = 35 + 7 * np.sin(5 * along + random.uniform(0, 6))
    width = 17 * np.clip(4 * along * (1 - along), 1e-3, 1) ** 0.3 * (1.15 - 0.4 * along)
    across = np.abs(row - axis) / width
    ice = (across < 1) & (along > 0) & (along < 1)
    slope = 0.11 + 0.04 * np.sin(11 * along + random.uniform(0, 6)) + 1.2 * (along - 0.5) ** 4
    level = 3400 - np.cumsum(slope, axis=1) * grid.spacing
    ends = np.clip(12 * np.minimum(along, 1 - along), 0, 1) ** 0.5
    bumps = 1 + 0.9 * smooth(random.standard_normal(grid.shape), 3)
    thickness = np.where(ice, 2e5 / (9000 * slope) * (1 - across**2) * ends * bumps, 0)
    surface = level + 0.6 * grid.spacing * np.maximum(across - 1, 0) * width
    rows, cols = (a.ravel() for a in np.meshgrid(np.arange(0, 69, 0.5), np.array(profiles, float)))
    measured = sample(thickness, rows, cols) + random.normal(0, 5, len(rows))
    picks = np.column_stack([*grid.coordinates(rows, cols), measured])[
        sample(thickness, rows, cols) > 30
    ]
    fields = {"surface": surface.astype("f4"), "mask": ice.astype("f4")}
    return Glacier(grid, fields, surface - thickness, picks)


def main() -> None:
    if there := [name for name in ("dem.tif", "outline.shp", "survey.csv") if Path(name).exists()]:
        sys.exit(f"{there[0]} is there already. Move it, or run this in another folder.")
    truth = valley_glacier(profiles=range(20, 160, 15))
    grid, surface, ice = truth.grid, truth.fields["surface"], truth.fields["mask"].astype("u1")
    place = rasterio.Affine(grid.spacing, 0, grid.west, 0, -grid.spacing, grid.north)
    with rasterio.open(
        "dem.tif", "w", "GTiff", grid.cols, grid.rows, 1, grid.crs, place, "float32"
    ) as dem:
        dem.write(surface, 1)
    shapes = rasterio.features.shapes(ice, ice > 0, transform=place)
    outline = shapely.to_wkb([shapely.geometry.shape(shape) for shape, _ in shapes])
    write_polygons("outline.shp", outline, [], [], crs=grid.crs, geometry_type="Polygon")
    lon, lat = Transformer.from_crs(grid.crs, 4326, always_xy=True).transform(*truth.picks.T[:2])
    survey = pd.DataFrame({"lon": lon, "lat": lat, "thickness": truth.picks[:, 2].round(1)})
    survey.to_csv("survey.csv", index=False)
    volume = np.sum((surface - truth.bed) * cell_areas(grid, grid.window)) / 1e9
    print(f"The true volume is {volume:.3f} km3.")


if __name__ == "__main__":
    main()
