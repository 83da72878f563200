"""Print the CPU microseconds a cell of one field from GStatSim, and of one from gaussianfft.

speed.py runs this in an environment of its own, since GStatSim needs NumPy below 2.4.
"""

from __future__ import annotations

import json
import time

import gaussianfft
import gstatsim
import numpy as np
import pandas as pd

SPACING, RANGE = 150.0, 6000.0


def conditional(side: int = 40) -> float:
    """Sequential Gaussian simulation from 32 neighbours, between flight lines 20 cells apart."""
    cells = np.argwhere(np.ones((side, side))) * SPACING
    lines = cells[cells[:, 0] % (20 * SPACING) == 0]
    picks = pd.DataFrame({"x": lines[:, 0], "y": lines[:, 1], "z": np.sin(lines.sum(1) / RANGE)})
    variogram = [0, 0.0, RANGE, RANGE, 1.0, "Exponential"]
    start = time.process_time()
    field = gstatsim.Interpolation.skrige_sgs(
        cells, picks, "x", "y", "z", 32, variogram, 2 * RANGE, seed=0, quiet=True
    )
    seconds = time.process_time() - start
    assert np.isfinite(field).all() and np.std(field) > 0.1
    return 1e6 * seconds / len(cells)


def unconditional(side: int = 1000) -> float:
    variogram = gaussianfft.variogram("exponential", RANGE, RANGE)
    start = time.process_time()
    field = gaussianfft.simulate(variogram, side, SPACING, side, SPACING)
    seconds = time.process_time() - start
    assert abs(np.std(field) - 1) < 0.2
    return 1e6 * seconds / side**2


if __name__ == "__main__":
    fastest = min(unconditional() for _ in range(3))
    print(
        json.dumps({"GStatSim, conditional": conditional(), "gaussianfft, unconditional": fastest})
    )
