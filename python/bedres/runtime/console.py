"""Notes and progress bars, on standard error."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from time import monotonic

from bedres.runtime.notebook import has_kernel, notebook_bar

log = logging.getLogger("bedres")
# Every rank speaks through this, though only the leader speaks through `log`.
waits = log.getChild("ranks")
_kept: ContextVar[tuple[list[str], ...]] = ContextVar("warnings", default=())


def warn(message: str, *values: object) -> None:
    """Warn of something that whoever is handed the result should know, and not only the log.

    A result keeps it whatever the log's level is, and with no folder in its paths.
    """
    log.warning(message, *values, stacklevel=2)
    bare = tuple(value.name if isinstance(value, Path) else value for value in values)
    for lines in _kept.get():
        lines.append(message % bare)


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Yield a list that gathers what `warn` is told."""
    lines: list[str] = []
    token = _kept.set((*_kept.get(), lines))
    try:
        yield lines
    finally:
        _kept.reset(token)


@contextmanager
def progress_bar(label: str, total: int, done: int = 0) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each piece of work. Only a terminal or a notebook gets the
    bar.
    """
    if _in_notebook():
        with notebook_bar(label, total, done) as advance:
            yield advance
        return
    if not _has_terminal():
        yield lambda: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(label), total=total, completed=done)
        yield lambda: bar.advance(task)


@contextmanager
def progress(label: str, total: int, done: int = 0) -> Iterator[Callable[[], None]]:
    """As `progress_bar`, but a log file gets a line at each tenth, if the work is slow."""
    if _has_terminal() or _in_notebook():
        with progress_bar(label, total, done) as advance_bar:
            yield advance_bar
        return
    last_time, last_done = monotonic(), done

    def advance() -> None:
        nonlocal done, last_time, last_done
        done += 1
        if monotonic() - last_time > 20 and 10 * (done - last_done) >= total:
            log.info("%s: %d of %d", label, done, total)
            last_time, last_done = monotonic(), done

    yield advance


def _has_terminal() -> bool:
    return sys.stderr.isatty() and log.isEnabledFor(logging.INFO)


def _in_notebook() -> bool:
    """Nobody sets up logging in a notebook, so only a level of the user's own hides the bar."""
    return has_kernel() and log.level <= logging.INFO
