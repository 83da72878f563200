"""The radar picks as layers of the grid: a target for the network, and a confidence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.geometry import distance_to, splat
from bedres.grids.grid import Window
from bedres.region.picks import LocatedPicks
from bedres.settings import RadarSettings

# Distances to radar are exact up to this many decay lengths of the confidence, and capped there.
_DECAY_LENGTHS = 8


class RadarLayers(NamedTuple):
    """`target` is the radar's thickness less the prior's in metres, where `picked` is 1.

    The `confidence` is exp(-d / decay), with d the distance in cells to the nearest pick.
    """

    target: np.ndarray
    picked: np.ndarray
    confidence: np.ndarray


def radar_reach(settings: RadarSettings) -> int:
    """Return how many cells away a pick can still change `radar_layers`."""
    return max(round(_DECAY_LENGTHS * settings.confidence_decay), 8)


def radar_layers(
    picks: LocatedPicks, window: Window, prior: np.ndarray, settings: RadarSettings
) -> RadarLayers:
    """Splat each pick on its nearest cells, with the weights exp(-(d / radius)^2)."""
    reach = radar_reach(settings)
    wide = window.grow(reach)
    near = picks[picks.inside(wide)]
    distance = np.minimum(distance_to(near.picked(wide))[window.within(wide)], reach)
    of_bed = settings.splat == "bed"
    mean, _ = splat(
        near.rows - wide.top,
        near.cols - wide.left,
        near.bed if of_bed else near.residual,
        wide.shape,
        settings.neighbours,
        settings.radius,
    )
    mean = mean[window.within(wide)]
    target = prior - mean if of_bed else mean
    confidence = np.exp(-distance / settings.confidence_decay)
    layers = np.nan_to_num(target), np.isfinite(target), confidence
    return RadarLayers(*(layer.astype(np.float32) for layer in layers))
