"""The radar products that are known by their columns, and the words that their tables hold."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache

# What a flag comes to.
FINE = 0.0
BAD = 1.0
NOT_UNDERSTOOD = 2.0

Converter = Callable[[str], float]


@lru_cache(maxsize=256)
def worded_flag(cell: str) -> float:
    """Read the flag of any table. Its numbers may mean anything, so only a plain word counts."""
    return BAD if cell.strip().lower() in ("erroneous", "error", "bad", "invalid") else FINE


@lru_cache(maxsize=256)
def _glathida_flag(cell: str) -> float:
    word = re.sub(r"[.,]0*$", "", cell.strip().lower())
    if word == "1" or word.startswith("erroneous") or worded_flag(cell) == BAD:
        return BAD
    return FINE if word in ("", "nan", "na", "0", "2", "3", "partial", "other") else NOT_UNDERSTOOD


@lru_cache(maxsize=256)
def _cresis_quality(cell: str) -> float:
    return BAD if re.fullmatch(r"3([.,]0*)?(e\+?0+)?", cell.strip().lower()) else FINE


@lru_cache(maxsize=4096)
def year_in_century(cell: str) -> float:
    """Return the last two digits of a date's year, which are all that a spreadsheet may keep.

    >>> [year_in_century(c) for c in ("2016-08-20", "20160820", "20.8.2016", "8/20/16", "42602")]
    [16, 16, 16, 16, 16]
    """
    cell = cell.strip()
    if serial := re.fullmatch(r"(\d{5})([.,]\d*)?", cell):
        return int(int(serial[1]) / 365.25) % 100
    found = re.search(r"(?<!\d)(?:18|19|20)(\d\d)", cell) or re.search(r"\D(\d\d)$", cell)
    return int(found[1]) if found else math.nan


@dataclass(frozen=True)
class Product:
    """A table is this product if it has all of `columns` and one of `marks`, which are its own.

    `extras` are used if they are there. Where a row has no `bed`, the bed is `top` less `depth`,
    or less `thickness`. `air` is the distance from `top` down to the ice.
    """

    name: str
    datum: str
    marks: tuple[str, ...]
    columns: dict[str, str]
    extras: dict[str, str]
    flag: Converter = worded_flag


_GLATHIDA = {"top": "elevation", "error": "thickness_uncertainty"}
_DATES = {"date": "date", "top_date": "elevation_date"}

PRODUCTS = (
    Product(
        "CReSIS/OPR L2 or IRMCR2",
        "ellipsoid",
        ("frame", "utctimesod"),
        {"x": "lon", "y": "lat", "thickness": "thick", "top": "elevation", "depth": "bottom"},
        {"air": "surface", "flag": "quality"},
        _cresis_quality,
    ),
    Product(
        "Bedmap3 points",
        "ellipsoid",
        ("trajectory_id", "along_track_distance"),
        {"x": "longitude", "y": "latitude", "thickness": "land_ice_thickness"},
        {"bed": "bedrock_altitude", "top": "surface_altitude"},
    ),
    Product(
        "GlaThiDa",
        "geoid",
        ("point_lon",),
        {"x": "point_lon", "y": "point_lat", "thickness": "thickness"},
        _GLATHIDA | {"flag": "data_flag"},
        _glathida_flag,
    ),
    *(
        Product(
            "GlaThiDa",
            "geoid",
            marks,
            {"x": "longitude", "y": "latitude", "thickness": "thickness"},
            _GLATHIDA | _DATES | {"flag": flag},
            _glathida_flag,
        )
        for marks, flag in (
            (("data_flag",), "data_flag"),
            (("elevation_date", "glathida_id"), "flag"),
        )
    ),
)


def recognise(names: Collection[str]) -> Product | None:
    for product in PRODUCTS:
        if set(product.columns.values()) <= set(names) and set(product.marks) & set(names):
            return product
    return None
