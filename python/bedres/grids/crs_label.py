"""A short name for a coordinate reference system."""

from __future__ import annotations

import warnings
from functools import lru_cache

from pyproj import CRS


@lru_cache(maxsize=32)
def crs_label(crs: CRS) -> str:
    """Return its EPSG code, or else a PROJ string."""
    if code := crs.to_epsg():
        return f"EPSG:{code}"
    with warnings.catch_warnings(action="ignore"):
        return str(crs.to_proj4()).removesuffix(" +type=crs")
