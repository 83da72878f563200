"""What the losses on tiles see of the radar: its splat, and the confidence near it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.geometry import distance_to, splat
from bedres.grid import Window
from bedres.picks import LocatedPicks
from bedres.settings import RadarSettings

# Distances to radar are exact up to this many confidence decay lengths, and capped there.
_DECAY_LENGTHS = 8


class RadarLayers(NamedTuple):
    """The splatted residual, NaN where none lands, and the confidence exp(-d / decay), with d the
    distance in cells to the nearest pick.
    """

    target: np.ndarray
    confidence: np.ndarray


def radar_reach(settings: RadarSettings) -> int:
    """How many cells away a pick can still change `radar_layers`."""
    return max(round(_DECAY_LENGTHS * settings.confidence_decay), 8)


def radar_layers(
    radar: LocatedPicks, window: Window, prior: np.ndarray, settings: RadarSettings
) -> RadarLayers:
    reach = radar_reach(settings)
    wide = window.grow(reach)
    near = radar[radar.inside(wide)]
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
    return RadarLayers(target.astype(np.float32), confidence.astype(np.float32))
