"""The observations that IGM's data assimilation fits, on the grid of the bed."""

from __future__ import annotations

import numpy as np

from bedres.grid import Window
from bedres.picks import LocatedPicks
from bedres.region import Region


def observations(region: Region, cells: LocatedPicks, window: Window) -> dict[str, np.ndarray]:
    """Return the picked thickness and the velocity over a window, NaN where there is none."""
    unobserved = np.full(window.shape, np.nan, np.float32)
    thickness, here = unobserved.copy(), cells.inside(window)
    rows, cols = np.divmod(cells.cell[here], cells.width)
    thickness[rows - window.top, cols - window.left] = cells.thickness[here]
    vx, vy = (
        region.read(name, window) if name in region.fields else unobserved for name in ("vx", "vy")
    )
    return {"thkobs": thickness, "uvelsurfobs": vx, "vvelsurfobs": vy}
