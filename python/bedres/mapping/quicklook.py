"""The picture that is saved beside a bed."""

from __future__ import annotations

from pathlib import Path

from bedres.overview import Overview
from bedres.plotting import limits, map_figure, panel
from bedres.runtime.console import log
from bedres.runtime.outputs import replacing

_SIGNATURE = "bedres quick-look"


def save_quicklook(path: Path, overview: Overview, *, has_prior: bool) -> None:
    """Draw the prior, the bed, their difference and the error. Only a quick-look is replaced.

    Without a prior, the surface and the thickness stand in for the first and the third.
    """
    if path.exists() and not (path.is_file() and _is_quicklook(path)):
        log.warning("%s: exists and is not a quick-look, so none is saved.", path)
        return
    bed, correction, sigma = (overview.layers[name] for name in ("bed", "correction", "errbed"))
    grid, heights = overview.grid, limits(bed, bed - correction)
    figure, axes = map_figure(grid, 2, 2)
    panel(axes[1], grid, bed, "Bed", heights, shaded=True)
    if has_prior:
        panel(axes[0], grid, bed - correction, "Prior", heights, shaded=True)
        panel(
            axes[2], grid, correction, "Bed less prior", limits(correction, centred=True), "RdBu_r"
        )
    else:
        surface, thickness = overview.layers["surface"], overview.layers["thickness"]
        panel(axes[0], grid, surface, "Surface", limits(surface), shaded=True)
        panel(axes[2], grid, thickness, "Thickness", (0, limits(thickness)[1]), "Blues")
    panel(axes[3], grid, sigma, "Error, one sigma", (0, limits(sigma)[1]), "magma")
    with replacing(path) as draft:
        figure.savefig(draft, format="png", dpi=110, metadata={"Software": _SIGNATURE})


def _is_quicklook(path: Path) -> bool:
    with path.open("rb") as file:
        return _SIGNATURE.encode() in file.read(256)
