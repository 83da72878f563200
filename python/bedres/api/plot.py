"""`bedres.plot`: the picture of a bed, as a figure."""

from __future__ import annotations

from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from bedres.api.region import Region, file_of
from bedres.api.scratch import scratch
from bedres.errors import BedresError
from bedres.grids.grid import Grid
from bedres.grids.overview import Overview
from bedres.output import bed_file
from bedres.output.quicklook import draw_quicklook
from bedres.region.file import RegionFile
from bedres.region.region import NO_PICKS


def plot(bed: xr.Dataset, region: Region | Path | str | None = None) -> Figure:
    """Draw what bed.png shows. The figure belongs to no window, and leaves pyplot alone.

    Args:
        bed: What `Model.predict` returns, or an opened bed.nc, in the default layout.
        region: The region that was mapped, to show its picks on the thickness.

    Returns:
        A Matplotlib figure.

    Example:
        bedres.plot(bed, region).savefig("bed.pdf")
    """
    names = bed_file.variables("bedmachine")
    if not (isinstance(bed, xr.Dataset) and {*names, "mapping"} <= set(bed.variables)):
        raise BedresError(f"bed: must be a Dataset with {', '.join(names)} and mapping.")
    bed = bed.sortby("x").sortby("y", ascending=False).transpose("y", "x", ...)
    x, y = bed.x.values, bed.y.values
    spacing = float(x[1] - x[0] if len(x) > 1 else bed.attrs["spacing"])
    corner = float(x[0]) - spacing / 2, float(y[0]) + spacing / 2
    overview = Overview(Grid(bed.mapping.crs_wkt, spacing, *corner, len(y), len(x)))
    step, picks = overview.step, NO_PICKS
    overview.add_thinned(overview.grid.window, {n: bed[n][::step, ::step].values for n in names})
    if region is not None:
        with scratch() as folder, RegionFile(file_of(region, folder)) as file:
            picks = file.picks()
    datum = str(bed.attrs.get("vertical_datum", "unknown"))
    return draw_quicklook(overview, datum, picks, honoured=True)
