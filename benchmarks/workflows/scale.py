"""Time and peak memory of each step on generated ice sheets of 1 to 187 million cells.

"Alone" is the share of a step's CPU time in which only one thread had work. The time on 64 cores
is no measurement: it is what that share predicts by Amdahl's law.
"""

from __future__ import annotations

import argparse
import os
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.cases import print_head, print_row
from benchmarks.ice_sheet import NORTH, WEST, generate
from benchmarks.workflows.commands import Cost, measure, switch_cnn_on

# Rows and columns. The largest is Greenland at 150 m.
SHAPES = {"1": (1340, 746), "10": (4237, 2360), "36": (6000, 6000), "187": (18346, 10218)}
PREDICT = "predict model region.nc -o bed.nc --overwrite"
TWO_RANKS = "-m torch.distributed.run --standalone --nproc-per-node 2"
MANY_CORES = 64


class Step(NamedTuple):
    """Words for Python, to run on the first so many `cpus`, or on all."""

    title: str
    words: str
    cpus: int | None = None


TO_BED = [
    Step("`prepare`", "-m bedres prepare ../manifest.toml -o region.nc"),
    Step("`train`", "-m bedres train region.nc -o model"),
    Step("`predict`", f"-m bedres {PREDICT}"),
]


def simulation(members: int) -> list[Step]:
    words = f"-m bedres simulate model region.nc -o beds.nc --count {members}"
    return [Step(f"`simulate`, {members} members", words)] if members else []


def further_steps(options: argparse.Namespace, rows: int, cols: int) -> list[Step]:
    steps = []
    if options.ranks:
        steps.append(Step("`predict`, one core", f"-m bedres {PREDICT}", 1))
        steps.append(Step("`predict`, two ranks", f"{TWO_RANKS} -m bedres {PREDICT}", 2))
    steps += simulation(options.members)
    if options.part:
        x, y, half = WEST + 75 * cols, NORTH - 75 * rows, 75 * (rows * cols / 64) ** 0.5
        bounds = f"--bounds {x - half} {y - half} {x + half} {y + half}"
        steps.append(Step("`predict`, a 64th", f"-m bedres {PREDICT} {bounds}"))
    return steps


def costs(python: str, steps: list[Step], folder: Path) -> list[Cost]:
    """Run the steps in a new folder beside the inputs."""
    found, made = [], folder / "made"
    made.mkdir()
    for step in steps:
        found.append(measure(python, step.words, made, step.cpus))
        if step.title == "`train`":
            switch_cnn_on(made / "model")
    shutil.rmtree(made)
    return found


def print_costs(steps: list[Step], ours: list[Cost], theirs: list[Cost]) -> None:
    beside = ["The other release", "Ratio"] if theirs else []
    print_head("Step", "Time, memory", "CPU time", "Alone", f"On {MANY_CORES} cores", *beside)
    for number, (step, own) in enumerate(zip(steps, ours, strict=True)):
        predicted = own.alone + (own.cpu - own.alone) / MANY_CORES
        cells = [
            brief(own),
            f"{own.cpu:.0f} s",
            f"{own.alone / own.cpu:.1%}",
            f"{predicted:.0f} s",
        ]
        for other in theirs[number : number + 1]:
            cells += [brief(other), f"{own.wall / other.wall:.2f}"]
        print_row(step.title, *cells)
    if theirs:
        own, other = (sum(cost.wall for cost in side[: len(TO_BED)]) for side in (ours, theirs))
        print_row("All three", f"{own:.0f} s", "", "", "", f"{other:.0f} s", f"{own / other:.2f}")


def brief(cost: Cost) -> str:
    return f"{cost.wall:.0f} s, {cost.gigabytes:.1f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", nargs="+", choices=SHAPES, default=["1", "10", "187"])
    parser.add_argument("--members", type=int, default=0, help="also simulate so many")
    parser.add_argument("--ranks", action="store_true", help="also time one rank beside two")
    parser.add_argument("--part", action="store_true", help="also time predict --bounds")
    parser.add_argument("--beside", type=os.path.abspath, help="the Python of another release")
    parser.add_argument("--scratch", type=Path, help="a folder with 20 GB free")
    options = parser.parse_args()
    for size in options.millions:
        with tempfile.TemporaryDirectory(dir=options.scratch) as name:
            folder, steps = Path(name), TO_BED + further_steps(options, *SHAPES[size])
            # Elsewhere, since a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(generate, folder, *SHAPES[size]).result()
            with (folder / "picks.csv").open() as table:
                print(f"{size} million cells, {sum(1 for _ in table) - 1:,} picks", flush=True)
            ours = costs(sys.executable, steps, folder)
            print_costs(
                steps, ours, costs(options.beside, TO_BED, folder) if options.beside else []
            )


if __name__ == "__main__":
    main()
