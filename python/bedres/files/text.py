"""Text and TOML files, as people and their programs save them."""

from __future__ import annotations

import codecs
import re
import tomllib
from collections.abc import Generator
from pathlib import Path
from typing import Any, TextIO

from bedres.errors import BedresError

_LONGEST_TOML = 2**24  # bytes
_LONGEST_LINE = 2**20  # characters
_DEEPEST = 8  # levels of nesting
_MOST_DOTS = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """Name the encoding of a file that starts with `head`.

    Legacy code pages cannot be told apart, but all agree on digits and punctuation, so a wrong
    choice can garble a name and never a number.
    """
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[:2000:2], head[1:2000:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and letters.count(0) < 0.1 * len(letters):
            return name
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def open_text(path: Path) -> TextIO:
    """Open a text file of any common encoding and line ending."""
    with path.open("rb") as file:
        head = file.read(2**20)
    return path.open(encoding=encoding_of(head), errors="replace")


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
    except PermissionError:
        raise BedresError(f"{path}: permission to read it was denied. Change that.") from None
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
        raise BedresError(f"{path}: not valid TOML: {error}. {_remedy(text, error)}") from None
    if not _fits(tree, _DEEPEST):
        raise too_deep
    return tree


def _fits(value: object, depth: int) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    if not isinstance(value, list):
        return True
    return depth > 0 and all(_fits(item, depth - 1) for item in value)


def _remedy(text: str, error: Exception) -> str:
    if "\0" in text:
        return "This is not a text file. Name the TOML file, not one of data."
    number = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if "\\" in line:
        return "Write paths with forward slashes."
    if re.search("[\u2018-\u201f\xa0\u200b\u2212]", line):
        return "Retype that line with plain quotes, spaces and minus signs."
    return 'Each line must be a [section], a key = "value" or a # comment.'
