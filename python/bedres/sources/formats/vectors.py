"""The features of a GIS or Parquet file: their fields and their shapes."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.sources.formats.kinds import format_of, truncated
from bedres.sources.notes import listing

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Layer:
    """`read(fields, with_shapes)` yields those fields and the shapes as WKB, in some pieces.

    `crs` is as the file gives it.
    """

    fields: list[str]
    has_shapes: bool
    crs: str | None
    read: Callable[[list[str], bool], Iterator[tuple[Arrays, np.ndarray | None]]]


def open_layer(path: Path, name: str | None, section: str) -> Layer:
    return _parquet(path) if format_of(path) == "parquet" else _gis(path, name, section)


def layer_names(path: Path) -> list[str]:
    import pyogrio

    with warnings.catch_warnings(action="ignore"):
        return [str(name) for name, _ in pyogrio.list_layers(_for_gdal(path))]


def _for_gdal(path: Path) -> str:
    """pyogrio reads a path as a URL, in which "!" opens an archive. It leaves GDAL's own alone."""
    return f"/vsisubfile/0,{path}" if {"!", ";"} & set(str(path)) else str(path)


def which_layer(path: Path, layers: list[str], section: str) -> BedresError:
    return BedresError(
        f'{path}: its layers are {listing(layers)}. Under {section}, choose one with layer = "...".'
    )


def _parquet(path: Path) -> Layer:
    from pyarrow import parquet

    with path.open("rb") as file:
        schema = parquet.read_schema(file)
    geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
    geometry, system = geo.get("primary_column"), None
    if geometry and (declared := geo["columns"][geometry].get("crs", "OGC:CRS84")):
        system = declared if isinstance(declared, str) else json.dumps(declared)

    def read(fields: list[str], with_shapes: bool) -> Iterator[tuple[Arrays, np.ndarray | None]]:
        with path.open("rb") as stream, parquet.ParquetFile(stream) as file:
            for batch in file.iter_batches(columns=[*fields, geometry] if with_shapes else fields):
                arrays = {n: batch[n].to_numpy(zero_copy_only=False) for n in batch.schema.names}
                shapes = arrays.pop(geometry) if with_shapes else None
                yield arrays, shapes

    return Layer([name for name in schema.names if name != geometry], bool(geometry), system, read)


def _gis(path: Path, name: str | None, section: str) -> Layer:
    import pyogrio

    if path.suffix.lower() == ".shp":
        _check_shapefile(path)
    layers = layer_names(path)
    if name is None:
        # QGIS keeps its styles as a table beside the layer.
        layers = [layer for layer in layers if layer != "layer_styles"]
        name = layers[0] if len(layers) == 1 else None
    if name not in layers:
        raise which_layer(path, layers, section)
    with warnings.catch_warnings(action="ignore"):
        info = pyogrio.read_info(_for_gdal(path), layer=name)

    def read(fields: list[str], with_shapes: bool) -> Iterator[tuple[Arrays, np.ndarray | None]]:
        options = {"layer": name, "columns": fields, "read_geometry": with_shapes}
        with warnings.catch_warnings(action="ignore"):
            try:
                meta, _, shapes, values = pyogrio.raw.read(_for_gdal(path), **options)
            except UnicodeDecodeError:
                raise BedresError(
                    f"{path}: some of its text is not in the encoding that the file states. For a "
                    f"shapefile, write the right one in {path.stem}.cpg, such as ISO-8859-1."
                ) from None
        yield dict(zip(meta["fields"], values, strict=True)), shapes

    system = info["crs"]
    if info["driver"] == "GeoJSON" and system == "EPSG:4979":
        system = "EPSG:4326"  # GDAL says so of any GeoJSON with heights, whatever they are above.
    fields = [str(field) for field in info["fields"]]
    return Layer(fields, info["geometry_type"] is not None, system, read)


def _check_shapefile(path: Path) -> None:
    # GDAL would read the missing shapes as empty ones.
    with path.open("rb") as file:
        if 2 * int.from_bytes(file.read(28)[24:], "big") > path.stat().st_size:
            raise truncated(path)
    if not any(path.with_suffix(suffix).exists() for suffix in (".shx", ".SHX")):
        raise BedresError(
            f"{path}: a shapefile needs its .shx, .dbf and .prj beside it, and {path.stem}.shx is "
            "not there. Copy them too."
        )
