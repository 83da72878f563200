"""Draws radar, prior and bed along the holdout's profiles."""

from __future__ import annotations

from math import ceil
from string import ascii_uppercase
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from bedres.constants import Z90
from bedres.evaluation.report.maps import SEEN_COLOUR, WITHHELD_COLOUR
from bedres.evaluation.report.result import Result
from bedres.evaluation.scorecard import PRIOR
from bedres.output.plotting import zero_height

_BED_COLOUR = "#1b9e77"
# The surface is left out where it would stretch the range of heights more than this.
_MOST_STRETCH = 2.5


def draw(result: Result, method: str) -> Figure:
    region, profiles = result.holdout.region, result.holdout.profiles
    own, prior = result.measured[method].stations, result.measured[PRIOR].stations
    columns = min(len(profiles), 2)
    rows = ceil(len(profiles) / columns)
    figure = Figure((13.8, 3.3 * rows + 0.5), layout=ConstrainedLayoutEngine(h_pad=0.12))
    cell, start = region.grid.spacing / 1000, 0
    entries: dict[str, Any] = {}
    for number, profile in enumerate(profiles):
        axes = figure.add_subplot(rows, columns, number + 1)
        km, here = profile.along * cell, slice(start, start + len(profile.along))
        start = here.stop
        bed, margin = own["bed"][here], Z90 * own["errbed"][here]
        surface = own["surface"][here]
        axes.plot(km, prior["bed"][here], "--", color="0.25", linewidth=1, label="Prior")
        axes.plot(km, bed, color=_BED_COLOUR, linewidth=1.5, label="Predicted bed")
        if np.isfinite(margin).any():
            band: dict[str, Any] = {"color": _BED_COLOUR, "alpha": 0.22, "linewidth": 0}
            top = np.minimum(bed + margin, surface)
            axes.fill_between(km, bed - margin, top, label="Its 90% interval", **band)
        size = 4 if len(profile.bed) < 150 else 2.5
        for which, label, colour in (
            (profile.withheld, "Withheld radar", WITHHELD_COLOUR),
            (profile.seen & ~profile.withheld, "Training radar", SEEN_COLOUR),
            (~profile.seen & ~profile.withheld, "Radar in the buffer, unused", "0.55"),
        ):
            if which.any():
                at = profile.radar_along[which] * cell
                axes.plot(at, profile.bed[which], "o", color=colour, ms=size, mew=0, label=label)
        low, high = axes.get_ylim()
        if np.nanmax(surface, initial=low) - low < _MOST_STRETCH * (high - low):
            axes.plot(km, surface, color="#6baed6", linewidth=1.2, label="Surface")
        if low < 0 < axes.get_ylim()[1]:
            axes.axhline(
                0, color="0.5", linewidth=0.8, linestyle=":", label=zero_height(region.datum)
            )
        letter = ascii_uppercase[number]
        axes.set(
            xlim=(-0.01 * km[-1], 1.01 * km[-1]),
            xlabel=f"Distance from {letter} (km)",
            ylabel="Height (m)",
        )
        axes.set_title(f"Profile {letter}: {profile.withheld.sum():,} withheld cells", loc="left")
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=len(entries),
        frameon=False,
        fontsize=9,
    )
    return figure
