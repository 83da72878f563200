"""The picture that is saved beside a bed."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bedres.constants import GROUNDED
from bedres.files import signatures
from bedres.grids.overview import Overview
from bedres.output.plotting import (
    coloured_dots,
    ice_edge,
    key,
    limits,
    map_figure,
    panel,
    sea_level,
)
from bedres.region.region import Picks
from bedres.runtime.outputs import replacing

SUFFIX = ".png"
_THICKNESS = "YlGnBu"


def save_quicklook(path: Path, figure: Figure) -> None:
    with replacing(path) as draft:
        metadata, quick = {"Software": signatures.PICTURE}, {"compress_level": 2}
        figure.savefig(draft, format="png", dpi=110, metadata=metadata, pil_kwargs=quick)


def draw_quicklook(overview: Overview, datum: str, picks: Picks, *, honoured: bool) -> Figure:
    """Draw the bed; then, on grounded ice, the thickness, the change to the prior and the error.

    Without a prior, the surface stands in for the change. The picks are `honoured` if they were
    kriged into the map.
    """
    grid, layers = overview.grid, overview.layers
    bed, ice = layers["bed"], layers["mask"] == GROUNDED
    correction, thickness, sigma = (
        np.where(ice, layers[name], np.nan) for name in ("correction", "thickness", "errbed")
    )
    figure, axes = map_figure(grid, 2, 2, datum)
    panel(axes[0], grid, bed, "Bed", limits(bed), shaded=True)
    entries = ice_edge(axes[0], grid, ice) + sea_level(axes[0], grid, bed, datum)

    span = 0.0, max(limits(thickness)[1], limits(picks.thickness)[1])
    panel(axes[1], grid, thickness, "Thickness", span, _THICKNESS)
    label = "Radar picks" if honoured else "Radar picks, which need not be met"
    entries += coloured_dots(axes[1], picks.x, picks.y, picks.thickness, label)

    if np.isfinite(correction).any():
        span = limits(correction, centred=True)
        panel(axes[2], grid, correction, "Bed less prior", span, "RdBu_r")
    else:
        panel(axes[2], grid, layers["surface"], "Surface", limits(layers["surface"]), shaded=True)
    panel(axes[3], grid, sigma, "Error, one sigma", (0, limits(sigma)[1]), "YlOrBr")
    key(figure, entries)
    return figure
