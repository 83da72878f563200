"""Delimited text: finds the header and the delimiter, then reads the rows in batches."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.sources import units
from bedres.sources.notes import Notes
from bedres.sources.picks.columns import Plan, Unmatched, split_header
from bedres.sources.picks.numbers import NumberReader, is_number
from bedres.sources.text import open_text

BATCH = 2**16
_FIRST_BATCH = 2**9  # Cells are read slowly until the decimal mark is known.
_HEAD_LINES = 1000
_BLANKS = " "
_DELIMITERS = (";", "\t", "|", ",", _BLANKS)
_COMMENT = re.compile(r"[%>]|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error
_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?')

Planner = Callable[[list[str]], Plan]


@dataclass(frozen=True)
class _Dialect:
    delimiter: str
    headers: list[str]
    skip: int  # lines before the first row
    plan: Plan


def read_text(
    path: Path, planner: Planner, numbered: list[int], notes: Notes
) -> tuple[Plan, Iterator[dict[str, np.ndarray]]]:
    """`numbered` are the columns, counted from 1, if the manifest gives them all by number."""
    with open_text(path) as file:
        head = [line for _ in range(_HEAD_LINES) if (line := file.readline(2**16))]
    if "\0" in "".join(head[:1]) or "".join(head[:20]).count("\0") > 200:
        raise BedresError(f"{path}: is not a known format of picks. Save it as CSV.")
    dialect = _by_position(head, planner, numbered) if numbered else _by_header(head, planner)
    return dialect.plan, _batches(path, dialect, notes)


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split lines. A comment is an empty row, so that a stray quote in it swallows nothing."""
    lines = ("" if _COMMENT.match(line) else line for line in lines)
    if delimiter == _BLANKS:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.lstrip("\ufeff#%")
    return _WORD.findall(line) if delimiter == _BLANKS else next(_rows([line], delimiter), [])


def _by_header(head: list[str], planner: Planner) -> _Dialect:
    """Take the first line that names the wanted columns and is followed by a row that fits it."""
    fallback = None
    for number, line in enumerate(head):
        for delimiter in _DELIMITERS:
            if len(headers := _cells(line, delimiter)) < 3:
                continue
            with suppress(Unmatched):
                dialect = _below_header(head, number + 1, delimiter, headers, planner)
                rows = (row for row in _rows(head[dialect.skip :], delimiter) if any(row))
                row = next(rows, [])
                if len(row) == len(headers) and any(map(is_number, row)):
                    return dialect
                fallback = fallback or dialect
    if fallback:
        return fallback
    # Let the planner say what the likeliest header lacks.
    lines = [line for line in head[:50] if not _COMMENT.match(line)]
    splits = [_cells(line, d) for d in _DELIMITERS[:-1] for line in lines]
    widest = max(splits, key=len, default=[])
    planner(
        widest if len(widest) > 1 else _cells(next((x for x in lines if x.strip()), ""), _BLANKS)
    )
    raise Unmatched("no header names three columns. Give each of x, y and thickness its own")


def _below_header(
    head: list[str], skip: int, delimiter: str, headers: list[str], planner: Planner
) -> _Dialect:
    """Plan the columns, taking their units from a second header row if there is one."""
    plan = planner(headers)
    row = _cells(head[skip], delimiter) if skip < len(head) else []
    if len(row) == len(headers) and not any(map(is_number, row)):
        given = {role: row[column].strip(" ()[]") for role, column in plan.columns.items()}
        if any(units.length(unit) for unit in given.values()):
            plan.units |= {role: unit for role, unit in given.items() if unit}
            skip += 1
    return _Dialect(delimiter, headers, skip, plan)


def _by_position(head: list[str], planner: Planner, numbered: list[int]) -> _Dialect:
    for number, line in enumerate(head):
        # Blanks come before commas, which may be decimal ones.
        for delimiter in (";", "\t", "|", _BLANKS, ","):
            row = next(_rows([line], delimiter), [])
            if delimiter == _BLANKS and any(cell.endswith(",") for cell in row):
                continue
            if len(row) >= max(numbered) and all(is_number(row[n - 1]) for n in numbered):
                above = _cells(head[number - 1], delimiter) if number else []
                headers = (
                    above if len(above) == len(row) and not any(map(is_number, above)) else None
                )
                headers = headers or [str(n + 1) for n in range(len(row))]
                return _Dialect(delimiter, headers, number, planner(headers))
    raise Unmatched(f"no line has numbers in columns {numbered}. Check x, y and thickness")


def _batches(path: Path, dialect: _Dialect, notes: Notes) -> Iterator[dict[str, np.ndarray]]:
    roles, angles = dialect.plan.columns, ("x", "y") if dialect.plan.degrees else ()
    numbers = NumberReader(path, angles, doubt_points=dialect.delimiter == ";")
    with open_text(path) as file:
        records = _records(path, islice(file, dialect.skip, None), dialect, notes)
        size = _FIRST_BATCH
        while batch := list(islice(records, size)):
            lines, rows = zip(*batch, strict=True)
            yield numbers.read(dict(zip(roles, zip(*rows, strict=True), strict=True)), lines)
            size = BATCH
    numbers.report(notes)


def _records(
    path: Path, lines: Iterable[str], dialect: _Dialect, notes: Notes
) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Yield each row's line number and wanted cells."""
    width, columns = len(dialect.headers), list(dialect.plan.columns.values())
    wanted, first = itemgetter(*columns), columns[0]
    number, text, short = dialect.skip, "", []

    def counted() -> Iterator[str]:
        nonlocal number, text
        for text in lines:
            number += 1
            yield text

    previous = number
    for row in _rows(counted(), dialect.delimiter):
        line, previous = previous + 1, number
        if number > line and sum(c.count(dialect.delimiter) for c in row if "\n" in c) >= width - 1:
            raise BedresError(
                f"{path}: line {line} opens a quote and does not close it. Remove it."
            )
        usual = len(row) == width and row[first] and not row[first][0].isalpha()
        if not (usual or _is_data(row, dialect.headers, f"{path}: line {line}")):
            continue
        # Between blanks, a missing field shifts the others; a file may be cut within its last.
        if len(row) < width and (
            len(row) <= max(columns) or dialect.delimiter == _BLANKS or not text.endswith("\n")
        ):
            short.append(line)
            row = [""] * width
        yield line, wanted(row)
    if short:
        notes.warn(
            f"{path.name}: {len(short):,} rows have fewer than the header's {width} fields and "
            f"count as missing, the first on line {short[0]}."
        )


def _is_data(row: list[str], headers: list[str], where: str) -> bool:
    """Tell a row of data from an empty one or a repeated header, and refuse one that misleads."""
    if not "".join(row).strip("\x1a\ufeff \t"):
        return False
    if any(map(is_number, row)):
        if "".join(row[len(headers) :]).strip():
            raise BedresError(
                f"{where} has {len(row)} fields and the header {len(headers)}. If its numbers hold "
                "commas, save it with decimal points, or with semicolons between fields."
            )
        return True
    if not any(cell[:1].isalpha() for cell in row):
        return True
    own, first = ([split_header(cell) for cell in cells if cell] for cells in (row, headers))
    if own != first and len({name for name, _ in own} & {name for name, _ in first}) > 1:
        raise BedresError(f"{where} starts a table with other columns. Split the file there.")
    return own != first
