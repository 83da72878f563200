"""Error against the true bed of three synthetic glaciers, beside the prior and residual kriging."""

from __future__ import annotations

import tempfile
from pathlib import Path

import netCDF4
import numpy as np

from bedres.evaluation.metrics import coverage, crps
from bedres.geostats.variogram import Variogram
from bedres.kernels.kdtree import KDTree
from bedres.region.file import RegionFile
from bedres.region.picks import LocatedPicks
from bedres.sources.synthetic import glacier
from bedres.workflows.demo import run_demo

if __name__ == "__main__":
    print("| Seed | Prior | Kriging | bedres | Coverage | CRPS |\n|---|---:|---:|---:|---:|---:|")
    for seed in range(3):
        truth = glacier(seed)
        ice = truth.fields["mask"] > 0
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name) / "demo"
            errors = run_demo(folder, seed=seed)
            with RegionFile(folder / "region.nc") as region:
                cells = LocatedPicks.locate(region, region.picks()).per_cell()
            with netCDF4.Dataset(folder / "bed.nc") as file:
                bed, sigma = (file[name][:].filled(np.nan)[ice] for name in ("bed", "errbed"))
        error = bed - truth.bed[ice]
        median = np.median(cells.residual)
        rest = cells.residual - median
        variogram = Variogram.fit(cells.points, rest)
        kriged, _ = variogram.krige(KDTree(cells.points), rest, np.argwhere(ice), 32, taper=False)
        missed = (truth.fields["prior"] - truth.bed)[ice] - median - kriged
        row = errors["prior"], np.sqrt(np.mean(missed**2)), errors["bedres"]
        stated = f"{coverage(error, sigma):.0%} | {crps(error, sigma):.1f} |"
        print(f"| {seed} |", *(f"{rmse:.1f} |" for rmse in row), stated)
