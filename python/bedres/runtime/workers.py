"""As many jobs at once as the CPUs and the memory allow. They share the CPUs equally."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from bedres.runtime.console import progress
from bedres.runtime.memory import spare_memory
from bedres.runtime.threads import Item, Result, confine, granted

# What a job on one block takes at its peak, with some to spare.
JOB_BYTES = 10**9
_BRIEF_JOB_BYTES = JOB_BYTES / 2
_PIECE = 2**16  # rows


def worker_count(jobs: int, job_bytes: float = JOB_BYTES) -> int:
    """Return how many of these jobs may run at once."""
    most = min(granted(), jobs)
    return max(min(most, int(spare_memory() / job_bytes)), 1) if most > 1 else 1


def readers() -> int:
    """Return for how many threads to keep what they have read: the workers, and at least two."""
    return max(worker_count(granted()), 2)


@contextmanager
def workers(
    jobs: int, *, small_steps: bool = False, job_bytes: float = JOB_BYTES
) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool for so many jobs. A single one gets all the CPUs.

    A job of many `small_steps` gets one: to wake others for each step costs more than they save.
    """
    count = worker_count(jobs, job_bytes)
    share = 1 if small_steps else granted() // count
    with torch_threads(share):
        pool = ThreadPoolExecutor(count, initializer=confine, initargs=(share,))
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def torch_threads(most: int) -> Iterator[None]:
    """Limit PyTorch's threads, if it is in use."""
    torch = sys.modules.get("torch")
    if torch is None or torch.get_num_threads() <= most:
        yield
        return
    before = torch.get_num_threads()
    torch.set_num_threads(most)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def in_parallel(
    work: Callable[[Item], Result], items: Sequence[Item], label: str, job_bytes: float = JOB_BYTES
) -> list[Result]:
    results = []
    with workers(len(items), job_bytes=job_bytes) as pool, progress(label, len(items)) as advance:
        for result in pool.map(work, items):
            results.append(result)
            advance()
    return results


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """As `in_parallel`, for work that is brief, and so shows no progress."""
    if worker_count(len(items), _BRIEF_JOB_BYTES) == 1:
        return [work(item) for item in items]
    with workers(len(items), job_bytes=_BRIEF_JOB_BYTES) as pool:
        return list(pool.map(work, items))


def pieces(rows: int) -> list[slice]:
    """Cut a long table into jobs. An empty one makes one job."""
    return [slice(start, start + _PIECE) for start in range(0, max(rows, 1), _PIECE)]


def by_pieces(work: Callable[[slice], np.ndarray], rows: int) -> np.ndarray:
    """Return `work(slice(rows))`, where each row is worked out alone, from pieces side by side."""
    found = side_by_side(work, pieces(rows))
    return np.concatenate(found) if len(found) > 1 else found[0]
