"""The optional fields, on which the mask does not depend. Velocity is turned to the grid's axes."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from pyproj import CRS, Proj

from bedres.errors import BedresError
from bedres.grids.crs_label import crs_label
from bedres.grids.grid import Grid, Window
from bedres.region.region import COVARIATE
from bedres.sources import crs
from bedres.sources.fields.field import Field
from bedres.sources.fields.sections import GridSection
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import Notes, listing
from bedres.sources.quantities import QUANTITIES, quantity_of
from bedres.sources.rasters import lattice
from bedres.sources.rasters.layouts import Pair, spread
from bedres.sources.rasters.mesh import Mesh
from bedres.sources.rasters.overlap import meeting
from bedres.sources.rasters.raster import Raster
from bedres.sources.rasters.resample import Resampler, sums_of

_LEAST_TURN = 10.0  # degrees


class OptionalFields:
    def __init__(self, sections: dict[str, GridSection], grid: Grid, notes: Notes) -> None:
        self._velocity = None
        if "vx" in sections:
            self._velocity = Velocity(sections["vx"], sections["vy"], grid, notes)
        self._scalars = {
            name: _scalar(name, section, grid, notes)
            for name, section in sections.items()
            if name in ("prior_error", "smb", "dhdt") or name.startswith(COVARIATE)
        }
        self.fields = (self._velocity.fields if self._velocity else {}) | self._scalars
        stated = sections.get("prior_error")
        self.prior_error_is_calibrated = stated is not None and all(map(_is_ours, stated.tiles))
        if self.prior_error_is_calibrated:
            notes.say("[prior_error] is of a bed that bedres wrote, and is taken as it stands")

    def read(self, window: Window, near_ice: np.ndarray) -> dict[str, np.ndarray]:
        """Read the prior's error and whatever needs no resampling; the rest only near ice."""
        everywhere = {n for n, f in self.fields.items() if f.copies or n == "prior_error"}
        wanted = self.fields.keys() if near_ice.any() else everywhere
        values = self._velocity.read(window) if self._velocity and {"vx", "vy"} & wanted else {}
        values |= {name: f.read(window) for name, f in self._scalars.items() if name in wanted}
        return {
            name: array if name in everywhere else np.where(near_ice, array, np.nan)
            for name, array in values.items()
        }


def _scalar(name: str, section: GridSection, grid: Grid, notes: Notes) -> Field:
    """A rate of exactly 0 is what models write off the ice, so it is a hole when resampling."""
    tiles, quantity = section.tiles, quantity_of(name)
    if name in ("smb", "dhdt") and _may_blend_zeros(section, grid):
        tiles = [replace(tile, zero_is_fill=True) for tile in tiles]
    return Field(tiles, quantity, section.spec, grid, notes)


def _may_blend_zeros(section: GridSection, grid: Grid) -> bool:
    near = [section.tiles[number] for number in meeting(section.tiles, grid)]
    return section.spec.nodata is None and not all(Resampler(one, grid).copies for one in near)


def _is_ours(raster: Raster) -> bool:
    return "bedres_bed_version" in raster.file_attributes | raster.attributes


class Velocity:
    def __init__(self, vx: GridSection, vy: GridSection, grid: Grid, notes: Notes) -> None:
        if vx.identity == vy.identity:
            raise BedresError(
                f"{vx.raster.path}: [vx] and [vy] both name {vx.raster.name}. Correct one."
            )
        east, north = vx.tiles, vy.tiles
        paired = [tile.window for tile in east] == [tile.window for tile in north]
        declared = all(tile.zero_is_fill for tile in (*east, *north))
        if paired and (declared or _may_blend_zeros(vx, grid)):
            notes.say("[vx] and [vy] have a hole wherever both are exactly 0")
            east = list(map(_fill_where_both_zero, vx.tiles, vy.tiles))
            north = list(map(_fill_where_both_zero, vy.tiles, vx.tiles))
        self.fields = {
            "vx": Field(east, QUANTITIES["vx"], vx.spec, grid, notes),
            "vy": Field(north, QUANTITIES["vy"], vy.spec, grid, notes),
        }
        self._grid, self._target = grid, CRS(grid.crs)
        self._corners = grid.coordinates(*spread(grid.shape, 3))
        bases = [_basis(raster, vx.spec, grid, notes) for raster in self.fields["vx"].rasters]
        others = [_basis(raster, vy.spec, grid, notes) for raster in self.fields["vy"].rasters]
        self._turns = not all(self._agree(self._target, basis) for basis in bases + others)
        if self._turns:
            if len(bases) != len(others) or not all(map(self._agree, bases, others)):
                raise BedresError(
                    f"{vy.raster.path}: [vx] and [vy] are in different CRSs, or on different "
                    "tiles. Check each crs and path."
                )
            labels = listing(dict.fromkeys(map(crs_label, bases)), width=200)
            notes.say(f"[vx] and [vy] rotated from the axes of {labels}")
        self._bases = bases

    def _agree(self, first: CRS, second: CRS) -> bool:
        return crs.coincide(first, second, *crs.transform(self._target, first)(*self._corners))

    def read(self, window: Window) -> dict[str, np.ndarray]:
        if not self._turns:
            return {name: field.read(window) for name, field in self.fields.items()}
        resamplers = (self.fields[name].resamplers for name in ("vx", "vy"))
        turned = [
            self._turned(along_x.read(window), along_y.read(window), basis, window)
            for basis, along_x, along_y in zip(self._bases, *resamplers, strict=True)
        ]
        return {
            name: field.combine(sums_of(pair[axis]) for pair in turned)
            for axis, (name, field) in enumerate(self.fields.items())
        }

    def _turned(self, vx: np.ndarray, vy: np.ndarray, basis: CRS, window: Window) -> Pair:
        directions = partial(self._directions, basis)
        xx, xy, yx, yy = lattice.evaluate(directions, self._grid, window, 1e-4)
        east, north = vx * xx + vy * yx, vx * xy + vy * yy
        length = np.hypot(east, north)
        keep_speed = np.divide(np.hypot(vx, vy), length, out=np.ones_like(length), where=length > 0)
        return east * keep_speed, north * keep_speed

    def _directions(self, basis: CRS, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the source's axes as unit vectors on the grid: its Jacobian, normalised."""
        u, v = crs.transform(self._target, basis)(x, y)
        back = crs.transform(basis, self._target)
        step = 1e-6 if basis.is_geographic else 1 / crs.metres_per_unit(basis)
        along_x = np.subtract(back(u + step, v), back(u - step, v))
        along_y = np.subtract(back(u, v + step), back(u, v - step))
        with np.errstate(invalid="ignore"):
            return *(along_x / np.hypot(*along_x)), *(along_y / np.hypot(*along_y))


def _basis(raster: Raster, spec: FieldSpec, grid: Grid, notes: Notes) -> CRS:
    """Return the CRS whose axes a component follows."""
    compass = "eastward" in raster.description or "northward" in raster.description
    if not isinstance(raster.layout, Mesh):
        if compass and raster.layout.crs.is_projected:
            middle = grid.coordinates(*spread(grid.shape, 3))
            lon, lat = crs.transform(CRS(grid.crs), crs.LONLAT)(*middle)
            turn = np.abs(Proj(raster.layout.crs).get_factors(lon, lat).meridian_convergence).max()
            if turn > _LEAST_TURN:
                notes.refuse(
                    f"{raster.section} is labelled eastward or northward, and its grid is turned "
                    f"by {turn:.0f} degrees. If it follows the grid's axes, as the usual products "
                    'do, confirm its projection with crs = "EPSG:...". If not, rotate it first.',
                    unless=spec.crs,
                )
        return raster.layout.crs
    if spec.crs:
        return crs.stated(spec.crs, raster.section)
    if compass or raster.layout.given.is_projected:
        return raster.layout.given
    raise BedresError(
        f"{raster.path}: {raster.name} is on a curvilinear grid, and its direction is not given. "
        'If the components point east and north, add crs = "EPSG:4326" under [vx] and [vy].'
    )


def _fill_where_both_zero(component: Raster, other: Raster) -> Raster:
    def read(window: Window) -> np.ndarray:
        values = component.read(window)
        return np.where((values == 0) & (other.read(window) == 0), np.nan, values)

    return replace(component, read=read, zero_is_fill=False)
