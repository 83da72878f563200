"""Columns of picks in MATLAB, NetCDF, Parquet and GIS files."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.sources import crs
from bedres.sources.formats import truncated
from bedres.sources.manifest import PicksSpec
from bedres.sources.notes import listing
from bedres.sources.picks.columns import split_header
from bedres.sources.rasters import hdf

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Columns:
    """`read` yields the named columns, in one piece or several."""

    names: list[str]
    read: Callable[[list[str]], Iterable[Arrays]]
    crs: CRS | None = None
    units: dict[str, str] = field(default_factory=dict)


def netcdf(file: hdf.Container) -> Columns:
    attributes = {name: hdf.attributes_of(variable) for name, variable in file.variables.items()}

    def column(name: str) -> np.ndarray:
        stored = np.ravel(file.variables[name][...])
        if stored.dtype.kind not in "fiu":
            return stored
        return hdf.decode(stored, attributes[name], hdf.declared_fills(attributes[name]))

    mapping = next(
        (a for a in attributes.values() if {"crs_wkt", "grid_mapping_name"} & a.keys()), {}
    )
    return Columns(
        list(file.variables),
        lambda names: [{name: column(name) for name in names}],
        crs.from_attributes(mapping, file.attributes),
        {name: str(own["units"]) for name, own in attributes.items() if "units" in own},
    )


def matlab(path: Path) -> Columns:
    """Read arrays at the top level or in structs, where they go by "struct.field" if need be."""
    with path.open("rb") as file:
        is_hdf = file.read(10) == b"MATLAB 7.3"
    import h5py

    if is_hdf or h5py.is_hdf5(path):
        with h5py.File(path) as file:
            keys = [key for key, _ in _leaves(file, h5py.Dataset)]

        def load(wanted: list[str]) -> list[np.ndarray]:
            with h5py.File(path) as file:
                return [file[key.replace(".", "/")][()].T for key in wanted]

    else:
        from scipy.io import loadmat

        with warnings.catch_warnings(action="error"):
            arrays = dict(_leaves(loadmat(path, simplify_cells=True), np.ndarray | float | int))
        keys = list(arrays)

        def load(wanted: list[str]) -> list[np.ndarray]:
            return [arrays[key] for key in wanted]

    short = [key.rpartition(".")[2] for key in keys]
    full = {s if short.count(s) == 1 else key: key for s, key in zip(short, keys, strict=True)}

    def read(names: list[str]) -> Iterator[Arrays]:
        columns = dict(zip(names, map(np.squeeze, load([full[n] for n in names])), strict=True))
        if len(shapes := {column.shape for column in columns.values()}) > 1:
            raise BedresError(
                f"{path}: {listing(names)} differ in shape: {listing(shapes)}. Save vectors."
            )
        yield {name: np.ravel(column) for name, column in columns.items()}

    return Columns(list(full), read)


def _leaves(tree: Any, kind: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, kind):
            yield prefix + name, value
        elif hasattr(value, "items") and not name.startswith("#"):
            yield from _leaves(value, kind, f"{prefix}{name}.")


def parquet(path: Path, spec: PicksSpec) -> Columns:
    arrow = _optional("pyarrow.parquet", path)
    schema = arrow.read_schema(path)
    geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
    geometry = None if _names_coordinates(spec, schema.names) else geo.get("primary_column")
    system = None
    if geometry:
        declared = geo["columns"][geometry].get("crs", "OGC:CRS84")
        system = crs.understand(declared if isinstance(declared, str) else json.dumps(declared))

    def read(names: list[str]) -> Iterator[Arrays]:
        wanted = [name for name in names if not (geometry and name in ("x", "y"))]
        with arrow.ParquetFile(path) as file:
            for batch in file.iter_batches(columns=[*wanted, geometry] if geometry else wanted):
                arrays = {n: batch[n].to_numpy(zero_copy_only=False) for n in batch.schema.names}
                yield arrays | _points(path, arrays.pop(geometry)) if geometry else arrays

    return Columns(_with_points(schema.names) if geometry else schema.names, read, system)


def vector(path: Path, spec: PicksSpec, section: str) -> Columns:
    pyogrio = _optional("pyogrio", path)
    if path.suffix.lower() == ".shp":
        # GDAL would read the missing points as empty ones.
        with path.open("rb") as file:
            if 2 * int.from_bytes(file.read(28)[24:], "big") > path.stat().st_size:
                raise truncated(path)
    with warnings.catch_warnings(action="ignore"):
        layers = [str(name) for name, _ in pyogrio.list_layers(path)]
        if spec.layer not in layers and (spec.layer or len(layers) != 1):
            raise BedresError(
                f"{path}: its layers are {listing(layers)}. Under {section}, choose one with "
                'layer = "...".'
            )
        info = pyogrio.read_info(path, layer=spec.layer)
    fields = [str(name) for name in info["fields"]]
    points = info["geometry_type"] is not None and not _names_coordinates(spec, fields)

    def read(names: list[str]) -> Iterator[Arrays]:
        wanted = [name for name in names if not (points and name in ("x", "y"))]
        with warnings.catch_warnings(action="ignore"):
            meta, _, shapes, values = pyogrio.raw.read(
                path, layer=spec.layer, columns=wanted, read_geometry=points
            )
        arrays = dict(zip(meta["fields"], values, strict=True))
        yield arrays | _points(path, shapes) if points else arrays

    if points:
        return Columns(_with_points(fields), read, crs.understand(info["crs"]))
    return Columns(fields, read)


def _names_coordinates(spec: PicksSpec, names: list[str]) -> bool:
    """Tell whether the manifest asks for columns in place of the geometry."""
    return str(spec.x).casefold() in map(str.casefold, names)


def _with_points(names: list[str]) -> list[str]:
    """Put the geometry's x and y in place of columns so named, which may be in another CRS."""
    return ["x", "y", *(name for name in names if split_header(name)[0] not in ("x", "y"))]


def _points(path: Path, geometries: np.ndarray) -> Arrays:
    shapely = _optional("shapely", path)
    shapes = shapely.from_wkb(geometries)
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    if len(np.unique(owners)) < len(owners):
        raise BedresError(f"{path}: holds lines, polygons or multipoints. Export one point a pick.")
    x, y = np.full((2, len(shapes)), np.nan)
    x[owners], y[owners] = points.T
    return {"x": x, "y": y}


def _optional(module: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise BedresError(
            f"{path}: reading this format needs {module.partition('.')[0]}. Install the vector "
            'extra with pip install ".[vector]" in the bedres folder, or save the file as CSV.'
        ) from None
