"""Delimited text: finds the header and the delimiter."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.files.text import lines_of, open_text
from bedres.sources import units
from bedres.sources.notes import Notes
from bedres.sources.picks.columns import Plan, Unmatched
from bedres.sources.picks.numbers import is_number
from bedres.sources.picks.rows import BLANKS, COMMENT, Dialect, batches, split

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
        start = file.read(2**12)
    is_binary = "\0" in start.partition("\n")[0] or start.count("\0") > len(start) / 4
    if is_binary or re.match(r"\s*<[?!]?(xml|html|doctype|kml|gpx)", start, re.I):
        raise BedresError(f"{path}: is not a known format of picks. Save it as CSV.")
    with closing(lines_of(path)) as lines:
        head = [line[:_LONGEST_HEADER] for line in islice(lines, _HEAD_LINES)]
    dialect = _by_position(head, planner, numbered) if numbered else _by_header(head, planner)
    dialect.plan.description += "\n" + "".join(head[: max(dialect.skip - 1, 0)])
    return dialect.plan, batches(path, dialect, notes)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("\ufeff#%")
    return _WORD.findall(line) if delimiter == BLANKS else next(split([line], delimiter), [])


def _by_header(head: list[str], planner: Planner) -> Dialect:
    """Take the first line that names the wanted columns and is followed by a row that fits it."""
    fallback = None
    for number, line in enumerate(head):
        for delimiter in _DELIMITERS:
            if len(headers := _cells(line, delimiter)) < 3:
                continue
            with suppress(Unmatched):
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


def _by_position(head: list[str], planner: Planner, numbered: list[int]) -> Dialect:
    for number, line in enumerate(head):
        # Blanks come before commas, which may be decimal ones.
        for delimiter in (";", "\t", "|", BLANKS, ","):
            row = next(split([line], delimiter), [])
            if delimiter == BLANKS and any(cell.endswith(",") for cell in row):
                continue
            if len(row) >= max(numbered) and all(is_number(row[n - 1]) for n in numbered):
                above = _cells(head[number - 1], delimiter) if number else []
                headers = (
                    above if len(above) == len(row) and not any(map(is_number, above)) else None
                )
                headers = headers or [str(n + 1) for n in range(len(row))]
                return Dialect(delimiter, headers, number, planner(headers))
    raise Unmatched(f"no line has numbers in columns {numbered}. Check x, y and thickness")
