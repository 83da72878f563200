"""Text and TOML files, as people and their programs save them."""

from __future__ import annotations

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any, TextIO

from bedres.errors import BedresError

_LONGEST_TOML = 2**24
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


def read_toml(path: Path) -> dict[str, Any]:
    """Read a manifest or a file of settings."""
    try:
        with open_text(path) as file:
            text = file.read(_LONGEST_TOML).lstrip("\ufeff").rstrip("\x1a")
    except PermissionError:
        raise BedresError(f"{path}: permission to read it was denied. Change that.") from None
    except OSError as error:
        raise BedresError(f"{path}: cannot be read ({error.strerror}).") from None
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise BedresError(f"{path}: not valid TOML: {error}. {_remedy(text, error)}") from None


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
