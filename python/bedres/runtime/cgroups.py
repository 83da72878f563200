"""The limits that Linux's control groups put on this process, as containers and Slurm set them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import ceil
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_OWN = Path("/proc/self/cgroup")


@cache
def cpu_quota(root: Path = _ROOT, own: Path = _OWN) -> int | None:
    """Return the CPUs that it may keep busy."""
    found = []
    for folder in _groups("cpu", root, own):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                found.append(ceil(quota / period))
    return min((cpus for cpus in found if cpus > 0), default=None)


@cache
def memory_limit(root: Path = _ROOT, own: Path = _OWN) -> int | None:
    """Return the bytes that it may hold."""
    found = []
    for folder in _groups("memory", root, own):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                found.append(int((folder / name).read_text()))
    return min(found, default=None)


def _groups(controller: str, root: Path, own: Path) -> Iterator[Path]:
    """Yield the folders of its own group and of those above, each of which may set a limit.

    Version 2 of cgroups has one tree, and version 1 a tree for each controller.
    """
    for line in own.read_text().splitlines() if own.exists() else ():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group, tree = Path(path.lstrip("/")), root / (controllers and controller)
            yield from (tree / one for one in (group, *group.parents))
