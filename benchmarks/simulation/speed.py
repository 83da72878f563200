"""CPU time of each further member of `bedres simulate`, writing included, beside two peers.

python -m venv peers && peers/bin/pip install "numpy<2.4" gstatsim gaussianfft
python -m benchmarks.simulation.speed peers/bin/python
"""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import bedres
from benchmarks.ice_sheet import generate

SIDE, FEW, MANY = 600, 32, 160


def cpu_seconds(folder: Path, count: int) -> float:
    words = f"simulate model region.nc -o beds{count}.nc --count {count}".split()
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        [sys.executable, "-m", "bedres", *words], cwd=folder, check=True, capture_output=True
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    script = Path(__file__).with_name("peers.py")
    peers = json.loads(subprocess.check_output([sys.argv[1], script]).splitlines()[-1])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        region = bedres.prepare(generate(folder, SIDE, SIDE, None), folder / "region.nc")
        bedres.train(region, folder / "model", settings={"train.epochs": 1})
        further = cpu_seconds(folder, MANY) - cpu_seconds(folder, FEW)
    ours = 1e6 * further / (MANY - FEW) / SIDE**2
    print("| One more field | CPU microseconds a cell | Over bedres |\n|---|---:|---:|")
    for label, cost in ({"bedres, conditional and written": ours} | peers).items():
        print(f"| {label} | {cost:,.2f} | {cost / ours:,.2f} |")
