"""Draw a hillshade of BedMachine before and after `bedres merge`, and a section across the seam.

python examples/seam.py BedMachineGreenland-v6.nc new.nc seam.png
"""

from __future__ import annotations

import sys

import numpy as np
import xarray as xr
from matplotlib.colors import LightSource
from matplotlib.figure import Figure

OURS = 100  # the code in `source`
AROUND = 25  # cells that are drawn beyond the patch


def draw(product: xr.Dataset, merged: xr.Dataset) -> Figure:
    rows, cols = np.nonzero(merged.source.values == OURS)
    part = {
        "y": slice(max(rows.min() - AROUND, 0), rows.max() + AROUND),
        "x": slice(max(cols.min() - AROUND, 0), cols.max() + AROUND),
    }
    product, merged = product.isel(part).load(), merged.isel(part).load()
    x, y, ours = merged.x.values / 1000, merged.y.values / 1000, merged.source.values == OURS
    row, cell = int(ours.sum(axis=1).argmax()), 1000 * float(x[1] - x[0])

    figure = Figure((9.6, 7.2), layout="constrained")
    axes = figure.subplot_mosaic("AB;CC", height_ratios=[2, 1])
    for panel, data, title in (("A", product, "BedMachine"), ("B", merged, "Merged")):
        shade = LightSource().hillshade(data.bed.values, dx=cell, dy=cell)
        axes[panel].pcolormesh(x, y, shade, cmap="gray")
        axes[panel].contour(x, y, ours, [0.5], colors="tab:orange", linewidths=0.7)
        axes[panel].axhline(y[row], color="tab:blue", linewidth=0.7, linestyle="--")
        axes[panel].set(title=title, aspect="equal", xlabel="x (km)", ylabel="y (km)")
        axes["C"].plot(x, data.bed[row], label=title, color="0.5" if panel == "A" else "black")
    axes["C"].plot(x, merged.surface[row], label="Surface", color="tab:blue")
    band = {"transform": axes["C"].get_xaxis_transform(), "color": "tab:orange", "alpha": 0.15}
    axes["C"].fill_between(x, 0, 1, ours[row], label="Cells of bedres", **band)
    axes["C"].set(xlabel="x (km)", ylabel="Height (m)")
    axes["C"].legend(ncols=4)
    return figure


if __name__ == "__main__":
    before, after, picture = sys.argv[1:]
    with xr.open_dataset(before) as product, xr.open_dataset(after) as merged:
        draw(product, merged).savefig(picture, dpi=90)
