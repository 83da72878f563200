"""`bedres demo`: the three steps on a synthetic glacier, scored against its true bed."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from bedres.files.netcdf import open_file
from bedres.output.plotting import limits, map_figure, panel
from bedres.runtime.outputs import Kind, claim
from bedres.runtime.ranks import alone
from bedres.sources.synthetic import Glacier, glacier
from bedres.workflows.predict import predict
from bedres.workflows.prepare import prepare
from bedres.workflows.train import train

FIGURE = "demo.png"
_KIND = Kind(marker=FIGURE, signed="bed.png")


def run_demo(
    output: Path, *, seed: int = 0, device: str = "auto", overwrite: bool = False
) -> dict[str, float]:
    """Fill the folder `output`, and return the RMSE of the prior and of the result."""
    truth = glacier(seed)
    with alone(device) as ranks, claim(output, overwrite=overwrite, kind=_KIND) as space:
        folder, device = space.staged, ranks.device.type
        folder.mkdir()
        region = prepare(truth.write(folder), folder / "region.nc")
        model = train(region, folder / "model", device=device)
        bed = predict(model, region, folder / "bed.nc", device=device)
        with open_file(bed) as file:
            beds = {"prior": truth.fields["prior"], "bedres": file["bed"][:].filled(np.nan)}
            sigma = file["errbed"][:].filled(np.nan)
        ice = truth.fields["mask"] > 0
        errors = {n: float(np.sqrt(np.mean((b - truth.bed)[ice] ** 2))) for n, b in beds.items()}
        _draw(folder / FIGURE, truth, beds, errors, np.where(ice, sigma, np.nan))
    return errors


def _draw(
    path: Path,
    truth: Glacier,
    beds: dict[str, np.ndarray],
    errors: dict[str, float],
    sigma: np.ndarray,
) -> None:
    grid = truth.grid
    figure, axes = map_figure(grid, 2, 3)
    heights, misses = limits(truth.bed), limits(beds["prior"] - truth.bed, centred=True)
    panel(axes[0], grid, truth.bed, "True bed and flight lines", heights, shaded=True)
    axes[0].plot(*truth.picks[:, :2].T / 1000, ".", color="white", markersize=0.6)
    panel(axes[3], grid, sigma, "Stated error, one sigma", (0, limits(sigma)[1]), "magma")
    for column, (name, bed) in enumerate(beds.items(), 1):
        panel(axes[column], grid, bed, f"Bed: {name}", heights, shaded=True)
        title = f"Less the truth: RMSE {errors[name]:.1f} m"
        panel(axes[3 + column], grid, bed - truth.bed, title, misses, "RdBu_r")
    figure.savefig(path, dpi=90)
