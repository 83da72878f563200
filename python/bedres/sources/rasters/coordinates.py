"""Works out where the cells of a NetCDF or HDF5 variable lie."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.sources import crs, units
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import Notes, listing
from bedres.sources.rasters import hdf, products
from bedres.sources.rasters.hdf import Container, Variable
from bedres.sources.rasters.layouts import Axes, Axis, Layout
from bedres.sources.rasters.mesh import Mesh
from bedres.sources.rasters.raster import no_crs

_NAMES = {
    "x": r"x\d*|xc|x\d+_\d+|surf_x|east(ing)?|projection_x_coordinate",
    "y": r"y\d*|yc|y\d+_\d+|surf_y|north(ing)?|projection_y_coordinate",
    "lon": r"lon|long|longitude|nav_lon|degrees?_?e(ast)?",
    "lat": r"lat|latitude|nav_lat|degrees?_?n(orth)?",
    "rlon": r"rlon|grid_longitude",
    "rlat": r"rlat|grid_latitude",
}
_MOST_NODES = 25_000_000

Coordinates = tuple[Variable, Variable]


class Placement(NamedTuple):
    """A layout, and which of the variable's dimensions are its rows and its columns.

    `unit` is that of the stored coordinates.
    """

    layout: Layout
    row_axis: int
    col_axis: int
    unit: str


def place(
    file: Container,
    name: str,
    spec: FieldSpec,
    section: str,
    lender: Container | None,
    notes: Notes,
) -> Placement:
    """Place a variable by the manifest's x and y, or else by the coordinates beside it.

    Coordinates that the manifest names and the file lacks are taken from `lender`.
    """
    variable, where = file.variables[name], f"{file.path}: {section}"
    declared = crs_attributes(file, name)
    system = crs.stated(spec.crs, where) if spec.crs else crs.from_attributes(*declared)
    flat: Coordinates | None
    if spec.x and spec.y:
        home = lender if lender and not file.matching(spec.x) and lender.matching(spec.x) else file
        if home is not file:
            notes.say(f"{section} coordinates taken from {home.path.name}")
        x = home.variables[home.named(spec.x, section, "x")]
        y = home.variables[home.named(spec.y, section, "y")]
        if role_of(x) in ("y", "lat") and role_of(y) in ("x", "lon"):
            raise BedresError(f"{where} has x = {spec.x!r} and y = {spec.y!r}. Swap them.")
        if _are_degrees(x, y) and not (spec.crs and system and system.is_geographic):
            system = crs.LONLAT
        flat, degrees = (x, y), None
    else:
        flat, degrees = _candidates(file, name)
    if flat:
        system = system or products.implied_crs(name, flat[1], section, notes)
    if flat and system and (spec.x or _suits(system, flat[0], bool(degrees))):
        placement = _build(variable, *flat, system, where)
        if not degrees or _agree(placement.layout, *degrees):
            return placement
        if spec.crs or degrees[0].size > _MOST_NODES:
            line = f"{section} its crs disagrees with the longitudes and latitudes in the file."
            notes.warn(line)
            notes.refuse(f'{line} Set crs = "EPSG:...".', unless=spec.crs)
            return placement
    if degrees:
        if degrees[0].ndim > 1:
            notes.say(f"{section} placed by its {degrees[0].name} and {degrees[1].name}")
        plain = system is not None and system.is_geographic and not system.is_derived
        return _build(variable, *degrees, system if system and plain else crs.LONLAT, where)
    if flat and system:
        raise BedresError(
            f"{file.path}: {flat[0].name} and {flat[1].name} cannot be coordinates in "
            f'{system.name}. Under {section}, set crs = "EPSG:..." to their projection.'
        )
    if flat:
        raise no_crs(file.path, section)
    raise BedresError(
        f'{file.path}: no coordinates were found for {name}. Under {section}, add x = "..." and '
        f'y = "...", from this file ({listing(file.variables)}) or that of [surface].'
    )


def crs_attributes(file: Container, name: str) -> list[hdf.Attributes]:
    """Return the attributes of a variable's grid mapping, its own, its group's and its file's."""
    variable, around = file.variables[name], file.around(name)
    own = hdf.attributes_of(variable)
    wanted = re.split("[: ]", str(own.get("grid_mapping", "")))[0].split("/")[-1]
    if wanted in around:
        mappings = [hdf.attributes_of(around[wanted])]
    else:
        marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
        mappings = [a for a in map(hdf.attributes_of, around.values()) if marks & a.keys()]
    mapping = mappings[0] if len(mappings) == 1 else {}
    return [mapping, own, hdf.attributes_of(variable.group()), file.attributes]


def role_of(variable: Variable, *, loosely: bool = False) -> str | None:
    """Say which coordinate a variable is. For one known to be some, a word of its name will do."""
    attributes = hdf.attributes_of(variable)
    clues = (attributes.get("standard_name"), variable.name, attributes.get("units"))
    words = re.findall("[a-z]+", variable.name.lower()) if loosely else []
    for clue in (*clues, attributes.get("axis"), *words):
        for role, pattern in _NAMES.items():
            if re.fullmatch(pattern, str(clue), re.I):
                in_degrees = re.match(r"degrees?_?[en]", str(attributes.get("units")), re.I)
                return {"x": "lon", "y": "lat"}.get(role, role) if in_degrees else role
    return None


def _candidates(file: Container, name: str) -> tuple[Coordinates | None, Coordinates | None]:
    """Return the variable's map coordinates, and its longitudes and latitudes, if it has them."""
    variable = file.variables[name]
    found: dict[str | None, Variable] = {}
    listed = hdf.names_in(variable, "coordinates")
    nearest_first = sorted(
        file.around(name).values(),
        key=lambda other: (other.name not in listed, other.name not in variable.dimensions),
    )
    for other in nearest_first:
        if other is not variable and hdf.is_numeric(other) and _spans(other, variable):
            found.setdefault(role_of(other, loosely=other.name in listed), other)
    pairs = [
        (found[x], found[y]) if x in found and y in found else None
        for x, y in (("x", "y"), ("rlon", "rlat"), ("lon", "lat"))
    ]
    return pairs[0] or pairs[1], pairs[2] if pairs[2] and _are_degrees(*pairs[2]) else None


def _is_bare(variable: Variable) -> bool:
    return any(name.startswith("phony_dim") for name in variable.dimensions)


def _spans(coordinate: Variable, variable: Variable) -> bool:
    if _is_bare(variable):
        return coordinate.ndim in (1, 2) and set(coordinate.shape) <= set(variable.shape)
    return coordinate.ndim in (1, 2) and set(coordinate.dimensions) <= set(variable.dimensions)


def _are_degrees(x: Variable, y: Variable) -> bool:
    """Look at the values too: some files label kilometres as degrees."""
    if (role_of(x, loosely=True), role_of(y, loosely=True)) != ("lon", "lat"):
        return False
    middle = tuple(size // 2 for size in y.shape)
    return bool(abs(_values(y, middle)) <= 90)


def _suits(system: CRS, x: Variable, has_degrees: bool) -> bool:
    if role_of(x) == "rlon":
        # Descriptions of a rotated pole are often wrong, so they are the last resort.
        return bool(system.is_geographic and system.is_derived) and not has_degrees
    if system.is_geographic:
        in_metres = units.length(hdf.units_of(x))
        return not in_metres and bool(np.abs(_values(x)).max() <= 360)
    return True


def _values(variable: Variable, where: object = ...) -> np.ndarray:
    stored, attributes = np.asarray(variable[where]), hdf.attributes_of(variable)
    if "scale_factor" in attributes or "add_offset" in attributes:
        return hdf.decode(np.atleast_1d(stored), attributes, []).reshape(stored.shape)
    return stored


def _scale(coordinate: Variable, system: CRS) -> float:
    return crs.axis_scale(hdf.units_of(coordinate), system)


def _dimensions(variable: Variable, coordinate: Variable, where: str) -> list[int]:
    """Return the dimensions of `variable` that those of `coordinate` run along."""
    named = not (_is_bare(variable) or _is_bare(coordinate))
    if named and _spans(coordinate, variable):
        axes = [variable.dimensions.index(name) for name in coordinate.dimensions]
        if tuple(variable.shape[axis] for axis in axes) == coordinate.shape:
            return axes
    elif coordinate.ndim == 2 and coordinate.shape == variable.shape[-2:]:
        return [variable.ndim - 2, variable.ndim - 1]
    elif coordinate.ndim == 1 and variable.shape.count(coordinate.size) == 1:
        return [variable.shape.index(coordinate.size)]
    elif coordinate.ndim == 1 and coordinate.size in variable.shape:
        raise BedresError(
            f"{where} {variable.name} is square and its dimensions have no names, so either may be "
            "x. Give x and y as two-dimensional arrays, or save it as NetCDF."
        )
    raise BedresError(
        f"{where} {coordinate.name} has shape {coordinate.shape}, which does not fit "
        f"{variable.name}, {variable.shape}. Set x and y to its coordinate variables."
    )


def _line(coordinate: Variable, axes: list[int]) -> tuple[np.ndarray, int] | None:
    """Return a coordinate's values and dimension, if it varies along only one."""
    if coordinate.ndim == 1:
        return _values(coordinate), axes[0]
    for along in (0, 1):
        last = coordinate.shape[1 - along] - 1
        cuts = [(slice(None), at)[:: 1 - 2 * along] for at in (0, last // 2, last)]
        lines = np.array([_values(coordinate, cut) for cut in cuts])
        if np.abs(lines - lines[0]).max() < 1e-4 * np.ptp(lines[0]) / len(lines[0]):
            return lines[0], axes[along]
    return None


def _build(variable: Variable, x: Variable, y: Variable, system: CRS, where: str) -> Placement:
    x_axes, y_axes = _dimensions(variable, x, where), _dimensions(variable, y, where)
    if len({*x_axes, *y_axes}) != 2 or min(*x.shape, *y.shape) < 2:
        raise BedresError(
            f"{where} {variable.name} is not a grid of at least 2 x 2 cells over {x.name} and "
            f"{y.name}. Name another variable, or grid it first."
        )
    x_line, y_line = _line(x, x_axes), _line(y, y_axes)
    if x_line and y_line and x_line[1] != y_line[1]:
        eastings = x_line[0]
        if system.is_geographic and np.abs(np.diff(eastings)).max() > 180:
            eastings = np.unwrap(eastings, period=360)
        columns, rows = _axis(eastings, x, system, where), _axis(y_line[0], y, system, where)
        return Placement(Axes(system, columns, rows), y_line[1], x_line[1], hdf.units_of(x))
    if x_axes != y_axes:
        raise BedresError(f"{where} {x.name} and {y.name} differ in shape. Set x and y to a pair.")
    if x.size > _MOST_NODES:
        raise BedresError(
            f"{where} {variable.name} is on a curvilinear grid past the limit of {_MOST_NODES:,} "
            "cells. Crop it, or set crs if its x and y are those of a projection."
        )
    nodes = (_values(c).astype(float) * _scale(c, system) for c in (x, y))
    return Placement(Mesh(system, *nodes), x_axes[0], x_axes[1], hdf.units_of(x))


def _axis(values: np.ndarray, coordinate: Variable, system: CRS, where: str) -> Axis:
    steps = np.diff(values.astype(float))
    if not (np.abs(values) < 1e9).all() or not ((steps > 0).all() or (steps < 0).all()):
        raise BedresError(
            f"{where} {coordinate.name} does not rise or fall steadily, so it cannot place a grid. "
            "Set x and y to the coordinate variables, or export the file again."
        )
    return Axis.through(values, _scale(coordinate, system))


def _agree(layout: Layout, lon: Variable, lat: Variable) -> bool:
    """Tell whether the middle cell's longitude and latitude fall within a quarter cell of it."""
    if lon.ndim != 2 or lon.shape != lat.shape:
        return True
    middle = tuple(size // 2 for size in lon.shape)
    point = (np.array([_values(angle, middle)], float) for angle in (lon, lat))
    found = layout.locate(*crs.transform(crs.LONLAT, layout.crs)(*point))
    return all(abs(at[0] - size // 2) <= 0.25 for at, size in zip(found, layout.shape, strict=True))
