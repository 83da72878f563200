"""Time this bedres beside another release, in turns.

    python -m benchmarks.workflows.release OTHER/bin/python GLACIER...

OTHER is an environment that holds the other release. Each GLACIER is a folder with a manifest.toml.
The last of them is also mapped without its radar.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.cases import manifest_in, print_head, print_row
from benchmarks.ice_sheet import generate
from benchmarks.workflows.commands import measure, switch_cnn_on

SIDE = 2000
ROUNDS = 2
# Prints the CPU seconds from each manifest to its bed. The first is run twice, to load everything.
_IN_ONE_PROCESS = """
import sys, tempfile, time, pathlib, bedres
for manifest in sys.argv[1:2] + sys.argv[1:]:
    with tempfile.TemporaryDirectory() as name:
        folder, start = pathlib.Path(name), time.process_time()
        region = bedres.prepare(manifest, folder / "region.nc")
        bedres.predict(bedres.train(region, folder / "model"), region, folder / "bed.nc")
        print("seconds", time.process_time() - start)
"""


def trained(python: str, folder: Path, name: str) -> str:
    """Train briefly, with the CNN on. Return the words of predict."""
    measure(python, f"-m bedres prepare manifest.toml -o {name}.nc", folder)
    brief = "--set train.epochs=1 --set train.warmup_steps=30"
    measure(python, f"-m bedres train {name}.nc -o {name} {brief}", folder)
    switch_cnn_on(folder / name)
    return f"-m bedres predict {name} {name}.nc -o {name}-bed.nc --overwrite"


def predictions(other: str) -> Iterator[tuple[str, float, float]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        generate(folder, SIDE, SIDE, None)
        ours, theirs = (
            (python, trained(python, folder, name))
            for python, name in ((sys.executable, "ours"), (other, "theirs"))
        )
        turns = [(ours, 1), (theirs, 1), (ours, 2), (theirs, 2)]
        rounds = [[measure(*one, folder, cpus).wall for one, cpus in turns] for _ in range(ROUNDS)]
    best = [min(times) for times in zip(*rounds, strict=True)]
    yield f"`predict`, {SIDE}² cells of ice, one core", best[0], best[1]
    yield "The same on two cores", best[2], best[3]


def without_radar(other: str, manifest: Path) -> tuple[str, float, float]:
    """The other release may lack `run`, so it gets the three commands."""
    ours, theirs = [], []
    for _ in range(ROUNDS + 1):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(shutil.copytree(manifest.parent, Path(name) / "glacier"))
            (folder / "bare.toml").write_text(manifest.read_text().split("[[picks]]")[0])
            ours.append(measure(sys.executable, "-m bedres run bare.toml -o result", folder).cpu)
            steps = "prepare bare.toml -o r.nc", "train r.nc -o m", "predict m r.nc -o bed.nc"
            theirs.append(sum(measure(other, f"-m bedres {one}", folder).cpu for one in steps))
    return f"{manifest.parent.name} without radar, from the shell, CPU time", min(ours), min(theirs)


def whole_runs(python: str, manifests: list[Path]) -> list[float]:
    command = [python, "-c", _IN_ONE_PROCESS, *manifests]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return [float(line.split()[1]) for line in lines if line.startswith("seconds")][1:]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("other", type=os.path.abspath, help="the Python of the other release")
    parser.add_argument("glaciers", nargs="*", type=manifest_in)
    parser.add_argument("--no-predict", action="store_true", help="time only the glaciers")
    options = parser.parse_args()
    rows = [] if options.no_predict else list(predictions(options.other))
    if options.glaciers:
        names = [f"{path.parent.name}, manifest to bed, CPU time" for path in options.glaciers]
        times = (whole_runs(python, options.glaciers) for python in (sys.executable, options.other))
        rows += zip(names, *times, strict=True)
        rows.append(without_radar(options.other, options.glaciers[-1]))
    print_head("Work", "This release (s)", "The other (s)", "Ratio")
    for work, ours, theirs in rows:
        print_row(work, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
