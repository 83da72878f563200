"""Chooses the region's grid, from [grid] and the prior's own."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from pyproj import CRS, Proj

from bedres.errors import BedresError
from bedres.grid import Grid
from bedres.sources import crs
from bedres.sources.manifest import GridSpec
from bedres.sources.notes import Notes
from bedres.sources.rasters.layouts import Axes, Layout, spread

MOST_CELLS = 4_000_000_000
LEAST_SPACING = 1.0
_MOST_REFINEMENT = 50
_FARTHEST = 1e8


def choose_grid(spec: GridSpec, prior: Layout, manifest: Path, notes: Notes) -> Grid:
    where = f"{manifest}: [grid]"
    regular = isinstance(prior, Axes) and _is_metric(prior.crs)
    if spec.crs is None and not regular:
        raise BedresError(
            f"{manifest}: the prior is not on a regular grid in metres. Add [grid] with "
            'crs = "EPSG:..." and spacing = ...'
        )
    system = crs.stated(spec.crs, where) if spec.crs else prior.crs
    if not _is_metric(system):
        raise BedresError(f"{where} crs must be a projection in metres, such as a UTM zone.")
    spacing = spec.spacing or _own_spacing(prior, where)
    x, y = crs.transform(prior.crs, system)(*prior.coordinates(*spread(prior.shape)))
    if spec.bounds is None and not np.isfinite(x).all():
        raise BedresError(f"{where} crs cannot hold all of the prior. Add bounds, or change crs.")
    west, south, east, north = spec.bounds or (x.min(), y.min(), x.max(), y.max())
    if max(map(abs, (west, south, east, north, spacing))) > _FARTHEST:
        raise BedresError(f"{where} is larger than the Earth. Give bounds and spacing in metres.")
    if spacing < LEAST_SPACING:
        raise BedresError(
            f"{where} a spacing of {spacing:g} m is under the limit of {LEAST_SPACING:g} m. Give "
            "spacing in metres, not km, and check the units of the prior's coordinates."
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
    _check_scale(grid, system, notes)
    notes.say(
        f"Grid: {cols} x {rows} cells of {spacing:g} m in {crs.label(system)}, "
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


def _is_metric(system: CRS) -> bool:
    return bool(system.is_projected) and crs.metres_per_unit(system) == 1


def _own_spacing(prior: Layout, where: str) -> float:
    if isinstance(prior, Axes) and _is_metric(prior.crs) and prior.x.step and prior.y.step:
        drift = abs(prior.x.pitch - prior.y.pitch) * prior.shape[0]
        if drift <= max(2 * prior.y.slack, 0.01 * prior.y.pitch):
            return prior.x.pitch
    raise BedresError(f"{where} needs spacing = ..., as the prior has no square cells in metres.")


def _check_scale(grid: Grid, system: CRS, notes: Notes) -> None:
    middle = grid.coordinates(np.array([grid.rows / 2]), np.array([grid.cols / 2]))
    lon, lat = crs.transform(system, crs.LONLAT)(*middle)
    scale = Proj(system).get_factors(lon[0], lat[0]).areal_scale ** 0.5
    if math.isfinite(scale) and not 0.85 < scale < 1.15:
        notes.warn(
            f"[grid] here {crs.label(system)} stretches distances by {scale:.2f}, which distorts "
            "slopes and fluxes. Set crs to a local projection."
        )
