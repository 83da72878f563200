"""Text and TOML files, as people and their programs save them."""

from __future__ import annotations

import tomllib
from collections.abc import Generator
from pathlib import Path
from typing import Any, TextIO

from charset_normalizer import from_bytes

from bedres.errors import BedresError

_LONGEST_TOML = 2**24  # bytes
_LONGEST_LINE = 2**20  # characters
_DEEPEST = 8  # levels of nesting
_MOST_DOTS = 100
# All legacy code pages agree on digits and punctuation, so one stands for them: a wrong one can
# garble a name, but never a number.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def open_text(path: Path) -> TextIO:
    """Open a text file of any common encoding and line ending."""
    with path.open("rb") as file:
        head = file.read(_LONGEST_LINE) + file.readline(_LONGEST_LINE)
        head += file.read(-len(head) % 4)
    found = from_bytes(head, cp_isolation=_ENCODINGS, threshold=0.5).best()
    encoding = found.encoding if found else "cp1252"
    return path.open(encoding="utf_8_sig" if encoding == "utf_8" else encoding, errors="replace")


def lines_of(path: Path) -> Generator[str, None, None]:
    """Yield a text file's lines, and refuse one too long to be a row before it fills the memory."""
    with open_text(path) as file:
        while line := file.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise BedresError(
                    f"{path}: a line is longer than the limit of {_LONGEST_LINE:,} characters. "
                    "Save it as a table with one row a line."
                )
            yield line


def read_toml(path: Path) -> dict[str, Any]:
    """Read a manifest or a file of settings."""
    try:
        with open_text(path) as file:
            text = file.read(_LONGEST_TOML).lstrip("\ufeff").rstrip("\x1a")
    except OSError as error:
        raise BedresError(f"{path}: cannot be read ({error.strerror}).") from None
    too_deep = BedresError(
        f"{path}: its keys or lists are nested deeper than the limit of {_DEEPEST}. Write "
        "[section] lines with key = value lines under them."
    )
    # The parser's memory grows with the square of the parts in a dotted key.
    lines = (line for line in text.split("\n") if not line.lstrip().startswith("#"))
    if "\0" not in text and any(line.count(".") > _MOST_DOTS for line in lines):
        raise too_deep
    try:
        tree = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise BedresError(
            f'{path}: not valid TOML: {error}. Each line must be a [section] or a key = "value", '
            "with plain quotes and spaces, and with forward slashes in paths."
        ) from None
    if not _fits(tree, _DEEPEST):
        raise too_deep
    return tree


def _fits(value: object, depth: int) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    if not isinstance(value, list):
        return True
    return depth > 0 and all(_fits(item, depth - 1) for item in value)
