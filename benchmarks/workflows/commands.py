"""Runs a command of bedres, and measures it from outside. That needs Linux."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from benchmarks.timing import confined

_LOOK_EVERY = 0.05  # s


class Cost(NamedTuple):
    """Seconds on the `wall` and on the `cpu`, the seconds in which only one thread had work, and
    the peak memory. Of several ranks, that is the largest one's.
    """

    wall: float
    cpu: float
    alone: float
    gigabytes: float


def measure(python: str, words: str, folder: Path, cpus: int | None = None) -> Cost:
    """Run Python with some `words`, on the first so many `cpus`, or on all."""
    start = last = time.perf_counter()
    alone, log = 0.0, folder / "command.log"
    with log.open("w") as notes:
        process = subprocess.Popen(
            [python, *words.split()],
            cwd=folder,
            preexec_fn=confined(cpus),
            stdout=notes,
            stderr=notes,
        )
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        time.sleep(_LOOK_EVERY)
        now = time.perf_counter()
        alone, last = alone + (now - last) * (_busy_threads(process.pid) <= 1), now
    _, process.returncode, usage = ended
    if process.returncode:
        sys.exit(f"python {words} failed:\n{log.read_text()}")
    return Cost(last - start, usage.ru_utime + usage.ru_stime, alone, usage.ru_maxrss * 1024 / 1e9)


def _busy_threads(process: int) -> int:
    """Count those that run, or wait for a CPU or for the disk."""
    busy = 0
    for path in Path(f"/proc/{process}/task").glob("*/stat"):
        with suppress(OSError):
            busy += path.read_text().rpartition(") ")[2][:1] in ("R", "D")
    return busy


def switch_cnn_on(model: Path) -> None:
    """Give a model's CNN a weight, whatever it has earned, so that `predict` has to run it."""
    path = model / "model.json"
    record = json.loads(path.read_text())
    record.pop("record_sha256", None)
    record["calibration"]["trend_models"]["surface"]["cnn"] = 0.5
    path.write_text(json.dumps(record))
