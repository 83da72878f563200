"""Time bedres beside its peers, and print the result as a Markdown table."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

PATIENCE = 3.0  # seconds after which a slow call is not repeated


@dataclass(frozen=True)
class Row:
    """The seconds that one piece of work took bedres and its peers."""

    work: str
    seconds: float
    peers: Mapping[str, float]

    @property
    def ratio(self) -> float:
        """How many times faster bedres is than the fastest peer."""
        return min(self.peers.values()) / self.seconds


def best_of(call: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """Return the least wall time of up to `repeats` calls, and the last result."""
    times: list[float] = []
    while True:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
        if len(times) >= repeats or sum(times) > PATIENCE:
            return min(times), result
        del result


def compare(
    work: str,
    ours: Callable[[], Any],
    peers: Mapping[str, Callable[[], Any]],
    check: Callable[[Any, Any], None],
) -> Row:
    """Time every call. `check(our result, a peer's)` must raise unless the two agree."""
    seconds, result = best_of(ours)
    times = {}
    for name, peer in peers.items():
        times[name], theirs = best_of(peer)
        try:
            check(result, theirs)
        except AssertionError as error:
            raise AssertionError(f"{work}: bedres and {name} disagree") from error
    return Row(work, seconds, times)


def print_table(rows: Iterable[Row]) -> None:
    """Print each row as soon as it is measured."""
    print("| Work | bedres (s) | Peers (s) | Ratio to the fastest |")
    print("|---|---:|---|---:|")
    for row in rows:
        peers = ", ".join(f"{name} {seconds:.3g}" for name, seconds in row.peers.items())
        cells = row.work, f"{row.seconds:.3g}", peers, f"{row.ratio:.1f} x"
        print("|", " | ".join(cells), "|", flush=True)


def confined(cpus: int | None) -> Callable[[], None] | None:
    """Return the `preexec_fn` that keeps a child to the first so many CPUs. That needs Linux."""
    if cpus is None:
        return None
    return partial(os.sched_setaffinity, 0, sorted(os.sched_getaffinity(0))[:cpus])
