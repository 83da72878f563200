"""Stopping cleanly on Ctrl-C and on the SIGTERM that Slurm sends."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager

from bedres.errors import LostContact
from bedres.runtime.threads import Result

_has_waited = threading.Event()


class Interrupted(KeyboardInterrupt):
    """The run was told to stop by the signal `number`."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number


def signal_of(stop: KeyboardInterrupt) -> int:
    return int(stop.number if isinstance(stop, Interrupted) else signal.SIGINT)


@contextmanager
def deferred() -> Iterator[list[int]]:
    """Collect stop signals in a list, for work that must save itself first.

    A second Ctrl-C stops at once, and a signal that the work did not act on is raised at the end.
    """
    if threading.current_thread() is not threading.main_thread():
        yield []
        return

    received: list[int] = []

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            raise Interrupted(number)
        received.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    except LostContact:
        # The other ranks were told to stop too, and one was quicker.
        if not received:
            raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if received:
        raise Interrupted(received[0])


def interruptibly(call: Callable[[], Result], patience: float | None = None) -> Result:
    """PyTorch's waits are deaf to signals, so another thread waits in them."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    _has_waited.set()
    threading.Thread(target=run, daemon=True).start()
    return future.result(patience)


def exit_past_waits(status: int) -> None:
    """End a process that has failed, at once, if a thread may still be waiting `interruptibly`.

    If PyTorch returned to that thread while Python shuts down, it would abort the process. A batch
    job would then take a clean stop for a crash.
    """
    if status and _has_waited.is_set():
        os._exit(status)
