"""Delimited text whose columns the manifest gives by number, so that it may have no header."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

from bedres.sources.picks.columns import Unmatched
from bedres.sources.picks.numbers import is_missing, is_number, is_position
from bedres.sources.picks.rows import BLANKS, split

# Blanks come before commas, which may be decimal ones.
_DELIMITERS = (";", "\t", "|", BLANKS, ",")


class Start(NamedTuple):
    """A table's `delimiter`, the `width` of its rows, and the `line` of its first row, from 0."""

    delimiter: str
    width: int
    line: int


def find_start(head: list[str], rest: Iterable[str], numbered: list[int]) -> Start:
    """`numbered` are the columns of x, of y and of the values, counted from 1.

    The first row with a pick shows how rows are split. Rows without one may lie above it.
    """
    for number, line in enumerate(chain(head, rest)):
        for delimiter in _DELIMITERS:
            row = next(split([line], delimiter), [])
            if delimiter == BLANKS and any(cell.endswith(",") for cell in row):
                continue
            if len(row) < max(numbered):
                continue
            x, y, *values = (row[column - 1] for column in numbered)
            if is_position(x) and is_position(y) and any(map(is_number, values)):
                first = _first_row(head[:number], delimiter, len(row), numbered)
                return Start(delimiter, len(row), first)
    raise Unmatched(f"no line has numbers in columns {numbered}. Check x, y and thickness")


def _first_row(above: list[str], delimiter: str, width: int, numbered: list[int]) -> int:
    first = len(above)
    for number, line in reversed(list(enumerate(above))):
        row = next(split([line], delimiter), [])
        if not any(row):
            continue
        place = [row[column - 1] for column in numbered[:2] if column <= len(row)]
        numbers = sum(map(is_position, row))
        is_placed = len(place) == 2 and all(is_position(one) or is_missing(one) for one in place)
        # A title in a spreadsheet has empty cells beside it. A damaged row has the other numbers.
        is_bare = is_placed and (numbers > 0 or all(map(is_missing, row)))
        if not (is_bare or (len(row) == width and numbers >= max(width - 1, 2))):
            break
        first = number
    return first
