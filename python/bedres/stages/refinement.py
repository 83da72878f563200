"""The stage of refinement: it brings the map from the working grid back to the user's.

    h = up(h) + k detail + w (prior - k detail - up(prior))

`up` interpolates working cells, `detail` is the fine relief of the surface, k the share of it that
is no relief of the bed, and w the prior's weight. So the bed takes no crevasses from the surface,
and keeps the fine relief of a prior as far as that counts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bedres.grids.grid import Window
from bedres.grids.physics import smoothstep
from bedres.learning.features import magnitude
from bedres.mapping.bed import LEAST_SIGMA, base_thickness, with_error_off_ice
from bedres.mapping.continuity import Continuity, Finished
from bedres.region.picks import LocatedPicks
from bedres.region.region import SURFACE_ERROR
from bedres.runtime.block_cache import BlockCache
from bedres.simulation.bounded import WIDEST
from bedres.stages.conditioning.picks import Conditioning
from bedres.stages.conditioning.stage import Conditioned
from bedres.stages.edges import Edges
from bedres.stages.least_thickness import floor
from bedres.stages.trend.stage import Trend

_UNTESTED = 0.1, 0.04  # values of `tested` between which errbed comes to be at least as stated


@dataclass(frozen=True)
class WorkingMap:
    """What the earlier stages have made on the working grid, and the `least` thicknesses and the
    `edges` on the user's.
    """

    conditioning: Conditioning
    trend: BlockCache[Trend]
    conditioned: BlockCache[Conditioned]
    continuity: Continuity
    finished: BlockCache[Finished]
    least: LocatedPicks
    edges: Edges


class Refined(NamedTuple):
    """The `thickness` and its one-sigma error, in metres, and the `spread` that members have.

    That is less than `sigma` where `edges` has thinned the ice, or members would have the cliff.
    """

    thickness: np.ndarray
    sigma: np.ndarray
    spread: np.ndarray


def refined(mapped: WorkingMap, window: Window) -> Refined:
    """Return the map over a window of the user's grid."""
    working = mapped.conditioning.learned.region
    region, covering = working.source, working.covering(window)
    (thickness, sigma), weighed = mapped.finished.read(covering), mapped.conditioned.read(covering)
    prior = np.where(np.isnan(thickness), np.float32(np.nan), base_thickness(working, covering))
    thickness, smooth_prior, weight = (
        working.refine(layer, window) for layer in (thickness, prior, weighed.prior_weight)
    )
    base, detail = base_thickness(region, window), working.detail(window)
    detail *= working.hidden_share(thickness)
    weight = np.clip(weight, 0, 1)
    thickness += detail + weight * (base - detail - smooth_prior)

    sigma = working.refine(sigma, window, linear=True)
    if "prior_error" in region.fields:
        # Merging and smoothing lower the peaks of a stated error, where the map is that prior.
        # And where next to nothing was tested, no guess of ours may lower it.
        untested = smoothstep(weighed.tested, *_UNTESTED)
        as_given = np.maximum(weighed.prior_weight * (1 - weighed.tested), untested)
        as_given = working.refine(as_given, window, linear=True)
        sigma = np.fmax(sigma, as_given * region.read("prior_error", window))
    unlimited = np.maximum(thickness, 0)
    thickness, added = mapped.edges.limited(unlimited, weight, window)
    spread = np.maximum(sigma * (thickness + 1) / (unlimited + 1), LEAST_SIGMA)
    if SURFACE_ERROR in region.fields:
        added = magnitude(added, np.nan_to_num(region.read(SURFACE_ERROR, window)))
    sigma = np.where(region.read("mask", window) > 0, magnitude(sigma, added), np.float32(np.nan))
    sigma = with_error_off_ice(sigma, region, window, mapped.conditioning.misfit.rmse)
    least = floor(mapped.least, window)
    thickness = np.where(least > 0, np.maximum(thickness, least + spread / WIDEST), thickness)
    return Refined(thickness, sigma, spread)
