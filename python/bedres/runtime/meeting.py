"""Where the ranks of a job find each other, and leave notes for each other.

PyTorch's own waits are silent and deaf to signals. So the ranks poll here until all have come,
and only then call what would block.
"""

from __future__ import annotations

import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from itertools import count
from time import monotonic, sleep

from torch import distributed

from bedres.errors import BedresError, LostContact, first_line
from bedres.runtime import job
from bedres.runtime.console import log
from bedres.runtime.interrupts import Interrupted, pending, signal_of

ARRIVAL = 120.0  # s that the ranks have to arrive
_ANSWER = 10.0  # s that rank 0 has to answer, once it listens
QUIET = 60.0  # s after which a wait is announced
GRACE = 10.0  # s after which a signal that work has put off ends a wait
_LONGEST_NAP = 0.05  # s
_NOTES_EVERY = 0.25  # s
_RANKS_NAMED = 8

# Every rank speaks through this, though only the leader speaks through `log`.
waits = log.getChild("ranks")
_meetings = count()


class Meeting:
    """One rank's connection to the notes that all ranks share."""

    def __init__(self, rank: int, size: int) -> None:
        self.rank, self.size = rank, size
        host, port = job.address(size)
        self.place, self._deadline = f"{host}:{port}", monotonic() + ARRIVAL
        waits.info(
            "Rank %d of %d: waiting up to %g s for the others at %s.",
            rank,
            size,
            ARRIVAL,
            self.place,
        )
        hosts = rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
        if not hosts:
            self._await_host(host, port)
        try:
            store = _store(host, port, hosts)
        except (RuntimeError, TimeoutError) as error:
            raise BedresError(
                f"Rank {rank} cannot meet the others at {self.place} ({first_line(error)}). If "
                "another program has that port, set MASTER_PORT to a free one. MASTER_ADDR must "
                "name the node of rank 0."
            ) from error
        self.store = distributed.PrefixStore(f"bedres/{job.launch_name()}/{next(_meetings)}", store)

    def _await_host(self, host: str, port: int) -> None:
        while True:
            try:
                socket.create_connection((host, port), timeout=_ANSWER).close()
                return
            except OSError as error:
                unknown = isinstance(error, socket.gaierror) and error.errno != socket.EAI_AGAIN
                if unknown or monotonic() > self._deadline:
                    raise BedresError(
                        f"Rank {self.rank} found no rank 0 at {self.place} ({first_line(error)}). "
                        "Check that rank 0 started, and that MASTER_ADDR names its node."
                    ) from None
            sleep(_NOTES_EVERY)

    def introduce(self, text: str) -> list[str]:
        """Wait until every rank has come, and return the `text` of each."""
        keys = [f"came/{rank}" for rank in range(self.size)]
        self.store.set(keys[self.rank], text)
        self.wait_until(lambda: self.store.check(keys) or monotonic() > self._deadline, quiet=True)
        if absent := [str(rank) for rank, key in enumerate(keys) if not self.store.check([key])]:
            named = ", ".join(absent[:_RANKS_NAMED]) + (
                " and more" if absent[_RANKS_NAMED:] else ""
            )
            raise BedresError(
                f"Of {self.size} ranks, rank(s) {named} did not come to {self.place} within "
                f"{ARRIVAL:g} s. Every task must run the same command. To run one process, "
                "start one task (srun --ntasks=1)."
            )
        texts = [self.store.get(key).decode() for key in keys]
        self.store.set_timeout(timedelta(seconds=ARRIVAL))
        return texts

    def await_leader(self) -> None:
        """Wait, with no limit, while the leader works on alone to validate and write."""
        if self.rank == 0:
            self.store.set("finished", "")
        self.wait_until(lambda: self.store.check(["finished"]))

    def wait_until(self, done: Callable[[], bool], *, quiet: bool = False) -> None:
        """Poll `done`. Raise if another rank fails meanwhile, or this one is told to stop."""
        start = looked = unsignalled = monotonic()
        while not done():
            now = monotonic()
            if (number := pending()) is None:
                unsignalled = now
            elif now - unsignalled > GRACE:
                raise Interrupted(number)
            if now - looked > _NOTES_EVERY:
                looked = now
                self._heed_failure()
            if not quiet and now - start > QUIET:
                quiet = True
                waits.info("Rank %d has done its part, and waits for the others.", self.rank)
            sleep(min((now - start) / 16, _LONGEST_NAP))

    def _heed_failure(self) -> None:
        try:
            failure = self._failure()
        except RuntimeError as error:
            raise self.lost(error) from error
        if failure:
            raise failure

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """If this rank is the first to stop, tell the others why."""
        try:
            yield
        except LostContact:
            raise
        except distributed.DistError as error:
            raise self.lost(error) from error
        except BaseException as error:
            note = f"Rank {self.rank} failed: {first_line(error)}."
            if isinstance(error, KeyboardInterrupt):
                note = str(signal_of(error))
            with suppress(RuntimeError):
                self.store.compare_set("stopped", "", note)
            raise

    def lost(self, error: BaseException) -> BaseException:
        """Return what to raise for a failed exchange: best, what stopped the other rank."""
        with suppress(RuntimeError):
            if failure := self._failure():
                return failure
        return LostContact(
            f"Rank {self.rank} lost contact with another of the {self.size} ranks "
            f"({first_line(error)}). Put right what stopped that one, and run again with --resume."
        )

    def _failure(self) -> BaseException | None:
        if not self.store.check(["stopped"]):
            return None
        note = self.store.get("stopped").decode()
        if note.isdecimal():
            return Interrupted(int(note))
        return LostContact(f"{note} So rank {self.rank} stops too.")


@cache
def _store(host: str, port: int, hosts: bool) -> distributed.TCPStore:
    """It lasts as long as the process, so that no rank finds it closing between two commands."""
    return distributed.TCPStore(
        host,
        port,
        is_master=hosts,
        timeout=timedelta(seconds=_ANSWER),
        wait_for_workers=False,
        multi_tenant=True,
    )
