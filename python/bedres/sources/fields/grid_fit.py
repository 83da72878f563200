"""Fits a grid to the glacier, where the files do not bring one that suits it."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grids.grid import Grid, Window
from bedres.sources import crs
from bedres.sources.fields import grid_choice
from bedres.sources.fields.cover import Legend
from bedres.sources.fields.field import Field
from bedres.sources.fields.grid_choice import LEAST_SPACING, Bounds, common, extent, own_spacing
from bedres.sources.fields.outline import Outline
from bedres.sources.fields.sections import GridSection
from bedres.sources.manifest.schema import GridSpec
from bedres.sources.notes import Notes
from bedres.sources.picks.groups import Group
from bedres.sources.picks.positions import find_positions
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters import mosaic
from bedres.sources.rasters.layouts import Pair, inside, nearest_cell
from bedres.sources.rasters.raster import Raster

_FEW_CELLS = 200  # in an outline
_REFINED_ACROSS = 1000  # cells of a grid that is made finer for such an outline
_FEWEST_ACROSS = 20  # cells over the ice
_MOST_ACROSS = 400  # cells over the ice
_RANGE_ACROSS = 4000  # cells over many glaciers
_COARSEST = 200.0  # metres; an ice cap gets more cells rather than larger ones
_MARGIN_CELLS = 10
_MARGIN_SHARE = 0.05  # of the ice's extent
_LARGEST_PRIOR = 4_000_000  # cells; a larger one is cropped to the outline
_PROBE_CELLS = 1024
_REACH = 5e5  # metres to look around, in files that no local projection can hold
_ROUND = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)


def needs_fitting(spec: GridSpec, sections: dict[str, GridSection], has_outline: bool) -> bool:
    """A prior in square metric cells keeps its grid, and so does a surface that a mask shares."""
    base = sections.get("prior", sections["surface"])
    layout = base.raster.layout
    stated = spec.spacing and (spec.crs or grid_choice.has_metric_axes(layout))
    if spec.bounds and stated:
        return False
    if "prior" in sections and not has_outline:
        return not (stated or own_spacing(layout))
    if not own_spacing(layout):
        return True
    if "prior" in sections:
        cells = sum(math.prod(tile.layout.shape) for tile in base.tiles)
        return cells > _LARGEST_PRIOR and not spec.bounds
    return has_outline or not _share_cells(base.raster, sections["mask"].raster)


def _share_cells(surface: Raster, mask: Raster) -> bool:
    if mosaic.position(surface, mask):
        return True
    # The same cells, with a CRS that is spelt otherwise or coordinates in single precision.
    system, spacing = surface.layout.crs, own_spacing(surface.layout) or 0.0
    own, other = extent([surface], system), extent([mask], system)
    if own is None or other is None or surface.layout.shape != mask.layout.shape:
        return False
    return bool(np.allclose(own, other, rtol=0, atol=spacing / 4))


def fit(
    spec: GridSpec,
    sections: dict[str, GridSection],
    outline: Outline | None,
    groups: list[Group],
    manifest: Path,
    notes: Notes,
) -> GridSpec:
    """Return `spec` with whatever it leaves out filled in."""
    surface, prior, mask = sections["surface"], sections.get("prior"), sections.get("mask")
    base = prior.raster if prior and own_spacing(prior.raster.layout) else surface.raster
    own_crs = base.layout.crs if grid_choice.has_metric_axes(base.layout) else None
    system = grid_choice.stated_crs(spec, manifest)
    if spec.bounds and not (system or own_crs):
        raise BedresError(
            f"{manifest}: [grid] bounds need a crs, as {base.section} is not on a grid in metres. "
            'Add crs = "EPSG:...", or remove bounds.'
        )
    on_surface = partial(_on_tiles, surface.tiles)
    picks = np.empty(0), np.empty(0)
    if (outline or mask) and not spec.bounds and spec.around != "all":
        picks = find_positions(groups, crs.LONLAT, on_surface)
    lon, lat = _anchor(picks, outline, (mask or prior or surface).raster, surface)
    if system is None:
        suits = own_crs and (spec.bounds or not grid_choice.stretch(own_crs, lon, lat))
        system = own_crs if own_crs and suits else _local_crs(lon, lat)
    to_grid = crs.transform(crs.LONLAT, system)
    (x,), (y,) = to_grid(np.array([lon]), np.array([lat]))
    if not math.isfinite(x):
        raise BedresError(f"{manifest}: [grid] crs cannot hold the glacier. Change or remove it.")

    polygons = outline.polygons(system).shapes if outline else None
    if spec.bounds:
        area = ice = (spec.bounds[0], spec.bounds[1], spec.bounds[2], spec.bounds[3])
    else:
        area = extent(surface.tiles, system) or (x - _REACH, y - _REACH, x + _REACH, y + _REACH)
        found = None
        if polygons is not None:
            found = _ice_in_outline(polygons, area, to_grid(*picks))
        elif mask:
            found = _ice_in_mask(mask, system, area, to_grid(*picks))
        elif prior:
            found = common(area, extent(prior.tiles, system))
        ice = found or area
        if found and (outline or mask):
            notes.say(
                'The grid is fitted around the ice that has the picks. around = "all" under [grid] '
                "maps every glacier on [surface]."
                if len(picks[0])
                else "The grid is fitted around all the ice on [surface]. [grid] can set another."
            )
    cell = own_spacing(base.layout) if system == base.layout.crs else None
    longest = length = max(ice[2] - ice[0], ice[3] - ice[1])
    cell_size = _cell_size(base, system, x, y)
    if polygons is not None and not len(picks[0]):
        longest = _range_length(polygons, ice)
        # A DEM that must be resampled anyway may as well trace the outline of a small glacier.
        areas = shapely.area(polygons[shapely.STRtree(polygons).query(shapely.box(*ice))])
        if len(areas) and areas.min() < _FEW_CELLS * cell_size**2:
            cell_size = min(cell_size, max(cell_size / 2, length / _REFINED_ACROSS))
    spacing = spec.spacing or _spacing(length, longest, cell, cell_size)
    bounds = spec.bounds or _bounds(ice, area, spacing, extent([base], system) if cell else None)
    return GridSpec(crs=spec.crs or system.to_wkt(), spacing=spacing, bounds=bounds)


def _on_tiles(tiles: list[Raster], lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    found = np.zeros(len(lon), bool)
    for layout in map(mosaic.layout_of, mosaic.lattices(tiles)):
        cells = layout.locate(*crs.transform(crs.LONLAT, layout.crs)(lon, lat))
        found |= inside(*cells, layout.shape)
    return found


def _anchor(
    picks: Pair, outline: Outline | None, ice: Raster, surface: GridSection
) -> tuple[float, float]:
    """Return a longitude and latitude amid the picks, or else amid the ice or the surface."""
    candidates = [picks]
    if outline and not len(picks[0]):
        corners = shapely.bounds(outline.polygons(crs.LONLAT).shapes)
        candidates.append((corners[:, 0], corners[:, 1]))
    for layout in (ice.layout, surface.raster.layout):
        middle = layout.coordinates(*(np.array([size / 2]) for size in layout.shape))
        candidates.append(crs.transform(layout.crs, crs.LONLAT)(*middle))
    for lon, lat in candidates:
        if len(usable := np.flatnonzero(_on_tiles(surface.tiles, lon, lat))):
            chosen = usable[np.argsort(lon[usable])[len(usable) // 2]]
            return float(lon[chosen]), float(lat[chosen])
    raise BedresError(
        f"{surface.raster.path}: its coordinates are not on the Earth. Check crs under [surface]."
    )


def _local_crs(lon: float, lat: float) -> CRS:
    """Return the UTM zone of a point, or the usual projection of a polar one.

    >>> [_local_crs(*at).to_epsg() for at in ((8, 46), (-73, -49), (351, 71), (0, -70))]
    [32632, 32718, 32629, 3031]
    """
    if lat < -60 or lat > 84:
        return CRS(3031 if lat < 0 else 3413)
    return CRS((32601 if lat >= 0 else 32701) + int((lon + 180) % 360 // 6))


def _ice_in_outline(polygons: np.ndarray, area: Bounds, picks: Pair) -> Bounds | None:
    """Return the box around the polygons that have picks, or else around all in the area."""
    tree, points = shapely.STRtree(polygons), np.unique(np.round(picks), axis=1)
    which, owners = tree.query(shapely.points(points.T))
    shapely.prepare(polygons[np.unique(owners)])
    chosen = np.unique(owners[shapely.intersects_xy(polygons[owners], *points[:, which])])
    if not len(chosen):
        chosen = tree.query(shapely.box(*area))
    return common(tuple(shapely.total_bounds(polygons[chosen])), area) if len(chosen) else None


def _ice_in_mask(mask: GridSection, system: CRS, area: Bounds, picks: Pair) -> Bounds | None:
    """Return the box around the bodies of ice that have picks, or else around all in the area."""
    from scipy import ndimage

    box = common(area, extent(mask.tiles, system))
    if box is None:
        return None
    width, height = box[2] - box[0], box[3] - box[1]
    spacing = max(width, height) / _PROBE_CELLS
    shape = math.ceil(height / spacing), math.ceil(width / spacing)
    probe, quiet = Grid(system.to_wkt(), spacing, box[0], box[3], *shape), Notes(silent=True)
    codes = Field(mask.tiles, QUANTITIES["mask"], mask.spec, probe, quiet).read(probe.window)
    ice = Legend(mask.raster, mask.spec, quiet).is_ice(codes)
    bodies, _ = ndimage.label(ice, np.ones((3, 3)))
    rows, cols = probe.locate(*picks)
    within = inside(rows, cols, shape)
    picked = np.setdiff1d(bodies[nearest_cell(rows[within], cols[within], shape)], [0])
    rows, cols = np.nonzero(np.isin(bodies, picked) if len(picked) else ice)
    if not len(rows):
        return None
    west, north = probe.coordinates(rows.min() - 1, cols.min() - 1)
    east, south = probe.coordinates(rows.max() + 1, cols.max() + 1)
    return float(west), float(south), float(east), float(north)


def check_edge(mask: GridSection, grid: Grid, notes: Notes) -> None:
    """Warn if a gridded mask has ice just beyond a grid that the user did not choose."""
    wide, quiet = grid.subgrid(grid.window.grow(2)), Notes(silent=True)
    field, (rows, cols) = Field(mask.tiles, QUANTITIES["mask"], mask.spec, wide, quiet), wide.shape
    legend = Legend(mask.raster, mask.spec, quiet)
    rims = (0, 0, 1, cols), (rows - 1, 0, rows, cols), (0, 0, rows, 1), (0, cols - 1, rows, cols)
    if any(legend.is_ice(field.read(Window(*rim))).any() for rim in rims):
        notes.warn(
            "[mask] has ice beyond the edge of the grid, which cuts it. Only the part on the grid "
            "is mapped, and counts in areas and volumes. For the rest, give a [surface] and any "
            '[prior] that cover it, and around = "all" or bounds under [grid].'
        )


def _cell_size(raster: Raster, system: CRS, x: float, y: float) -> float:
    """Return the side of a square as large as the raster's cell at a point of `system`."""
    layout = raster.layout
    points = np.array([x, x + 1, x]), np.array([y, y, y + 1])
    rows, cols = layout.locate(*crs.transform(system, layout.crs)(*points))
    cells = abs(np.linalg.det([rows[1:] - rows[0], cols[1:] - cols[0]]))
    return float(cells**-0.5) if cells > 0 else _COARSEST


def _rounded_up(value: float) -> float:
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in _ROUND if step * power >= value * (1 - 1e-6))


def _range_length(polygons: np.ndarray, ice: Bounds) -> float:
    """Return the length that sets the spacing of a range: that of its longest glacier, unless the
    whole would then have too many cells.
    """
    boxes = shapely.bounds(polygons).reshape(-1, 2, 2).clip(ice[:2], ice[2:])
    whole = max(ice[2] - ice[0], ice[3] - ice[1])
    return max(float(np.ptp(boxes, axis=1).max(initial=0)), whole * _MOST_ACROSS / _RANGE_ACROSS)


def _spacing(length: float, longest: float, own: float | None, cell_size: float) -> float:
    """Keep the source's `own` cells if they suit ice of this `length` and its `longest` glacier, or
    join whole numbers of them.
    """
    cell = own or _rounded_up(0.95 * cell_size)
    finest = max(min(longest / _MOST_ACROSS, _COARSEST), LEAST_SPACING)
    if cell < finest:
        return own * math.ceil(_rounded_up(finest / own)) if own else _rounded_up(finest)
    if length / cell < _FEWEST_ACROSS:
        return _rounded_up(max(length / (2 * _FEWEST_ACROSS), cell / 10, LEAST_SPACING))
    return cell


def _bounds(ice: Bounds, area: Bounds, spacing: float, lattice: Bounds | None) -> list[float]:
    """Put a margin around the ice, as far as the area reaches, and the edges on a lattice."""
    length = max(ice[2] - ice[0], ice[3] - ice[1])
    margin = max(_MARGIN_CELLS * spacing, _MARGIN_SHARE * length)
    origin = np.array([lattice[0], lattice[3]] if lattice else [0.0, 0.0])
    ice_low, ice_high = (np.reshape(ice, (2, 2)) - origin) / spacing
    area_low, area_high = (np.reshape(area, (2, 2)) - origin) / spacing
    low = np.maximum(np.floor(ice_low - margin / spacing), np.ceil(area_low - 1e-3))
    high = np.minimum(np.ceil(ice_high + margin / spacing), np.floor(area_high + 1e-3))
    high = np.maximum(high, low + 2)
    return [float(edge) for edge in np.ravel(np.array([low, high]) * spacing + origin)]
