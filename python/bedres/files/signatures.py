"""How to tell a file that bedres wrote from one of the user's, which is never replaced."""

from __future__ import annotations

import codecs
import warnings
from pathlib import Path
from typing import Any

from bedres.files import netcdf

PICTURE = "bedres quick-look"
_GLACIER_TABLE = b"id,name,area_km2,outline_area_km2,volume_km3"
_TIFF = (b"II", b"MM")


def read_tags(path: Path) -> dict[str, Any]:
    """Return the attributes of a NetCDF file or a GeoTIFF, or none if it cannot be read."""
    try:
        if _head(path).startswith(_TIFF):
            import rasterio

            with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
                return dict(file.tags())
        with netcdf.open_file(path) as file:
            return {name: file.getncattr(name) for name in file.ncattrs()}
    except OSError:
        return {}


def written_by_bedres(path: Path) -> bool:
    if not path.is_file():
        return False
    head = _head(path)
    if head.startswith(b"\x89PNG"):
        return PICTURE.encode() in head
    if path.suffix == ".json":
        return b'"bedres' in head
    if path.suffix == ".csv":
        return head.removeprefix(codecs.BOM_UTF8).startswith(_GLACIER_TABLE)
    return any(name.startswith("bedres_") for name in read_tags(path))


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(256)
