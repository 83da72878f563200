"""The errors that users see, and phrases that their messages share."""

from __future__ import annotations

import re
from collections.abc import Iterable
from difflib import get_close_matches


class BedresError(Exception):
    """Something the user can put right. The message gives the file, the cause and the remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(without_secrets(message))


class LostContact(BedresError):
    """Another rank of the job has failed, or cannot be reached."""


class Exists(BedresError):
    """An output of bedres is in the way, which --overwrite would replace."""


class CannotResume(BedresError):
    """The work that is saved was done on other inputs or settings."""


def without_secrets(text: str) -> str:
    """Return a text without the login and the query of any address in it.

    >>> without_secrets("no https://ann:p@ss@host/dem.tif?token=abc (404)")
    'no https://host/dem.tif (404)'
    """
    text = re.sub(r"\b((?:https?|ftp|s3):/+)[^\s'\"]*@", r"\1", text, flags=re.I)
    return re.sub(r"\b((?:https?|ftp|s3):/[^\s'\"?]*)\?[^\s'\"]*", r"\1", text, flags=re.I)


def nearest(word: str, known: Iterable[str]) -> str:
    """Return the known word that is most like a mistyped one.

    >>> nearest("epoch", ["epochs", "seed"])
    'epochs'
    """
    return get_close_matches(word, list(known), n=1, cutoff=0.0)[0]


def first_line(error: BaseException) -> str:
    """Return the gist of a library's error, without the advice and the stack that follow it.

    >>> first_line(RuntimeError("No kernel image.\\nSearch for it in the documentation."))
    'No kernel image'
    """
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[0][:300].rstrip(". ")


def check_format(path: object, kind: str, found: object, supported: int) -> None:
    """Refuse a stored file that has no format version, or one from a later release."""
    try:
        version = int(str(found))
    except ValueError:
        raise BedresError(f"{path}: not a bedres {kind} (it has no format version).") from None
    if version > supported:
        raise BedresError(
            f"{path}: this {kind} has format version {version}, and this release of bedres reads "
            f"up to version {supported}. Upgrade bedres."
        )
