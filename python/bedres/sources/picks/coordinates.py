"""Positions that are written as more than one number: degrees and minutes, or a point in WKT."""

from __future__ import annotations

import math
import re

_NUMBER = r"\d+(?:[.,]\d*)?"
_MARK = r"""\s*(?:deg|[°o*dms:'"\u2032\u201d\ufffd]|\u2032\u2032|'')?\s*"""
_ANGLE = re.compile(
    rf"(?P<before>[NSEW]?)\s*(?P<sign>[-+]?)(?P<degrees>{_NUMBER})(?![\d.,]){_MARK}"
    rf"(?:(?P<minutes>{_NUMBER})(?![\d.,]){_MARK}(?:(?P<seconds>{_NUMBER}){_MARK})?)?"
    r"(?P<after>[NSEWnew]?)"
)
_POINT = re.compile(r"POINT\s*(?:ZM?|M)?[\s(]+(\S+)\s+([^\s,)]+)[^,]*$", re.I)


def angle(cell: str) -> float | None:
    """Read degrees, with any minutes, seconds and hemisphere.

    >>> [angle(cell) for cell in ("46°51'36\\"N", "W 10 45.0", "-0:30", "46.5S", "46 75")]
    [46.86, -10.75, -0.5, -46.5, None]
    """
    found = _ANGLE.fullmatch(cell)
    if not found or (found["before"] and found["after"]):
        return None
    texts = [found[name] for name in ("degrees", "minutes", "seconds") if found[name]]
    parts = [float(text.replace(",", ".")) for text in texts]
    if parts[0] > 360 or any(part > 60 for part in parts[1:]) or any(p % 1 for p in parts[:-1]):
        return None
    # A small s after a lone number is the south. After three, it is the seconds.
    south = len(parts) == 1 and cell.endswith("s")
    negative = (
        found["sign"] == "-" or south or (found["before"] + found["after"]).upper() in ("S", "W")
    )
    value = sum(part / 60**place for place, part in enumerate(parts))
    return -value if negative else value


def point_x(cell: str) -> float:
    """Return the x of a POINT in well-known text, or NaN."""
    return _coordinate(cell, 1)


def point_y(cell: str) -> float:
    return _coordinate(cell, 2)


def _coordinate(cell: str, which: int) -> float:
    found = _POINT.search(cell)
    try:
        return float(found[which]) if found else math.nan
    except ValueError:
        return math.nan
