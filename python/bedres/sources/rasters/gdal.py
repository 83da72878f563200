"""GeoTIFF, VRT and whatever else GDAL reads."""

from __future__ import annotations

import warnings
from contextlib import ExitStack, nullcontext
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError

from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.runtime.threads import granted
from bedres.sources import crs
from bedres.sources.formats.kinds import format_of, reading
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import listing
from bedres.sources.rasters.layouts import Axes, Axis, Layout, Tilted
from bedres.sources.rasters.raster import Raster, fill_values, no_crs, unpack

_CACHE_BYTES = 2**28


def open_band(path: Path, spec: FieldSpec, section: str, stack: ExitStack, files: int) -> Raster:
    """`files` counts those of the section. Tiles may be thousands, so they are not kept open."""
    if spec.x:
        raise BedresError(f"{path}: x and y apply to NetCDF. Remove them from {section}.")
    stack.enter_context(rasterio.Env(GDAL_NUM_THREADS=str(granted()), GDAL_CACHEMAX=_CACHE_BYTES))
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        try:
            file = stack.enter_context(rasterio.open(path))
        except RasterioIOError:
            if section != "[mask]" or format_of(path) != "text":
                raise
            raise BedresError(
                f"{path}: is neither a grid nor a file of polygons. If it lists an outline's "
                "vertices, save it as polygons in a shapefile or GeoPackage."
            ) from None
    for part in file.files[1:] if file.driver == "VRT" else ():
        if not part.startswith("/vsi") and ":" not in part and not Path(part).exists():
            raise BedresError(f"{path}: it refers to {part}, which is missing. Put that back.")
    if section != "[mask]" and _is_picture(file):
        raise BedresError(
            f"{path}: is a picture: its bands are the colours red, green and blue, and {section} "
            "needs the values themselves. Export the raw data, not a rendered image."
        )
    band = _band(file, path, spec, section)
    declared = file.nodatavals[band - 1]
    fills, zero_is_fill = fill_values([] if declared is None else [declared], spec.nodata)
    packing = file.scales[band - 1], file.offsets[band - 1]
    masked = MaskFlags.per_dataset in file.mask_flag_enums[band - 1]

    def read(window: Window) -> np.ndarray:
        ranges = (window.top, window.bottom), (window.left, window.right)
        with reading(path), rasterio.open(path) if file.closed else nullcontext(file) as source:
            stored = source.read(band, window=ranges)
            values = unpack(stored, fills, *packing)
            if masked:
                values[source.read_masks(band, window=ranges) == 0] = np.nan
        return values

    attributes = {key.lower(): value for key, value in (file.tags() | file.tags(band)).items()}
    if file.units[band - 1]:
        attributes["units"] = file.units[band - 1]
    name = file.descriptions[band - 1] or f"band {band}"
    layout = _layout(file, path, spec, section)
    remarks = () if packing == (1, 0) else ("packed",)
    vertical = crs.vertical(spec.crs, file.crs and file.crs.to_wkt(version="WKT2_2019"))
    if files > 1:
        file.close()
    return Raster(
        path,
        section,
        name,
        layout,
        read,
        attributes,
        zero_is_fill,
        remarks=remarks,
        vertical=vertical,
        in_bytes=file.dtypes[band - 1] == "uint8" and packing == (1, 0),
    )


def _is_picture(file: rasterio.DatasetReader) -> bool:
    """GDAL calls any three bands of bytes colours, so bands that say what they hold are data."""
    colours = {ColorInterp.red, ColorInterp.green, ColorInterp.blue}
    named = any(
        name and name.lower() not in ("red", "green", "blue", "alpha") for name in file.descriptions
    )
    scaled = any(file.units) or set(file.scales) != {1}
    is_float = np.dtype(file.dtypes[0]).kind == "f"
    return colours <= set(file.colorinterp) and not (named or scaled or is_float)


def _band(file: rasterio.DatasetReader, path: Path, spec: FieldSpec, section: str) -> int:
    names = [(name or "").casefold() for name in file.descriptions]
    wanted = (spec.variable or "").casefold()
    if spec.band is None and wanted and wanted in names:
        return names.index(wanted) + 1
    if spec.band is None and file.count == 1 and not (wanted and names[0]):
        return 1
    if spec.band is not None and spec.band <= file.count:
        return spec.band
    bands = listing(f"{number} {name}".strip() for number, name in enumerate(names, 1))
    raise BedresError(f"{path}: its bands are {bands}. Under {section}, choose one with band = 1.")


def _layout(file: rasterio.DatasetReader, path: Path, spec: FieldSpec, section: str) -> Layout:
    t = file.transform
    if t.is_identity or t.is_degenerate:
        raise BedresError(f"{path}: the image is not georeferenced. Export it as a GeoTIFF.")
    tags = {key.lower(): value for key, value in file.tags().items()}
    if spec.crs:
        system = crs.stated(spec.crs, f"{path}: {section}")
    elif found := crs.understand(file.crs and file.crs.to_wkt()) or crs.from_attributes(tags):
        system = found
    else:
        raise no_crs(path, section)
    if t.b or t.d:
        return Tilted(system, file.shape, t)
    x, y = Axis.even(t.c + t.a / 2, t.a, file.width), Axis.even(t.f + t.e / 2, t.e, file.height)
    return Axes(system, x, y)
