"""What a run tells the user, kept for the region's provenance."""

from __future__ import annotations

from collections.abc import Iterable

from bedres.runtime.console import log


class Notes:
    """Prints each line once, unless `silent`. Lines name files without their folders."""

    def __init__(self, *, silent: bool = False) -> None:
        self._silent = silent
        self._lines: dict[str, None] = {}

    def say(self, line: str) -> None:
        if self._is_new(line):
            log.info("%s", line)

    def warn(self, line: str) -> None:
        if self._is_new(f"Warning: {line}"):
            log.warning("%s", line)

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
