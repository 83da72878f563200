"""Two jobs at once, each on half the CPUs. That keeps more of them busy than one job can, since
NumPy and small tensors are serial. More jobs would take more memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch

from bedres.runtime.console import progress
from bedres.runtime.threads import Item, Result, confine, granted


@contextmanager
def workers(jobs: int, *, small_steps: bool = False) -> Iterator[ThreadPoolExecutor]:
    """Yield a pool for so many jobs. A single one gets all the CPUs.

    A job of many `small_steps` gets one: to wake others for each step costs more than they save.
    """
    count = max(min(2, granted(), jobs), 1)
    share = 1 if small_steps else granted() // count
    with torch_threads(share):
        pool = ThreadPoolExecutor(count, initializer=confine, initargs=(share,))
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def torch_threads(most: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(min(most, before))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def two_at_a_time(
    work: Callable[[Item], Result], items: Sequence[Item], label: str
) -> list[Result]:
    results = []
    with workers(len(items)) as pool, progress(label, len(items)) as advance:
        for result in pool.map(work, items):
            results.append(result)
            advance()
    return results
