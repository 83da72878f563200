"""Delimited text: finds the header and the delimiter."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.files.text import lines_of, open_text
from bedres.sources import units
from bedres.sources.notes import Notes
from bedres.sources.picks.columns import Plan, Unmatched
from bedres.sources.picks.numbers import is_number, is_position
from bedres.sources.picks.rows import BLANKS, COMMENT, Dialect, batches, split
from bedres.sources.picks.unnamed import Start, find_start

_HEAD_LINES = 1000
_LONGEST_HEADER = 2**16  # characters
_DELIMITERS = (";", "\t", "|", ",", BLANKS)
_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?')

Planner = Callable[[list[str]], Plan]


def read_text(
    path: Path, planner: Planner, numbered: list[int], notes: Notes
) -> tuple[Plan, Iterator[dict[str, np.ndarray]]]:
    """`numbered` are the columns, counted from 1, if the manifest gives them all by number."""
    with open_text(path) as file:
        opening = file.read(2**12)
    is_binary = "\0" in opening.partition("\n")[0] or opening.count("\0") > len(opening) / 4
    if is_binary or re.match(r"\s*<[?!]?(xml|html|doctype|kml|gpx)", opening, re.I):
        raise BedresError(f"{path}: is not a known format of picks. Save it as CSV.")
    with closing(lines_of(path)) as lines:
        head = [line[:_LONGEST_HEADER] for line in islice(lines, _HEAD_LINES)]
        start = find_start(head, lines, numbered) if numbered else None
    dialect = _by_position(head, planner, start) if start else _by_header(head, planner)
    dialect.plan.description += "\n" + "".join(head[: max(dialect.skip - 1, 0)])
    return dialect.plan, batches(path, dialect, notes)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("\ufeff#%/")
    return _WORD.findall(line) if delimiter == BLANKS else next(split([line], delimiter), [])


def _by_header(head: list[str], planner: Planner) -> Dialect:
    """Take the first line that names the wanted columns and is followed by a row that fits it."""
    fallback = None
    for number, line in enumerate(head):
        for delimiter in _DELIMITERS:
            if len(headers := _cells(line, delimiter)) < 2:
                continue
            with suppress(Unmatched):
                if _has_row_names(head[number + 1 :], delimiter, len(headers)):
                    headers = ["", *headers]
                dialect = _below_header(head, number + 1, delimiter, headers, planner)
                rows = (row for row in split(head[dialect.skip :], delimiter) if any(row))
                row = next(rows, [])
                if len(row) == len(headers) and any(map(is_number, row)):
                    return dialect
                fallback = fallback or dialect
    if fallback:
        return fallback
    # Let the planner say what the likeliest header lacks.
    lines = [line for line in head[:50] if not COMMENT.match(line)]
    splits = [_cells(line, d) for d in _DELIMITERS[:-1] for line in lines]
    widest = max(splits, key=len, default=[])
    planner(
        widest if len(widest) > 1 else _cells(next((x for x in lines if x.strip()), ""), BLANKS)
    )
    raise Unmatched("no header names three columns. Give each of x, y and thickness its own")


def _has_row_names(lines: list[str], delimiter: str, width: int) -> bool:
    """R starts each row with a name, which is a word or a rising number, that has no header."""
    lines = [line for line in lines[:50] if line.strip() and not COMMENT.match(line)]
    rows = list(split(lines, delimiter))
    if not rows or any(len(row) != width + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    has_points = delimiter != "," or any("." in line for line in lines)
    if all(line.startswith('"') for line in lines) or (
        has_points and not any(is_position(row[0]) for row in rows) and rows[0][0][:1].isalpha()
    ):
        return True
    # Between commas, the first field may be the whole part of a number with a decimal comma.
    numbers = [int(row[0]) if row[0].isdecimal() else -1 for row in rows]
    return len(rows) > 1 and 0 <= numbers[0] < 1000 and all(np.diff(numbers) > 0)


def _below_header(
    head: list[str], skip: int, delimiter: str, headers: list[str], planner: Planner
) -> Dialect:
    """Plan the columns, taking their units from a second header row if there is one."""
    plan = planner(headers)
    row = _cells(head[skip], delimiter) if skip < len(head) else []
    if len(row) == len(headers) and not any(map(is_number, row)):
        given = {role: row[column].strip(" ()[]") for role, column in plan.columns.items()}
        if any(units.length(unit) for unit in given.values()):
            plan.units |= {role: unit for role, unit in given.items() if unit}
            skip += 1
    return Dialect(delimiter, headers, skip, plan)


def _by_position(head: list[str], planner: Planner, start: Start) -> Dialect:
    """Take any header, and any row of units, from the last lines above the first row."""
    delimiter, width, first = start
    above = [
        (number, cells)
        for number, line in enumerate(head[:first])
        if any(map(str.isalpha, line)) and (cells := _cells(line, delimiter))
    ]
    if _has_row_names(head[first:], delimiter, width - 1):
        above = [(number, ["", *cells][-width:]) for number, cells in above]
    worded = [one for one in above[-3:] if len(one[1]) == width and not any(map(is_number, one[1]))]
    for number, headers in worded[-2:]:
        dialect = _below_header(head, number + 1, delimiter, headers, planner)
        has_units = dialect.skip > number + 1
        if has_units or number == worded[-1][0]:
            return replace(dialect, skip=first)
    headers = [str(column + 1) for column in range(width)]
    return Dialect(delimiter, headers, first, planner(headers))
