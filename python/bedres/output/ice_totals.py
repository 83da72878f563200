"""The area, thickness and volume of the grounded ice in a bed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import isclose
from typing import Any

import numpy as np

from bedres.constants import GROUNDED

_DISTORTED = 0.005  # the share by which areas on the map must be off to be worth a word


@dataclass
class IceTotals:
    """Sums over blocks. Areas are those of the grid, with no correction for its projection."""

    spacing: float
    cells: int = 0
    summed: float = 0.0
    greatest: float = 0.0

    def add(self, layers: Mapping[str, np.ndarray]) -> None:
        thickness = layers["thickness"][layers["mask"] == GROUNDED]
        thickness = thickness[np.isfinite(thickness)]
        self.include(len(thickness), thickness.sum(dtype=float), thickness.max(initial=0))

    def include(self, cells: float, summed: float, greatest: float) -> None:
        self.cells += int(cells)
        self.summed += float(summed)
        self.greatest = max(self.greatest, float(greatest))

    def tags(self) -> dict[str, float]:
        totals = {
            "ice_area_km2": self.cells * self.spacing**2 / 1e6,
            "mean_thickness_m": self.summed / max(self.cells, 1),
            "greatest_thickness_m": self.greatest,
            "ice_volume_km3": self.summed * self.spacing**2 / 1e9,
        }
        return {name: float(f"{value:.7g}") for name, value in totals.items()}


def describe_totals(tags: Mapping[str, Any]) -> str:
    """Put the totals among a bed's attributes into a sentence.

    >>> totals = IceTotals(spacing=100, cells=250, summed=20_000, greatest=171.2)
    >>> describe_totals(totals.tags())
    'Grounded ice: area 2.5 km2, mean thickness 80 m, greatest 171 m, volume 0.2 km3.'
    """
    area, volume = _figure(tags["ice_area_km2"]), _figure(tags["ice_volume_km3"])
    mean, greatest = float(tags["mean_thickness_m"]), float(tags["greatest_thickness_m"])
    sentence = (
        f"Grounded ice: area {area} km2, mean thickness {mean:.0f} m, greatest {greatest:.0f} m, "
        f"volume {volume} km3."
    )
    if isclose(float(tags.get("true_area_km2", area)), float(area), rel_tol=_DISTORTED):
        return sentence
    return (
        f"{sentence}\nThose are on the map. On the ground, corrected for the projection: "
        f"{_figure(tags['true_area_km2'])} km2 and {_figure(tags['true_volume_km3'])} km3."
    )


def _figure(value: float) -> str:
    return np.format_float_positional(float(value), 4, fractional=False, trim="-")
