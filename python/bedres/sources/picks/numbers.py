"""Numbers as people write them: with a decimal point or comma, and perhaps grouped digits."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bedres.errors import BedresError

_MISSING = re.compile(r"|[-.?*\u2013\u2014]+|#?n/?a!?|n\.[ad]\.?|nan|null|none|\\n|missing", re.I)
_TIDY = str.maketrans("\u2212\u2013\u2019\xa0\u202f\u2009", "--'   ", "\ufeff\u200b\x1a")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}})"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][+-]?\d+)?", re.I)


_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip().strip("'\"")


def is_number(cell: str) -> bool:
    return any(style.fullmatch(_tidy(cell)) for style in _STYLES.values())


class NumberReader:
    """Reads the cells of one file, which must keep to one decimal mark.

    `unreadable` counts the cells that are neither a number nor a mark for a missing one.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._evidence: dict[str, tuple[int, str]] = {}
        self.unreadable = 0
        self.first_unreadable = (0, "")

    def read(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> list[np.ndarray]:
        """Convert columns of cells. `lines` are their rows' numbers, for messages."""
        plain = [_plain(cells) for cells in columns]
        if "," not in self._evidence and all(values is not None for values in plain):
            if "." not in self._evidence:
                pointed = (
                    (n, c) for cs in columns for n, c in zip(lines, cs, strict=True) if "." in c
                )
                self._evidence |= {".": found} if (found := next(pointed, None)) else {}
            return [values for values in plain if values is not None]
        tidied = [[_tidy(cell) for cell in cells] for cells in columns]
        mark = self._decimal_mark(tidied, lines)
        return [self._convert(cells, lines, mark) for cells in tidied]

    def _decimal_mark(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> str:
        doubt = None
        for cells in columns:
            for line, cell in zip(lines, cells, strict=True):
                if "," in cell or (
                    "." in cell and ("." not in self._evidence or "," in self._evidence)
                ):
                    fits = [mark for mark, style in _STYLES.items() if style.fullmatch(cell)]
                    if len(fits) == 1:
                        self._evidence.setdefault(fits[0], (line, cell))
                    elif fits and "," in cell:
                        doubt = doubt or (line, cell)
        if len(self._evidence) > 1:
            (first, point), (second, comma) = self._evidence["."], self._evidence[","]
            raise BedresError(
                f"{self._path}: line {first} has a decimal point ({point}) and line {second} a "
                f"decimal comma ({comma}). Save it with decimal points throughout."
            )
        if doubt and not self._evidence:
            raise BedresError(
                f"{self._path}: line {doubt[0]}: the comma in {doubt[1]} may mark decimals or "
                "thousands. Save it with decimal points and no thousands separators."
            )
        return next(iter(self._evidence), ".")

    def _convert(self, cells: Sequence[str], lines: Sequence[int], mark: str) -> np.ndarray:
        style = _STYLES[mark]
        to_python = str.maketrans(f"{mark}dD", ".ee", "' " + ("," if mark == "." else "."))
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if style.fullmatch(cell):
                values[row] = float(cell.translate(to_python))
            elif not _MISSING.fullmatch(cell):
                if not self.unreadable:
                    self.first_unreadable = lines[row], cell
                self.unreadable += 1
        return values


def _plain(cells: Sequence[str]) -> np.ndarray | None:
    try:
        return np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return None
