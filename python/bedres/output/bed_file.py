"""Writes a bed, block by block, as NetCDF in one of three layouts or as a GeoTIFF."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np
import pyproj

from bedres.errors import BedresError
from bedres.files import chunks, netcdf
from bedres.files.signatures import read_tags
from bedres.grids.grid import Grid, Window
from bedres.runtime.threads import granted

FORMAT_VERSION = 1
LAYOUTS = ("bedmachine", "pism", "igm")

Blocks = Iterable[tuple[Window, Mapping[str, np.ndarray]]]
Attributes = dict[str, str | int | float]
# The attributes are asked for after the last block, since some sum the blocks up.
Tags = Callable[[], Attributes]

_GEOTIFF = (".tif", ".tiff")
_NETCDF = (".nc", ".nc4")
METRES = {
    "bed": {"standard_name": "bedrock_altitude", "long_name": "bed elevation"},
    "thickness": {"standard_name": "land_ice_thickness", "long_name": "ice thickness"},
    "surface": {"standard_name": "surface_altitude", "long_name": "ice surface elevation"},
    "errbed": {"long_name": "one-sigma error of the bed elevation"},
    "correction": {"long_name": "bed less the prior bed"},
}
_FLAGS = {
    "mask": ("surface type", "ocean ice_free_land grounded_ice floating_ice"),
    "filled": ("whether the bed is a stand-in for a hole in the prior", "mapped filled"),
    "ice": ("whether there is ice", "no_ice ice"),
}
# What IGM's data assimilation fits. These alone have holes in its layout: NaN is "not observed".
_OBSERVED = {
    "thkobs": {"long_name": "mean ice thickness at the radar picks in a cell", "units": "m"},
    "uvelsurfobs": {"long_name": "observed surface velocity along x", "units": "m year-1"},
    "vvelsurfobs": {"long_name": "observed surface velocity along y", "units": "m year-1"},
}
# What the bedmachine layout takes over from the region, under BedMachine's names.
CARRIED = {
    "geoid": {"standard_name": "geoid_height_above_reference_ellipsoid", "units": "m"},
    "firn": {"long_name": "firn air content", "units": "m"},
    "source": {"long_name": "how the prior was made in this cell"},
    "dataid": {"long_name": "the data that the prior had in this cell"},
}
_MODEL_NAMES = {"topg": "bed", "thk": "thickness", "usurf": "surface", "filled": "filled"}
_BEDMACHINE_NAMES = ("bed", "thickness", "surface", "errbed", "mask", "correction")
_IGM_COPIES = {"icemask": "ice", "icemaskobs": "ice", "usurfobs": "surface", "thkinit": "thickness"}
# For each layout, the layer that each variable holds.
_VARIABLES = {
    "bedmachine": {name: name for name in _BEDMACHINE_NAMES},
    "pism": _MODEL_NAMES,
    "igm": _MODEL_NAMES | _IGM_COPIES | {name: name for name in _OBSERVED},
}


def is_geotiff(path: Path) -> bool:
    return path.suffix.lower() in _GEOTIFF


def is_netcdf(path: Path) -> bool:
    return path.suffix.lower() in _NETCDF


def check_layout(layout: str) -> None:
    if layout not in LAYOUTS:
        raise BedresError(f"Unknown layout {layout!r}. Choose one of: {', '.join(LAYOUTS)}.")


def variables(layout: str) -> list[str]:
    return list(_VARIABLES[layout])


def check_name(path: Path, layout: str) -> None:
    check_layout(layout)
    if path.suffix.lower() not in _GEOTIFF + _NETCDF:
        raise BedresError(f"{path}: the output's name must end in .nc or .tif.")
    if is_geotiff(path) and layout != "bedmachine":
        raise BedresError(f"{path}: the {layout} layout is NetCDF. Name the output .nc.")


def windows(grid: Grid, layout: str) -> list[Window]:
    """Return the blocks in which a bed is written, which fill whole chunks of its file."""
    return [_as_stored(grid, layout, window) for window in chunks.windows(grid)]


def _as_stored(grid: Grid, layout: str, window: Window) -> Window:
    """Take a window to the rows of the file, or back."""
    if layout == "bedmachine":
        return window
    return window._replace(top=grid.rows - window.bottom, bottom=grid.rows - window.top)


def pack(
    grid: Grid, layout: str, window: Window, layers: Mapping[str, np.ndarray]
) -> chunks.Chunks:
    """Compress the variables of a layout over one of its `windows`."""
    rows = slice(None, None, 1 if layout == "bedmachine" else -1)
    fields = {
        name: np.asarray(layers[layer][rows], np.int8 if layer in _FLAGS else np.float32)
        for name, layer in _VARIABLES[layout].items()
    }
    for name in CARRIED.keys() & layers.keys():
        is_code = "units" not in CARRIED[name]
        fields[name] = np.nan_to_num(layers[name]).astype(np.int8) if is_code else layers[name]
    return chunks.pack_block(grid, _as_stored(grid, layout, window), fields)


def write_netcdf(
    path: Path,
    grid: Grid,
    packed: Iterable[chunks.Chunks],
    layout: str,
    tags: Tags,
    realization: int | None = None,
    carried: Mapping[str, str] | None = None,
) -> None:
    """PISM and IGM get ascending y and no fill value, so their blocks must have no holes.

    A member of an ensemble gives its number as `realization`. `carried` names those of `CARRIED`
    that the blocks hold, each with the legend of its codes.
    """
    for_model = layout != "bedmachine"
    names = _VARIABLES[layout]
    with netcdf.create(path, grid, "Bed topography", ascending=for_model) as file:
        if for_model:
            # PISM 2.1 and older take the projection from this alone, and stop on most EPSG codes.
            file.proj = _proj_string(grid)
        for name, layer in names.items():
            if layer in _FLAGS:
                title, meanings = _FLAGS[layer]
                codes = np.arange(len(meanings.split()), dtype=np.int8)
                flags = {"long_name": title, "flag_values": codes, "flag_meanings": meanings}
                netcdf.add_field(file, name, flags, "i1", fill=None)
            elif layer in _OBSERVED:
                netcdf.add_field(file, name, _OBSERVED[layer])
            else:
                attributes = {**METRES[layer], "units": "m"}
                if name in _IGM_COPIES:
                    # PISM refuses a file in which two variables share a standard name.
                    del attributes["standard_name"]
                netcdf.add_field(file, name, attributes, fill=None if for_model else np.nan)
        for name, legend in (carried or {}).items():
            if "units" in CARRIED[name]:
                netcdf.add_field(file, name, CARRIED[name])
            else:
                netcdf.add_field(file, name, CARRIED[name] | {"comment": legend}, "i1", fill=None)
        if realization is not None:
            netcdf.add_realization(file, ())[...] = realization
            for name in names:
                file[name].coordinates = "realization"
    with chunks.ChunkFile(path) as fields:
        for block in packed:
            fields.store(block)
    with netcdf.open_file(path, "a") as file:
        netcdf.set_attributes(file, tags())


def _proj_string(grid: Grid) -> str:
    with warnings.catch_warnings(action="ignore"):
        return pyproj.CRS(grid.crs).to_proj4().removesuffix(" +type=crs")


def write_geotiff(path: Path, grid: Grid, blocks: Blocks, tags: Tags) -> None:
    """GDAL makes a cloud-optimised GeoTIFF only by copying, so a plain one is written first."""
    import rasterio
    import rasterio.shutil
    from rasterio.windows import Window as Box

    plain = path.with_name("plain.tif")
    profile = {
        "width": grid.cols,
        "height": grid.rows,
        "count": len(_BEDMACHINE_NAMES),
        "dtype": "float32",
        "nodata": np.nan,
        "crs": grid.crs,
        "transform": rasterio.Affine(grid.spacing, 0, grid.west, 0, -grid.spacing, grid.north),
    }
    options = {"compress": "deflate", "bigtiff": "if_safer", "num_threads": granted()}
    try:
        with rasterio.Env(GDAL_CACHEMAX=2**28, GDAL_PAM_ENABLED=False):
            with rasterio.open(
                plain, "w", "GTiff", tiled=True, zlevel=1, **profile, **options
            ) as file:
                file.descriptions = _BEDMACHINE_NAMES
                file.units = ["" if name in _FLAGS else "m" for name in _BEDMACHINE_NAMES]
                for window, values in blocks:
                    bands = np.array([values[name] for name in _BEDMACHINE_NAMES], np.float32)
                    file.write(bands, window=Box.from_slices(*window.slices))
                file.update_tags(**tags())
            rasterio.shutil.copy(
                plain, path, driver="COG", predictor="yes", resampling="nearest", **options
            )
            # GDAL can lose a failed write of its last blocks, so read them all back.
            with rasterio.open(path) as file:
                for window in grid.window.blocks(1024):
                    file.read(window=Box.from_slices(*window.slices))
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError) as error:
        raise OSError(f"{error.__cause__ or error}. Check the free space on the disk.") from error
    finally:
        plain.unlink(missing_ok=True)


def made_by(path: Path) -> str | None:
    """Return the digest of the run that wrote a bed, if it is one."""
    return read_tags(path).get("run")


def has_twin(path: Path, result: str) -> bool:
    """Tell whether the same `result` stands beside a path in another format."""
    others = (path.with_suffix(suffix) for suffix in _NETCDF + _GEOTIFF)
    return any(read_tags(other).get("result") == result for other in others if other != path)
