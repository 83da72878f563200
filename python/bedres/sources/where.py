"""The key `where`, which chooses rows or polygons by the value of a field."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache


def plain(value: object) -> str:
    """Return a value in the form in which it is compared.

    >>> [plain(value) for value in (" Ice_Base\\0", "2.0", "2,0", True, "FALSE")]
    ['ice base', '2.0', '2.0', '1.0', '0.0']
    """
    text = " ".join(re.sub(r"[_\0]", " ", str(value)).casefold().split())
    text = {"true": "1", "false": "0"}.get(text, text)
    with suppress(ValueError):
        return str(float(text.replace(",", ".")))
    return text


def one_of(wanted: Iterable[object]) -> Callable[[str], float]:
    """Return a test that is 1 for a cell with a `wanted` value, or with a date in a wanted year."""
    values = set(map(plain, wanted))

    @lru_cache(maxsize=4096)
    def test(cell: str) -> float:
        dated = re.match(r"\s*(?:\d\d?[./]\d\d?[./](\d{4})|(\d{4})-?\d\d-?\d\d)(?!\d)", cell)
        return float(plain(cell) in values or bool(dated and plain(dated[1] or dated[2]) in values))

    return test
