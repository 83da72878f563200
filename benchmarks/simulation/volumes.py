"""Whether the 5 to 95% range of an ensemble's volumes holds that of synthetic glaciers."""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

import bedres
from bedres.constants import Z90
from bedres.sources.synthetic import Glacier

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from glaciers import make_region, small_glacier, valley_glacier

FLOW = ("vx", "vy", "smb", "dhdt")
OUTLETS = {"outlet": (), "outlet, no prior": ("prior",), "outlet, surface alone": ("prior", *FLOW)}


def glaciers() -> Iterator[tuple[str, Glacier]]:
    for seed in range(3):
        for number, (kind, without) in enumerate(OUTLETS.items()):
            yield kind, small_glacier(3 * seed + number, 96, 128, without)
        yield "valley", valley_glacier(seed)


if __name__ == "__main__":
    print("| Glacier | True (km3) | 5% | 95% | Members below it | Range over correlated errbed's |")
    print("|---|---:|---:|---:|---:|---:|")
    for kind, truth in glaciers():
        ice, cell = truth.fields["mask"] > 0, truth.grid.spacing**2 / 1e9
        volume = cell * (truth.fields["surface"] - truth.bed)[ice].sum()
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            region = make_region(folder, truth)
            model = bedres.train(region, folder / "model")
            with netCDF4.Dataset(bedres.predict(model, region, folder / "bed.nc")) as bed:
                correlated = 2 * Z90 * cell * bed["errbed"][:][ice].sum()
            with netCDF4.Dataset(bedres.simulate(model, region, folder / "beds.nc")) as beds:
                volumes = np.asarray(beds["volume"][:])
        low, high = np.percentile(volumes, [5, 95])
        below, width = np.mean(volumes < volume), (high - low) / correlated
        print(
            f"| {kind} | {volume:.4g} | {low:.4g} | {high:.4g} | {below:.0%} | {width:.2f} |",
            flush=True,
        )
