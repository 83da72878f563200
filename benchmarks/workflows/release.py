"""Time this bedres beside another release, in turns.

    python -m benchmarks.workflows.release OTHER/bin/python GLACIER...

OTHER is an environment that holds the other release. Each GLACIER is a folder with a manifest.toml.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.cases import manifest_in, print_head, print_row
from benchmarks.ice_sheet import generate
from benchmarks.timing import confined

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


def run(folder: Path, *command: str, cpus: int | None = None) -> float:
    """Return the wall time of a command, on the first so many CPUs."""
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True, preexec_fn=confined(cpus))
    return time.perf_counter() - start


def trained(python: str, folder: Path, name: str) -> list[str]:
    """Train briefly, and give the CNN a weight whatever it earned. Return the words of predict."""
    run(folder, python, *f"-m bedres prepare manifest.toml -o {name}.nc".split())
    run(folder, python, *f"-m bedres train {name}.nc -o {name} --set train.epochs=1".split())
    path = folder / name / "model.json"
    record = json.loads(path.read_text())
    record.pop("record_sha256", None)
    if record["format_version"] <= 2:
        record["calibration"]["experts"]["surface"]["deep"] = 0.5
    else:
        record["calibration"]["trend_models"]["surface"]["cnn"] = 0.5
    path.write_text(json.dumps(record))
    return f"-m bedres predict {name} {name}.nc -o bed.nc --overwrite".split()


def predictions(other: str) -> Iterator[tuple[str, float, float]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        generate(folder, SIDE, SIDE, None)
        words = trained(sys.executable, folder, "ours")
        ours, theirs = [sys.executable, *words], [other, *trained(other, folder, "theirs")]
        turns = [(ours, 1), (theirs, 1), (ours, 2), (theirs, 2)]
        rounds = [[run(folder, *one, cpus=cpus) for one, cpus in turns] for _ in range(ROUNDS)]
    best = [min(times) for times in zip(*rounds, strict=True)]
    yield f"`predict`, {SIDE}² cells of ice, one core", best[0], best[1]
    yield "The same on two cores", best[2], best[3]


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
    print_head("Work", "This release (s)", "The other (s)", "Ratio")
    for work, ours, theirs in rows:
        print_row(work, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
