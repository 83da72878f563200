"""The picture that is saved beside a bed."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bedres.constants import GROUNDED
from bedres.files import signatures
from bedres.grids.overview import Overview
from bedres.output.plotting import dots, ice_edge, key, limits, map_figure, panel, sea_level
from bedres.region.region import Picks, Region
from bedres.runtime.outputs import replacing

SUFFIX = ".png"


def save_quicklook(path: Path, figure: Figure) -> None:
    with replacing(path) as draft:
        metadata, quick = {"Software": signatures.PICTURE}, {"compress_level": 2}
        figure.savefig(draft, format="png", dpi=110, metadata=metadata, pil_kwargs=quick)


def draw_quicklook(overview: Overview, region: Region, picks: Picks, *, honoured: bool) -> Figure:
    """Draw the prior and the bed; then, on grounded ice, their difference and the error.

    Without a prior, the surface and the thickness stand in for the first and the third. The picks
    are `honoured` if they were kriged into the map.
    """
    grid, layers = overview.grid, overview.layers
    bed, ice = layers["bed"], layers["mask"] == GROUNDED
    correction, thickness, sigma = (
        np.where(ice, layers[name], np.nan) for name in ("correction", "thickness", "errbed")
    )
    figure, axes = map_figure(grid, 2, 2, region.datum)
    if region.has_prior:
        first, title = bed - layers["correction"], "Prior"
        span = limits(correction, centred=True)
        panel(axes[2], grid, correction, "Bed less prior", span, "RdBu_r")
    else:
        first, title = layers["surface"], "Surface"
        panel(axes[2], grid, thickness, "Thickness", (0, limits(thickness)[1]), "Blues")
    heights, entries = limits(bed, first), []
    for one, values, name in ((axes[0], first, title), (axes[1], bed, "Bed")):
        panel(one, grid, values, name, heights, shaded=True)
        entries += ice_edge(one, grid, ice) + sea_level(one, grid, values, region.datum)
    panel(axes[3], grid, sigma, "Error, one sigma", (0, limits(sigma)[1]), "YlOrBr")
    label = "Radar picks used" if honoured else "Radar picks, which this map need not meet"
    for one in axes[2:]:
        entries += dots(one, picks.x, picks.y, label, "black")
    key(figure, entries)
    return figure
