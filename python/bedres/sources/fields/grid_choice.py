"""Chooses the region's grid, from [grid] and the prior's own, or else the surface's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grids.crs_label import crs_label
from bedres.grids.grid import Grid
from bedres.grids.true_area import areal_scale
from bedres.sources import crs
from bedres.sources.manifest.schema import GridSpec
from bedres.sources.notes import Notes
from bedres.sources.rasters.layouts import Axes, Layout, spread
from bedres.sources.rasters.raster import Raster

MOST_CELLS = 4_000_000_000
LEAST_SPACING = 1.0  # m
_MOST_REFINEMENT = 50  # cells across one of the source's
_FARTHEST = 1e8  # m from the projection's origin

Bounds = tuple[float, float, float, float]


def choose_grid(
    spec: GridSpec, heights: Sequence[Sequence[Raster]], manifest: Path, notes: Notes
) -> Grid:
    """`heights` are the tiles of the prior, if any, and of the surface.

    What `spec` leaves out comes from the first of them.
    """
    where, base = f"{manifest}: [grid]", heights[0]
    system = stated_crs(spec, manifest) or base[0].layout.crs
    spacing = spec.spacing or own_spacing(base[0].layout)
    assert spacing is not None  # A grid is fitted to the ice otherwise.
    bounds = spec.bounds or extent(base, system)
    if bounds is None:
        raise BedresError(
            f"{where} crs cannot hold all of {base[0].section}. Add bounds, or change crs."
        )
    west, south, east, north = bounds
    if max(map(abs, (west, south, east, north, spacing))) > _FARTHEST:
        raise BedresError(f"{where} is larger than the Earth. Give bounds and spacing in metres.")
    if spacing < LEAST_SPACING:
        raise BedresError(
            f"{where} a spacing of {spacing:g} m is under the limit of {LEAST_SPACING:g} m. Give "
            "spacing in metres, not km, and check the units of the grids' coordinates."
        )
    height, width = (north - south) / spacing, (east - west) / spacing
    rows, cols = (math.ceil(cells - 1e-3) for cells in (height, width))
    if rows * cols > MOST_CELLS or min(rows, cols) < 2:
        raise BedresError(
            f"{where} a spacing of {spacing:g} m gives {cols:,} x {rows:,} cells, and the limits "
            f"are 2 x 2 and {MOST_CELLS:,} cells. Give spacing and bounds in metres, not km."
        )
    if spec.bounds and max(rows - height, cols - width) > 1e-3:
        notes.say("[grid] bounds widened to the east and south, to hold whole cells")
    code = system.to_epsg()
    if code and crs.coincide(system, CRS(code), np.array([west, east]), np.array([north, south])):
        system = CRS(code)
    grid = Grid(
        system.to_wkt(), float(spacing), round(float(west), 6), round(float(north), 6), rows, cols
    )
    if spec.bounds:
        _check_bounds(grid, [tile for tiles in heights for tile in tiles], where, notes)
    _check_scale(grid, system, spec.crs, notes)
    notes.say(
        f"Grid: {cols} x {rows} cells of {spacing:g} m in {crs_label(system)}, "
        + crs.extent(grid.bounds[::2], grid.bounds[1::2])
    )
    return grid


def check_refinement(grid: Grid, finest: float, manifest: Path) -> None:
    """Refuse cells far smaller than those of both the surface and the prior."""
    if finest > _MOST_REFINEMENT * grid.spacing:
        raise BedresError(
            f"{manifest}: [grid] a spacing of {grid.spacing:g} m is past the limit of "
            f"{_MOST_REFINEMENT} times finer than the surface and prior ({finest:.4g} m). Give "
            "spacing in metres, not km."
        )


def stated_crs(spec: GridSpec, manifest: Path) -> CRS | None:
    if spec.crs is None:
        return None
    system = crs.stated(spec.crs, f"{manifest}: [grid]")
    if not _is_metric(system):
        raise BedresError(
            f"{manifest}: [grid] crs must be a projection in metres, such as a UTM zone."
        )
    return system


def _is_metric(system: CRS) -> bool:
    return bool(system.is_projected) and crs.metres_per_unit(system) == 1


def has_metric_axes(layout: Layout) -> bool:
    return isinstance(layout, Axes) and _is_metric(layout.crs)


def own_spacing(layout: Layout) -> float | None:
    """Return the side of a layout's cells, if they are square and in metres."""
    if isinstance(layout, Axes) and _is_metric(layout.crs) and layout.x.step and layout.y.step:
        drift = abs(layout.x.pitch - layout.y.pitch) * layout.shape[0]
        if drift <= max(2 * layout.y.slack, 0.01 * layout.y.pitch):
            return layout.x.pitch
    return None


def extent(tiles: Sequence[Raster], system: CRS) -> Bounds | None:
    """Return the box around the tiles, or None if `system` cannot hold all of them."""
    layouts = (tile.layout for tile in tiles)
    x, y = np.concatenate(
        [crs.transform(own.crs, system)(*own.coordinates(*spread(own.shape))) for own in layouts],
        axis=1,
    )
    return (x.min(), y.min(), x.max(), y.max()) if np.isfinite(x).all() else None


def common(first: Bounds, second: Bounds | None) -> Bounds | None:
    """Return the part of `first` within `second`, which is boundless if None; or None if empty."""
    if second is None:
        return first
    west, south = max(first[0], second[0]), max(first[1], second[1])
    east, north = min(first[2], second[2]), min(first[3], second[3])
    return (west, south, east, north) if west < east and south < north else None


def _check_bounds(grid: Grid, tiles: Sequence[Raster], where: str, notes: Notes) -> None:
    """Catch bounds with a slipped digit, before a grid of nothing but holes is written."""
    data = extent(tiles, CRS(grid.crs))
    covered = data and common(grid.bounds, data)
    if not (data and covered):
        return
    cells = (covered[2] - covered[0]) * (covered[3] - covered[1]) / grid.spacing**2
    times = grid.rows * grid.cols / cells
    cause = (
        f"bounds are {times:,.0f} times as large as the part of them that the surface and prior "
        f"reach. Those cover {crs.extent(data[::2], data[1::2])}. Check bounds for a slipped digit."
    )
    if times > 100 or (times > 8 and grid.rows * grid.cols > 500_000):
        raise BedresError(f"{where} {cause}")
    if times > 4:
        notes.warn(f"[grid] {cause}")


def stretch(system: CRS, lon: float, lat: float) -> float | None:
    """Return the factor by which a projection stretches distances at a point, if it is too much."""
    scale = float(areal_scale(system, lon, lat)) ** 0.5
    return scale if math.isfinite(scale) and not 0.85 < scale < 1.15 else None


def _check_scale(grid: Grid, system: CRS, stated: str | None, notes: Notes) -> None:
    middle = grid.coordinates(np.array([grid.rows / 2]), np.array([grid.cols / 2]))
    lon, lat = crs.transform(system, crs.LONLAT)(*middle)
    if scale := stretch(system, lon[0], lat[0]):
        (notes.warn if stated else notes.refuse)(
            f"[grid] here {crs_label(system)} stretches distances by {scale:.2f}, which distorts "
            "slopes and fluxes. Set crs to a local projection."
        )
