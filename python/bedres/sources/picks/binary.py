"""Columns of picks in MATLAB, NetCDF, Parquet and GIS files."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from bedres.errors import BedresError
from bedres.sources import crs, units
from bedres.sources.crs import Vertical
from bedres.sources.datum import as_text
from bedres.sources.formats.vectors import Arrays, open_layer
from bedres.sources.manifest.schema import PicksSpec
from bedres.sources.notes import listing
from bedres.sources.picks.columns import split_header
from bedres.sources.rasters import hdf
from bedres.sources.rasters.coordinates import role_of


@dataclass(frozen=True)
class Columns:
    """`read` yields the named columns, in one piece or several.

    `units`, `descriptions` and `verticals` hold what the file declares of some columns. If it is
    `placed`, x and y are its points, which hold over any fields of longitude and latitude.
    """

    names: list[str]
    read: Callable[[list[str]], Iterable[Arrays]]
    crs: CRS | None = None
    units: dict[str, str] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    verticals: dict[str, Vertical] = field(default_factory=dict)
    placed: bool = False


def netcdf(file: hdf.Container) -> Columns:
    variables = dict(file.variables)
    # A coordinate also goes by its usual name, if the file says which one it is.
    listed = {name for v in variables.values() for name in hdf.names_in(v, "coordinates")}
    taken = {split_header(name)[0] for name in variables}
    for variable in file.variables.values():
        role = role_of(variable, loosely=variable.name in listed)
        if role and role not in taken:
            variables.setdefault(role, variable)
    attributes = {name: hdf.attributes_of(variable) for name, variable in variables.items()}

    def column(name: str) -> np.ndarray:
        stored = np.ravel(variables[name][...])
        if stored.dtype.kind not in "fiu":
            return stored
        return hdf.decode(stored, attributes[name], hdf.declared_fills(attributes[name]))

    mapping = next(
        (a for a in attributes.values() if {"crs_wkt", "grid_mapping_name"} & a.keys()), {}
    )
    labels = {name: units.label(own.get("units", "")) for name, own in attributes.items()}
    return Columns(
        list(variables),
        lambda names: [{name: column(name) for name in names}],
        crs.from_attributes(mapping, file.attributes),
        {name: label for name, label in labels.items() if label},
        {name: as_text(own) + as_text(file.attributes) for name, own in attributes.items()},
        dict.fromkeys(variables, crs.vertical(*crs.named_in(mapping, file.attributes))),
    )


def matlab(path: Path, spec: PicksSpec, section: str) -> Columns:
    """Read arrays at the top level or in structs, where they go by "struct.field" if need be.

    If the manifest numbers its columns, they are those of a matrix.
    """
    with path.open("rb") as file:
        is_hdf = file.read(10) == b"MATLAB 7.3"
    import h5py

    if is_hdf or h5py.is_hdf5(path):
        with h5py.File(path) as file:
            shapes = {key: array.shape for key, array in _leaves(file, h5py.Dataset)}

        def load(wanted: list[str]) -> list[np.ndarray]:
            with h5py.File(path) as file:
                return [file[key.replace(".", "/")][()].T for key in wanted]

    else:
        from scipy.io import loadmat

        with warnings.catch_warnings(action="error"):
            arrays = dict(_leaves(loadmat(path, simplify_cells=True), np.ndarray | float | int))
        shapes = {key: np.shape(array) for key, array in arrays.items()}

        def load(wanted: list[str]) -> list[np.ndarray]:
            return [arrays[key] for key in wanted]

    short = [key.rpartition(".")[2] for key in shapes]
    full = {s if short.count(s) == 1 else key: key for s, key in zip(short, shapes, strict=True)}
    _refuse_open_polar_radar(path, shapes, spec)
    matrices = [
        name for name, key in full.items() if len(shapes[key]) == 2 and min(shapes[key]) > 1
    ]
    if isinstance(spec.x, int) and matrices:
        chosen = [n for n in matrices if n.casefold() == (spec.variable or n).casefold()]
        if len(chosen) != 1:
            raise BedresError(
                f"{path}: its matrices are {listing(matrices)}. Under {section}, choose one with "
                'variable = "...".'
            )
        return _matrix(load([full[chosen[0]]])[0])

    def read(names: list[str]) -> Iterator[Arrays]:
        columns = dict(zip(names, map(np.squeeze, load([full[n] for n in names])), strict=True))
        if len(sizes := {column.shape for column in columns.values()}) > 1:
            raise BedresError(
                f"{path}: {listing(names)} differ in shape: {listing(sizes)}. Save vectors."
            )
        yield {name: np.ravel(column) for name, column in columns.items()}

    return Columns(list(full), read)


def _refuse_open_polar_radar(path: Path, arrays: Iterable[str], spec: PicksSpec) -> None:
    names = {key.partition(".")[0].lower() for key in arrays}
    is_layers = {"lat", "lon", "elev", "twtt"} <= names
    is_older = {"gps_time", "latitude", "elevation"} <= names and names & {"layerdata", "bottom"}
    added = names & {"thickness", "bed", str(spec.thickness or spec.bed).lower()} - {
        "twtt",
        "bottom",
    }
    if (is_layers or is_older) and not added:
        raise BedresError(
            f"{path}: is an Open Polar Radar (CReSIS) layer or echogram file, which holds two-way "
            "travel times and is not read. Download the same flight's L2 CSV file instead."
        )


def _matrix(matrix: np.ndarray) -> Columns:
    """Number the columns. The picks run along the longer side."""
    if matrix.shape[1] > matrix.shape[0] > 2:
        matrix = matrix.T
    columns = {str(number): column for number, column in enumerate(matrix.T, 1)}
    return Columns(list(columns), lambda names: [{name: columns[name] for name in names}])


def _leaves(tree: Any, kind: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, kind):
            yield prefix + name, value
        elif hasattr(value, "items") and not name.startswith("#"):
            yield from _leaves(value, kind, f"{prefix}{name}.")


def features(path: Path, spec: PicksSpec, section: str) -> Columns:
    """Read a GIS or Parquet file. Its points give x and y, and z if no field is so named."""
    layer = open_layer(path, spec.layer, section)
    if not layer.has_shapes or str(spec.x).casefold() in map(str.casefold, layer.fields):
        return Columns(layer.fields, lambda names: (a for a, _ in layer.read(names, False)))
    # Fields called x and y may be in another CRS.
    fields = [name for name in layer.fields if split_header(name)[0] not in ("x", "y")]
    wants_z = "z" in (str(spec.bed).lower(), str(spec.thickness).lower())
    has_z_field = any(split_header(name)[0] == "z" for name in fields)
    axes = ["x", "y", "z"] if wants_z and not has_z_field else ["x", "y"]

    def read(names: list[str]) -> Iterator[Arrays]:
        for arrays, stored in layer.read([name for name in names if name not in axes], True):
            points, owners = _vertices(path, shapely.from_wkb(stored), with_z="z" in axes)
            arrays = {name: array[owners] for name, array in arrays.items()}
            yield arrays | dict(zip(axes, points.T, strict=True))

    verticals = {"z": crs.vertical(layer.crs)} if "z" in axes else {}
    system = crs.understand(layer.crs)
    placed = system is not None and (system.is_geographic or not spec.crs)
    return Columns(axes + fields, read, system, verticals=verticals, placed=placed)


def _vertices(path: Path, shapes: np.ndarray, *, with_z: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the picks' coordinates and each one's feature. A line's vertices need heights."""
    if with_z and len(shapes) and not shapely.has_z(shapes).any():
        raise BedresError(f"{path}: its points have no Z. Name a field, or export it in 3D.")
    if not with_z and (shapely.get_num_coordinates(shapes) > 1).any():
        raise BedresError(
            f"{path}: holds lines, polygons or multipoints. Export one point a pick, or set "
            'bed = "z" if the height of each vertex is the bed.'
        )
    unplaced = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    shapes = np.where(unplaced, shapely.Point(np.inf, np.inf), shapes)
    return shapely.get_coordinates(shapes, include_z=with_z, return_index=True)
