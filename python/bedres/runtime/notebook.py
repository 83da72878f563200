"""Progress bars in Jupyter. They are plain HTML, and need no widgets."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from time import monotonic
from typing import Any

_EVERY = 0.25  # s between two drawings of a bar


def has_kernel() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def notebook_bar(label: str, total: int, done: int) -> Iterator[Callable[[], None]]:
    """The bar appears once the work has lasted a moment, and is cleared at its end."""
    from IPython.display import DisplayHandle

    handle: Any = DisplayHandle()
    show, drawn = handle.display, monotonic()

    def advance() -> None:
        nonlocal done, show, drawn
        done += 1
        if monotonic() - drawn > _EVERY:
            bar = f'{escape(label)} <progress value="{done}" max="{total}"></progress>'
            show({"text/html": bar, "text/plain": f"{label}: {done} of {total}"}, raw=True)
            show, drawn = handle.update, monotonic()

    try:
        yield advance
    finally:
        if show == handle.update:
            handle.update({"text/html": "", "text/plain": ""}, raw=True)
