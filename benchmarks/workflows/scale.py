"""Time and peak memory of each step on generated ice sheets of 1 to 187 million cells."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.ice_sheet import NORTH, WEST, generate
from benchmarks.timing import confined

# Rows and columns. The largest is Greenland at 150 m.
SHAPES = {"1": (1340, 746), "10": (4237, 2360), "36": (6000, 6000), "187": (18346, 10218)}
PREDICT = "predict model region.nc -o bed.nc --overwrite"
TWO_RANKS = "-m torch.distributed.run --standalone --nproc-per-node 2"


class Step(NamedTuple):
    """Words for Python, to run on the first so many `cpus`, or on all."""

    title: str
    words: str
    cpus: int | None = None


def part_step(rows: int, cols: int) -> Step:
    """Map a square in the middle that holds a sixty-fourth of the grid."""
    x, y, half = WEST + 75 * cols, NORTH - 75 * rows, 75 * (rows * cols / 64) ** 0.5
    return Step(
        "predict, a 64th",
        f"-m bedres {PREDICT} --bounds {x - half} {y - half} {x + half} {y + half}",
    )


def steps_with(members: int, ranks: bool) -> list[Step]:
    steps = [
        Step("prepare", "-m bedres prepare manifest.toml -o region.nc"),
        Step("train", "-m bedres train region.nc -o model"),
        Step("predict", f"-m bedres {PREDICT}"),
    ]
    if ranks:
        steps.append(Step("predict, one core", f"-m bedres {PREDICT}", 1))
        steps.append(Step("predict, two ranks", f"{TWO_RANKS} -m bedres {PREDICT}", 2))
    if members:
        words = f"-m bedres simulate model region.nc -o beds.nc --count {members}"
        steps.append(Step("simulate", words))
    return steps


def measure(step: Step, folder: Path) -> str:
    """Of several ranks, the memory is that of the largest."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *step.words.split()], cwd=folder, preexec_fn=confined(step.cpus)
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"python {step.words} failed")
    gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return f"{time.perf_counter() - start:.0f} s, {gigabytes:.1f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", nargs="+", choices=SHAPES, default=["1", "10", "187"])
    parser.add_argument("--members", type=int, default=0, help="also simulate so many")
    parser.add_argument("--ranks", action="store_true", help="also time one rank beside two")
    parser.add_argument("--part", action="store_true", help="also time predict --bounds")
    parser.add_argument("--scratch", type=Path, help="a folder with 15 GB free")
    arguments = parser.parse_args()
    steps = steps_with(arguments.members, arguments.ranks)
    titles = [step.title for step in steps + [part_step(1, 1)] * arguments.part]
    print("| Cells | Picks |", " | ".join(titles), "|")
    print("|---" + "|---:" * (1 + len(titles)) + "|")
    for size in arguments.millions:
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
            folder = Path(name)
            # Elsewhere, since a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(generate, folder, *SHAPES[size]).result()
            with (folder / "picks.csv").open() as table:
                picks = sum(1 for _ in table) - 1
            part = [part_step(*SHAPES[size])] * arguments.part
            results = " | ".join(measure(step, folder) for step in steps + part)
            print(f"| {size} million | {picks:,} | {results} |", flush=True)


if __name__ == "__main__":
    main()
