"""The two components of velocity, turned to follow the grid's axes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.grid import Grid, Window
from bedres.sources import crs
from bedres.sources.fields import Field
from bedres.sources.manifest import FieldSpec
from bedres.sources.notes import Notes
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters import lattice
from bedres.sources.rasters.layouts import spread
from bedres.sources.rasters.mesh import Mesh
from bedres.sources.rasters.raster import Raster
from bedres.sources.sections import GridSection


class Velocity:
    def __init__(self, vx: GridSection, vy: GridSection, grid: Grid, notes: Notes) -> None:
        east, north = vx.raster, vy.raster
        if vx.identity == vy.identity:
            raise BedresError(f"{east.path}: [vx] and [vy] both name {east.name}. Correct one.")
        self._grid, self._target = grid, CRS(grid.crs)
        self._basis = _basis(east, vx.spec, notes)
        corners = grid.coordinates(*spread(grid.shape, 3))
        in_basis = crs.transform(self._target, self._basis)(*corners)
        if not crs.coincide(self._basis, _basis(north, vy.spec, notes), *in_basis):
            raise BedresError(f"{north.path}: [vx] and [vy] are in different CRSs. Check each crs.")
        if east.zero_is_fill and north.zero_is_fill and east.window == north.window:
            notes.say("[vx] and [vy] declare 0 as a fill: taken as one only where both are 0")
            east, north = _fill_where_both_zero(east, north), _fill_where_both_zero(north, east)
        self.fields = {
            "vx": Field(east, QUANTITIES["vx"], vx.spec.units, grid, notes),
            "vy": Field(north, QUANTITIES["vy"], vy.spec.units, grid, notes),
        }
        self._turns = not crs.coincide(self._target, self._basis, *corners)
        if self._turns:
            notes.say(f"[vx] and [vy] rotated from the axes of {crs.label(self._basis)}")

    def read(self, window: Window) -> dict[str, np.ndarray]:
        vx, vy = self.fields["vx"].read(window), self.fields["vy"].read(window)
        if not self._turns:
            return {"vx": vx, "vy": vy}
        xx, xy, yx, yy = lattice.evaluate(self._directions, self._grid, window, 1e-4)
        east, north = vx * xx + vy * yx, vx * xy + vy * yy
        length = np.hypot(east, north)
        keep_speed = np.divide(np.hypot(vx, vy), length, out=np.ones_like(length), where=length > 0)
        return {"vx": east * keep_speed, "vy": north * keep_speed}

    def _directions(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the source's axes as unit vectors on the grid: its Jacobian, normalised."""
        u, v = crs.transform(self._target, self._basis)(x, y)
        back = crs.transform(self._basis, self._target)
        step = 1e-6 if self._basis.is_geographic else 1 / crs.metres_per_unit(self._basis)
        along_x = np.subtract(back(u + step, v), back(u - step, v))
        along_y = np.subtract(back(u, v + step), back(u, v - step))
        with np.errstate(invalid="ignore"):
            return *(along_x / np.hypot(*along_x)), *(along_y / np.hypot(*along_y))


def _basis(raster: Raster, spec: FieldSpec, notes: Notes) -> CRS:
    """Return the CRS whose axes a component follows."""
    compass = "eastward" in raster.description or "northward" in raster.description
    if not isinstance(raster.layout, Mesh):
        if compass and raster.layout.crs.is_projected:
            notes.warn(
                f"{raster.section} is labelled eastward or northward, but is taken to follow the "
                "axes of its projection, as in the usual products. If it does not, rotate it first."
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
