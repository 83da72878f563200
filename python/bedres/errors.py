"""The error that users see, and phrases that its messages share."""

from __future__ import annotations

from collections.abc import Iterable
from difflib import get_close_matches


class BedresError(Exception):
    """Something the user can put right. The message gives the file, the cause and the remedy."""


def nearest(word: str, known: Iterable[str]) -> str:
    """Return the known word that is most like a mistyped one.

    >>> nearest("epoch", ["epochs", "seed"])
    'epochs'
    """
    return get_close_matches(word, list(known), n=1, cutoff=0.0)[0]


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
