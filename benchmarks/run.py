"""Time bedres beside each peer, and time `bedres --help`."""

from __future__ import annotations

import subprocess
import sys
from itertools import chain

from benchmarks.kernels import speed as kernels
from benchmarks.methods import speed as methods
from benchmarks.timing import best_of, print_table

if __name__ == "__main__":
    print_table(chain(kernels.rows(), methods.rows()))
    command = [sys.executable, "-m", "bedres", "--help"]
    seconds, _ = best_of(lambda: subprocess.run(command, check=True, capture_output=True))
    print(f"\n`bedres --help`: {seconds:.2f} s")
