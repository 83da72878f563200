"""Time and peak memory from files to the table of glaciers, on generated ranges at 50 m."""

from __future__ import annotations

import argparse
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.mountain_range import generate
from benchmarks.workflows.commands import measure
from benchmarks.workflows.scale import TO_BED, brief, simulation

_MANIFEST = """[surface]
path = "dem.tif"
[mask]
path = "inventory.gpkg"
[grid]
spacing = 50
around = "all"
"""


def write(folder: Path, glaciers: int, sounded: int) -> None:
    truth, manifest = generate(glaciers), _MANIFEST
    truth.write(folder)
    if sounded:
        chosen = np.random.default_rng(0).choice(glaciers, sounded, replace=False) + 1
        picks = truth.soundings(chosen.tolist())
        np.savetxt(folder / "picks.csv", picks, "%.1f", ",", header="x,y,thickness", comments="")
        manifest += '[[picks]]\npath = "picks.csv"\ncrs = "EPSG:32632"\n'
    (folder / "manifest.toml").write_text(manifest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--glaciers", nargs="+", type=int, default=[1000, 10_000])
    parser.add_argument("--sounded", type=int, default=0, help="glaciers that have radar")
    parser.add_argument("--members", type=int, default=0, help="also simulate so many")
    options = parser.parse_args()
    steps = TO_BED + simulation(options.members)
    print("| Glaciers | Sounded |", " | ".join(step.title for step in steps), "|")
    print("|---:" * (2 + len(steps)) + "|")
    for glaciers in options.glaciers:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            # Elsewhere, since a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(write, folder, glaciers, options.sounded).result()
            (made := folder / "made").mkdir()
            results = " | ".join(brief(measure(sys.executable, one.words, made)) for one in steps)
            rows = len((made / "bed.glaciers.csv").read_text().splitlines()) - 1
            print(f"| {rows:,} | {options.sounded} | {results} |", flush=True)


if __name__ == "__main__":
    main()
