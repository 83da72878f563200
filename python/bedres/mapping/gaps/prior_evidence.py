"""Judges, place by place, whether the prior knows anything of a gap that the picks do not.

Validation tries the prior expert at picks, and a prior that was made from them passes however poor
it is between them. But what the prior adds in a gap can be seen without radar: it is the prior
less plain kriging of its own values at the picks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from bedres.geometry import blur
from bedres.grid import spread
from bedres.kernels.filters import smooth
from bedres.learning.gaps.prior_check import PriorCheck
from bedres.physics import smoothstep

_STATED_SIGMA, _RELIEF_SIGMA, _AGREEMENT_SIGMA = 2, 12, 18
HALO = 3 * _AGREEMENT_SIGMA

# The prior's added relief, over what its validated error implies: no more than two ways of
# interpolating differ by, and surely more. A fair test earns the least belief regardless.
_NO_RELIEF, _RELIEF, _LEAST_BELIEF = 0.25, 0.6, 0.25
# Between these cells from radar, the surface expert stops being a safe alternative.
_SURFACE_REACH = 16, 40
# The share of the surface expert's relief that the prior holds too: by chance, by knowledge, and
# where it lacks none of it.
_CHANCE, _KNOWLEDGE, _ALL = 0.1, 0.35, 0.75
_BENEFIT = 0.4
# Relief is judged beyond these cells from a pick. Where little ice is, validation is believed.
_NEAR, _FAR, _LITTLE = 2.0, 6.0, 0.03


class Gap(NamedTuple):
    """What each expert adds to plain kriging, their errors, and the cells to the nearest pick."""

    prior_adds: np.ndarray
    surface_adds: np.ndarray
    prior_sigma: np.ndarray
    surface_sigma: np.ndarray
    distance: np.ndarray


class Evidence(NamedTuple):
    """From 0 to 1: the `belief` that the prior adds knowledge, and the share of the surface
    expert's relief that it `lacks` all the same.
    """

    belief: np.ndarray
    lacks: np.ndarray


def weigh(gap: Gap, ice: np.ndarray, suspicion: np.ndarray, check: PriorCheck) -> Evidence:
    """Judge each cell of `ice`.

    Where the prior is under no `suspicion`, it must add as much relief as it would take to be as
    good as it validated. Where it is, what it adds must agree with the surface and the flow.
    """
    weight = smoothstep(gap.distance, _NEAR, _FAR)

    def pooled(values: np.ndarray, sigma: int) -> np.ndarray:
        return blur(spread(weight * values, ice), sigma, 3 * sigma)[ice]

    unknown = np.square(gap.surface_adds) + np.square(gap.surface_sigma)
    claimed = np.maximum(unknown - np.square(gap.prior_sigma), unknown / 4)
    power = np.minimum(np.square(gap.prior_adds) / claimed, 2)
    relief = (pooled(power, _RELIEF_SIGMA) + _LITTLE) / (
        pooled(np.ones_like(power), _RELIEF_SIGMA) + _LITTLE
    )
    adds = _LEAST_BELIEF + (1 - _LEAST_BELIEF) * smoothstep(np.sqrt(relief), _NO_RELIEF, _RELIEF)
    adds += (1 - adds) * smoothstep(gap.distance, *_SURFACE_REACH)

    scaled = gap.surface_adds / unknown
    shared = pooled(scaled * gap.prior_adds, _AGREEMENT_SIGMA)
    whole = pooled(scaled * gap.surface_adds, _AGREEMENT_SIGMA) + _LITTLE / 10
    # Where no stated error marks the prior's own radar, the benefit of the doubt must protect it.
    held = shared / whole * (1 + _BENEFIT * (1 - check.error_tells))
    agrees = smoothstep(held, _CHANCE, _KNOWLEDGE)
    lacks = suspicion * np.clip(1 - held / _ALL, 0, 1)
    return Evidence(adds + suspicion * (agrees - adds), lacks)


class Stated(NamedTuple):
    """What the prior's stated error says: from 0 to 1, how surely it had `radar` at a place, and
    the variance in `excess` of its usual error at the picks.
    """

    radar: np.ndarray
    excess: np.ndarray


def read_stated(error: np.ndarray, ice: np.ndarray, check: PriorCheck) -> Stated:
    """Both are smoothed: stated errors have steps where a product changes its method."""
    relative = np.nan_to_num(error / max(check.usual_error, 1e-6), nan=np.inf)
    least = scipy.ndimage.minimum_filter(relative, 3, mode="nearest")
    low = smoothstep(least, 1.4, 1.0).astype(np.float32)
    radar = check.error_tells * smooth(low, _STATED_SIGMA)
    excess = np.nan_to_num(
        smooth(np.maximum(np.square(error) - check.usual_error**2, 0), 2 * _STATED_SIGMA)
    )
    return Stated(radar[ice], ((1 - radar) * excess)[ice])
