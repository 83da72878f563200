"""How many threads this process may use."""

from __future__ import annotations

import os


def _count(name: str) -> int | None:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() and int(value) > 0 else None


def granted() -> int:
    """Return the CPUs that affinity, Slurm, torchrun and OMP_NUM_THREADS leave to this process."""
    affinity = hasattr(os, "sched_getaffinity")
    cpus = len(os.sched_getaffinity(0)) if affinity else os.cpu_count() or 1
    cpus = min(cpus, _count("SLURM_CPUS_PER_TASK") or cpus)
    cpus = max(1, cpus // (_count("LOCAL_WORLD_SIZE") or 1))
    return min(cpus, _count("OMP_NUM_THREADS") or cpus)
