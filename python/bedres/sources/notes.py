"""What `prepare` tells the user, and what it will not go on without."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from bedres.errors import BedresError
from bedres.runtime.console import log, warn


class Notes:
    """Prints each line once, unless `silent`. Lines name files without their folders."""

    def __init__(self, *, silent: bool = False) -> None:
        self._silent = silent
        self._lines: dict[str, None] = {}
        self._refusals: dict[str, None] = {}

    def say(self, line: str) -> None:
        if self._is_new(line):
            log.info("%s", line)

    def warn(self, line: str) -> None:
        """Tell of a result that is right, but that the user may not expect."""
        if self._is_new(f"Warning: {line}"):
            warn("%s", line)

    def refuse(self, line: str, unless: object = None) -> None:
        """Tell of a doubt that would move the bed, `unless` the manifest states what settles it."""
        if unless is None:
            self._refusals[line] = None

    @contextmanager
    def refusing(self, source: object) -> Iterator[None]:
        """Raise all the refusals of a block at its end, so that a manifest is edited once."""
        try:
            yield
        except BedresError as error:
            if not self._refusals:
                raise
            self.refuse(str(error))
        if lines := list(self._refusals):
            numbered = (f"({number}) {line}" for number, line in enumerate(lines, 1))
            raise BedresError(f"{source}: {' '.join(numbered if lines[1:] else lines)}")

    def _is_new(self, line: str) -> bool:
        new = line not in self._lines
        self._lines[line] = None
        return new and not self._silent

    def __str__(self) -> str:
        return "\n".join(self._lines)


def listing(names: Iterable[object], most: int = 40, width: int = 60) -> str:
    """Join names for a message.

    >>> listing(["a", "b", "c"], most=2)
    'a, b and 1 more'
    """
    shown = [str(name)[:width] for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return (", ".join(shown[:most]) or "none") + rest
