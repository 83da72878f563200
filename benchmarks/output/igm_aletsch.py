"""Run IGM on a bed of Aletsch, forward and into its data assimilation, beside another thickness.

IGM 3.2.1 needs an environment of its own: docs/accuracy.md says how to make one.
"""

from __future__ import annotations

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import bedres

# Ice density times gravity, as in IGM, in Pa a metre.
ICE_WEIGHT = 910 * 9.81
START = 2000.0
# The pretrained emulator, frozen, with sliding left uncalibrated.
ICEFLOW = {
    "numerics": {"Nz": 2, "basis_vertical": "molho", "basis_horizontal": "q1"},
    "unified": {
        "nbit_init": 0,
        "retrain_freq": 0,
        "network": {"pretrained": True, "pretrained_path": "dahunet_mini.keras"},
    },
}
BALANCE = [["time", "gradabl", "gradacc", "ela", "accmax"]]
BALANCE += [[year, 0.009, 0.005, 3100, 2.0] for year in (2000, 2100)]


def forward(years: float) -> dict[str, Any]:
    return {
        "defaults": [
            {"override /inputs": ["local"]},
            {"override /processes": ["smb", "iceflow", "time", "thk"]},
            {"override /outputs": ["write_ncdf"]},
        ],
        "processes": {
            "smb": {"simple": {"array": BALANCE}},
            "iceflow": ICEFLOW,
            "time": {"start": START, "end": START + years, "save": 1.0},
        },
        "outputs": {"write_ncdf": {"vars_to_save": ["thk", "ubar", "vbar", "velsurf_mag"]}},
    }


def assimilation(iterations: int) -> dict[str, Any]:
    return {
        "defaults": [
            {"override /inputs": ["local"]},
            {"override /processes": ["iceflow"]},
            {"override /assimilations": ["data_assimilation"]},
            {"override /outputs": []},
        ],
        "processes": {"iceflow": ICEFLOW},
        "assimilations": {
            "data_assimilation": {
                "optimization": {"nbitmin": iterations, "nbitmax": iterations},
                "output": {"plot2d": False, "plot2d_live": False, "vars_to_save": ["thk"]},
            }
        },
    }


def run_igm(command: Path, bed: Path, experiment: dict[str, Any], folder: Path) -> Path:
    """Run IGM on a copy of the file, and return the folder of its results."""
    for name in ("data", "experiment"):
        (folder / name).mkdir(parents=True)
    shutil.copy(bed, folder / "data" / "input.nc")
    (folder / "experiment" / "params.yaml").write_text(
        "# @package _global_\n" + json.dumps(experiment, indent=1)
    )
    words = [str(command), "+experiment=params", "hydra.run.dir=out"]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{done.stdout[-2000:]}{done.stderr[-2000:]}\nIGM failed on {bed.name}")
    return folder / "out"


def figures(bed: xr.Dataset, run: xr.Dataset) -> dict[str, float]:
    ice, spacing = bed.icemask.values > 0, float(bed.x[1] - bed.x[0])
    first, thickness = run.isel(time=0), bed.thk.values
    divergence = np.gradient(thickness * first.ubar.values, spacing, axis=1)
    divergence += np.gradient(thickness * first.vbar.values, spacing, axis=0)
    modelled, observed = first.velsurf_mag.values, np.hypot(bed.uvelsurfobs, bed.vvelsurfobs).values
    slope, seen = np.hypot(*np.gradient(bed.usurf.values, spacing)), ice & np.isfinite(observed)

    def rms(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean(np.square(values))))

    return {
        "RMS flux divergence at the start, m/yr": rms(divergence[ice]),
        "RMS thickness change in the first year, m": rms((run.thk[1].values - thickness)[ice]),
        "Modelled less observed speed, RMS, m/yr": rms((modelled - observed)[seen]),
        "Correlation of modelled and observed speed": np.corrcoef(modelled[seen], observed[seen])[
            0, 1
        ],
        "Mean thickness on slopes of 30° or more, m": thickness[
            ice & (slope >= np.tan(np.pi / 6))
        ].mean(),
        "99th percentile of driving stress, kPa": np.percentile(
            (ICE_WEIGHT * thickness * slope)[ice], 99
        )
        / 1e3,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a manifest, or a bed in the igm layout")
    parser.add_argument("--igm", type=Path, required=True, help="the igm_run command")
    parser.add_argument("--peer", type=Path, help="an IGM input on the same grid, for its thk")
    parser.add_argument("--years", type=float, default=5)
    parser.add_argument(
        "--iterations", type=int, default=20, help="of the assimilation; 0 for none"
    )
    arguments = parser.parse_args()
    command = arguments.igm.absolute()
    with tempfile.TemporaryDirectory() as name:
        work, beds = Path(name), {"bedres": arguments.source}
        if arguments.source.suffix == ".toml":
            region = bedres.prepare(arguments.source, work / "region.nc")
            model = bedres.train(region, work / "model")
            beds["bedres"] = bedres.predict(model, region, work / "bed.nc", layout="igm")
        if arguments.peer:
            peer, beds["Peer"] = xr.load_dataset(beds["bedres"]), work / "peer.nc"
            peer.thk.values = xr.load_dataset(arguments.peer).thk.values * peer.icemask.values
            peer.topg.values = peer.usurf.values - peer.thk.values
            peer.to_netcdf(beds["Peer"])
        columns = {}
        for label, bed in beds.items():
            out = run_igm(command, bed, forward(arguments.years), work / label)
            run = xr.load_dataset(out / "output.nc", decode_times=False)
            columns[label] = figures(xr.load_dataset(bed), run)
        print("| | " + " | ".join(columns) + " |\n|---|" + "---:|" * len(columns))
        for row in columns["bedres"]:
            print(f"| {row} |", *(f"{column[row]:.3g} |" for column in columns.values()))
        if arguments.iterations:
            out = run_igm(command, beds["bedres"], assimilation(arguments.iterations), work / "fit")
            fitted = xr.load_dataset(out / "geology-optimized.nc").thk.values
            start = xr.load_dataset(beds["bedres"])
            ice = start.icemask.values > 0
            print(
                f"\nAfter {arguments.iterations} iterations of data assimilation the mean "
                f"thickness is {fitted[ice].mean():.0f} m, "
                f"from {start.thk.values[ice].mean():.0f} m."
            )


if __name__ == "__main__":
    main()
