"""Start PISM from the `pism` layout, and check that it finds the ice that bedres wrote.

Without a manifest, that is done for a generated glacier on land and for one with a calving front.
PISM installs from conda-forge: `micromamba create -p ./pism -c conda-forge pism`.
"""

from __future__ import annotations

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import bedres
from bedres.constants import GROUNDED
from bedres.sources.synthetic import glacier
from benchmarks.mountain_range import generate

# Less than an hour of shallow ice, with no mass balance.
_OPTIONS = (
    "-bootstrap -Mz 11 -Lz 6000 -y 1e-4 -energy none -stress_balance sia "
    "-atmosphere uniform -atmosphere.uniform.precipitation 0 -surface simple "
    # The cliff of a front passes PISM's limit on the diffusivity, whatever the bed.
    "-stress_balance.sia.limit_diffusivity"
)
_PISM_GROUNDED = 2  # in its `mask`
_THINNEST = 10.0  # m: PISM may take thinner ice for none
_MOST_MOVE = 2.0  # m, of the surface in so short a run


def generated(folder: Path) -> list[Path]:
    land, front = folder / "land", folder / "front"
    land.mkdir()
    front.mkdir()
    generate(2).write(land)
    manifest = land / "manifest.toml"
    manifest.write_text('[surface]\npath = "dem.tif"\n[mask]\npath = "inventory.gpkg"\n')
    return [manifest, glacier(0, 100, 140).write(front)]


def holds(pism: str, manifest: Path, work: Path) -> bool:
    """Map a manifest, run PISM on the bed, and print how the two differ."""
    region = bedres.prepare(manifest, work / "region.nc")
    model = bedres.train(region, work / "model")
    ours = xr.load_dataset(bedres.predict(model, region, work / "bed.nc")).sortby("y")
    start = bedres.predict(model, region, work / "start.nc", layout="pism")
    subprocess.run([pism, "-i", start, "-o", work / "end.nc", *_OPTIONS.split()], check=True)
    theirs = xr.load_dataset(work / "end.nc", decode_times=False).squeeze().transpose("y", "x", ...)

    ice = (ours["mask"].values == GROUNDED) & (ours["thickness"].values > _THINNEST)
    afloat = np.count_nonzero(theirs["mask"].values[ice] != _PISM_GROUNDED)
    moved = np.abs(theirs["topg"].values + theirs["thk"].values - ours["surface"].values)[ice].max()
    print(
        f"{manifest.parent.name}: of {ice.sum()} cells of grounded ice, PISM has {afloat} that are "
        f"not. Its surface is up to {moved:.2f} m from ours."
    )
    return bool(afloat == 0 and moved < _MOST_MOVE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifests", nargs="*", type=Path)
    parser.add_argument("--pism", default="pism", help="the program")
    arguments = parser.parse_args()
    if not shutil.which(arguments.pism):
        parser.error(f"{arguments.pism} was not found. Install PISM, and name it with --pism.")
    with tempfile.TemporaryDirectory() as name:
        results = [
            holds(arguments.pism, manifest, Path(tempfile.mkdtemp(dir=name)))
            for manifest in arguments.manifests or generated(Path(name))
        ]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
