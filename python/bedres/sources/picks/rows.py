"""The rows of delimited text, in batches, once its dialect is known."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.files.text import lines_of
from bedres.sources.notes import Notes
from bedres.sources.picks.columns import ESSENTIAL, Plan, split_header
from bedres.sources.picks.numbers import NumberReader, is_number
from bedres.sources.picks.products import Converter

BATCH = 2**15  # rows
BLANKS = " "
# A spreadsheet's error is no comment. Geosoft has its own kind, and a title for each survey line.
COMMENT = re.compile(
    r"[%>]|#(?!N/A|[A-Z/0]+[!?])|/(?![\w.~]\S*/)|(?i:line|tie|trend) +[\w.:-]+\s*$"
)

_FIRST_BATCH = 2**10  # Cells are read slowly until the decimal mark is known.


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    headers: list[str]
    skip: int  # lines before the first row
    plan: Plan


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split lines. A comment is an empty row, so that a stray quote in it swallows nothing."""
    lines = ("" if COMMENT.match(line) else line for line in lines)
    if delimiter == BLANKS:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def batches(path: Path, dialect: Dialect, notes: Notes) -> Iterator[dict[str, np.ndarray]]:
    roles, angles = dialect.plan.columns, ("x", "y") if dialect.plan.degrees else ()
    numbers = NumberReader(path, dialect.plan.words, angles, doubt_points=dialect.delimiter == ";")
    done, size, short = dialect.skip, _FIRST_BATCH, list[int]()
    hidden = 0
    with closing(lines_of(path)) as file:
        rest = islice(file, dialect.skip, None)
        while lines := list(islice(rest, size)):
            settled = numbers.has_points or not any("." in line for line in lines)
            if settled and (table := _plain_table(lines, dialect)) is not None:
                yield dict(zip(roles, table.T, strict=True))
            else:
                if records := list(_records(path, lines, rest, done, dialect, short)):
                    starts, rows = zip(*records, strict=True)
                    cells = dict(zip(roles, zip(*rows, strict=True), strict=True))
                    yield numbers.read(cells, starts)
                hidden += sum(_is_row(line[1:], dialect) for line in filter(COMMENT.match, lines))
            done, size = done + len(lines), BATCH
    numbers.report(notes)
    if hidden:
        notes.say(f"{path.name}: {hidden:,} rows are marked as comments, and are not read")
    if short:
        notes.warn(
            f"{path.name}: {len(short):,} rows have fewer than the header's {len(dialect.headers)} "
            f"fields and count as missing, the first on line {short[0]}."
        )


def _is_row(line: str, dialect: Dialect) -> bool:
    row = next(split([line], dialect.delimiter), [])
    return len(row) == len(dialect.headers) and is_number(row[dialect.plan.columns["y"]])


def _plain_table(lines: list[str], dialect: Dialect) -> np.ndarray | None:
    """Read the wanted columns at C speed, if nothing about the lines is out of the ordinary."""
    delimiter = None if dialect.delimiter == BLANKS else dialect.delimiter
    widths = {line.count(delimiter) + 1 if delimiter else len(line.split()) for line in lines}
    if widths != {len(dialect.headers)} or '"' in "".join(lines) or any(map(COMMENT.match, lines)):
        return None
    columns = dialect.plan.columns
    if len(set(columns.values())) < len(columns):
        return None
    words: dict[int | str, Converter] = {
        columns[role]: convert for role, convert in dialect.plan.words.items()
    }
    try:
        return np.loadtxt(
            lines,
            delimiter=delimiter,
            usecols=list(columns.values()),
            converters=words,
            comments=None,
            ndmin=2,
        )
    except ValueError:
        return None


def _records(
    path: Path, lines: list[str], rest: Iterator[str], done: int, dialect: Dialect, short: list[int]
) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Yield each row's line number and wanted cells, and note in `short` those that lack some.

    If the last row runs on within quotes, `lines` grows from `rest`.
    """
    width, columns = len(dialect.headers), list(dialect.plan.columns.values())
    wanted, first = itemgetter(*columns), columns[0]
    last = max(column for role, column in dialect.plan.columns.items() if role in ESSENTIAL)
    used = 0

    def feed() -> Iterator[str]:
        nonlocal used
        while True:
            if used == len(lines):
                lines.extend(islice(rest, 1))
            if used == len(lines):
                return
            used += 1
            yield lines[used - 1]

    rows = split(feed(), dialect.delimiter)
    while used < len(lines):
        line, row = done + used + 1, next(rows)
        if done + used > line:
            swallowed = sum(cell.count(dialect.delimiter) for cell in row if "\n" in cell)
            if swallowed >= width - 1:
                raise BedresError(f"{path}: line {line} opens a quote that stays open. Remove it.")
        usual = len(row) == width and row[first].lstrip("-")[:1].isdigit()
        if not (usual or _is_data(row, dialect.headers, f"{path}: line {line}")):
            continue
        # Between blanks, a missing field shifts the others; a file may be cut within its last.
        doubtful = dialect.delimiter == BLANKS or not lines[used - 1].endswith("\n")
        if len(row) <= last or (len(row) < width and doubtful):
            short.append(line)
            row = [""] * width
        yield line, wanted(row + [""] * (width - len(row)))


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
