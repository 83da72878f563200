"""How many threads this process may use, and the form in which work is handed to them."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from bedres.runtime import cgroups
from bedres.runtime.console import log
from bedres.runtime.job import number

Item = TypeVar("Item")
Result = TypeVar("Result")

_own = threading.local()


class Each(Protocol):
    """Does some `work` on each item: `in_turn`, `workers.in_parallel` or `Ranks.each`."""

    def __call__(
        self, work: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]: ...


def in_turn(work: Callable[[Item], Result], items: Sequence[Item], label: str) -> list[Result]:
    return [work(item) for item in items]


def confine(threads: int) -> None:
    """Let the kernels that this thread calls use only its share of the CPUs."""
    _own.threads = threads


def granted() -> int:
    """Return the CPUs that affinity, a container, Slurm, torchrun and OMP_NUM_THREADS leave to this
    process, or the share of them that this thread is confined to.
    """
    if share := getattr(_own, "threads", 0):
        return share
    cpus = min(_allowed(), cgroups.cpu_quota() or _allowed())
    cpus = min(cpus, number("SLURM_CPUS_PER_TASK") or cpus)
    cpus = max(1, cpus // (number("LOCAL_WORLD_SIZE") or 1))
    return min(cpus, number("OMP_NUM_THREADS") or cpus)


def warn_if_confined() -> None:
    """Slurm 22.05 to 23.02 does not pass a job's --cpus-per-task on to srun."""
    asked = number("SLURM_CPUS_PER_TASK") or 0
    if "SLURM_STEP_NUM_TASKS" in os.environ and _allowed() < asked:
        log.warning(
            "This task may use only %d of the %d CPUs that its job asked for. Give "
            "--cpus-per-task to srun as well.",
            _allowed(),
            asked,
        )


def _allowed() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
