"""Numbers as people write them: with a decimal point or comma, and perhaps grouped digits."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.sources.notes import Notes
from bedres.sources.picks.coordinates import angle
from bedres.sources.picks.products import Converter

_MISSING = re.compile(r"|[-.?*\u2013\u2014]+|#?n/?a!?|n\.[ad]\.?|nan|null|none|\\n|missing", re.I)
_POSITIONS = ("x", "y")
_TIDY = str.maketrans("\u2212\u2013\u2019", "--'", "\ufeff\u200b\x1a\0")
_ACCOUNTED = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][+-]?\d+)?", re.I)


_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).translate(_TIDY).strip().strip("'\"")
    if cell.endswith(("-", ")")) and (negative := _ACCOUNTED.fullmatch(cell)):
        return "-" + (negative[1] or negative[2])
    return cell


def is_number(cell: str) -> bool:
    return any(style.fullmatch(_tidy(cell)) for style in _STYLES.values())


def is_position(cell: str) -> bool:
    return is_number(cell) or angle(_tidy(cell)) is not None


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(_tidy(cell)))


def loose_number(cell: str) -> float:
    """Read a column that only serves as a check, and so must raise no complaint of its own."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


class NumberReader:
    """Reads the cells of one file, which must keep to one decimal mark.

    A number such as 1,043 is read as the file's other numbers are, and refused if they leave it
    open; so is 1.043 with `doubt_points`. The columns in `angles` never hold thousands, and
    those in `words` have converters of their own.
    """

    def __init__(
        self,
        path: Path,
        words: Mapping[str, Converter],
        angles: Collection[str] = (),
        doubt_points: bool = False,
    ) -> None:
        self._path, self._angles, self._doubt_points = path, angles, doubt_points
        self.words = words
        self._evidence: dict[str, tuple[int, str]] = {}
        self._unreadable = 0
        self._first_unreadable = (0, "")

    @property
    def has_points(self) -> bool:
        return self._evidence.keys() == {"."}

    def read(
        self, columns: Mapping[str, Sequence[str]], lines: Sequence[int]
    ) -> dict[str, np.ndarray]:
        """Convert columns of cells. `lines` are their rows' numbers, for messages."""
        plain = {}
        for name, cells in columns.items():
            if name in self.words:
                plain[name] = np.array([self.words[name](cell) for cell in cells], float)
            elif self.has_points and (values := _plain(cells)) is not None:
                plain[name] = values
        rest = {
            name: list(map(_tidy, cells)) for name, cells in columns.items() if name not in plain
        }
        mark = self._decimal_mark(rest, lines)
        return plain | {
            name: self._convert(cells, lines, mark, name in _POSITIONS)
            for name, cells in rest.items()
        }

    def report(self, notes: Notes) -> None:
        if self._unreadable:
            line, cell = self._first_unreadable
            notes.warn(
                f"{self._path.name}: what is not a number counts as missing, such as {cell!r:.40} "
                f"on line {line} ({self._unreadable:,} in all)."
            )

    def _decimal_mark(self, columns: Mapping[str, Sequence[str]], lines: Sequence[int]) -> str:
        doubts: dict[str, tuple[int, str]] = {}
        for name, cells in columns.items():
            for line, cell in zip(lines, cells, strict=True):
                if "," not in cell and "." not in cell:
                    continue
                fits = [mark for mark, style in _STYLES.items() if style.fullmatch(cell)]
                if len(fits) == 1:
                    self._evidence.setdefault(fits[0], (line, cell))
                elif fits:
                    found = self._evidence if name in self._angles else doubts
                    found.setdefault("," if "," in cell else ".", (line, cell))
        if len(self._evidence) > 1:
            (first, point), (second, comma) = self._evidence["."], self._evidence[","]
            raise BedresError(
                f"{self._path}: line {first} has a decimal point ({point}) and line {second} a "
                f"decimal comma ({comma}). Save it with decimal points throughout."
            )
        if doubts and not self._evidence:
            if "," in doubts or self._doubt_points:
                line, cell = doubts.get(",") or doubts["."]
                raise BedresError(
                    f"{self._path}: line {line}: the mark in {cell} may set off decimals or "
                    "thousands. Save it with commas between fields and no thousands separators."
                )
            self._evidence = doubts
        return next(iter(self._evidence), ".")

    def _convert(
        self, cells: Sequence[str], lines: Sequence[int], mark: str, is_place: bool
    ) -> np.ndarray:
        if mark == "." and (plain := _plain(cells)) is not None:
            return plain
        style = _STYLES[mark]
        to_python = str.maketrans(f"{mark}dD", ".ee", "' " + ("," if mark == "." else "."))
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if style.fullmatch(cell):
                values[row] = float(cell.translate(to_python))
            elif is_place and (degrees := angle(cell)) is not None:
                values[row] = degrees
            elif not _MISSING.fullmatch(cell):
                if not self._unreadable:
                    self._first_unreadable = lines[row], cell
                self._unreadable += 1
        return values


def _plain(cells: Sequence[str]) -> np.ndarray | None:
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return None
