"""Judges, place by place, whether the prior knows anything of a gap that the picks do not.

Validation tries the prior model at picks, and a prior that was made from them passes however poor
it is between them. But what the prior adds in a gap can be seen without radar: it is the prior
less ordinary kriging of its own values at the picks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from bedres.grids.grid import Window, spread
from bedres.grids.physics import smoothstep
from bedres.kernels.filters import blur, smooth
from bedres.mapping.bed import base_thickness
from bedres.methods.gaps_v2.calibration import GapCalibration
from bedres.methods.gaps_v2.rules.errbed import ThicknessEstimate, reached
from bedres.methods.gaps_v2.rules.prior_leakage import PriorLeakage
from bedres.methods.gaps_v2.trend_models import PRIOR, SURFACE
from bedres.region.reader import Region

_STATED_SIGMA = 2  # cells
_RELIEF_SIGMA = 12  # cells
_AGREEMENT_SIGMA = 18  # cells
HALO = 3 * _AGREEMENT_SIGMA

# The prior's added relief, over what its validated error implies: no more than two ways of
# interpolating differ by, and surely more. A fair test earns the least belief regardless.
_NO_RELIEF = 0.25
_RELIEF = 0.6
_LEAST_BELIEF = 0.25
# Between these cells from radar, the surface model stops being a safe alternative.
_SURFACE_REACH = 16, 40
# The share of the surface model's relief that the prior holds too: by chance, by knowledge, and
# where it lacks none of it.
_CHANCE = 0.1
_KNOWLEDGE = 0.35
_ALL = 0.75
_BENEFIT = 0.4
# Relief is judged beyond these cells from a pick. Where little ice is, validation is believed.
_NEAR = 2.0  # cells
_FAR = 6.0  # cells
_LITTLE = 0.03  # share of the cells
# Stated errors tend to be too small between flight lines, so their excess counts this many times.
_STATED_FACTOR = 1.5
# Within about so many cells of a pick, the pick outweighs a stated error.
_NEAR_PICK = 4.0
# With so many cells of picks, half of the change to a prior is kept beyond the reach of validation.
_SMALL_SURVEY = 250


class Gap(NamedTuple):
    """What each model adds to ordinary kriging, their errors, and the cells to the nearest pick."""

    prior_adds: np.ndarray
    surface_adds: np.ndarray
    prior_sigma: np.ndarray
    surface_sigma: np.ndarray
    distance: np.ndarray


class Evidence(NamedTuple):
    """From 0 to 1: the `belief` that the prior adds knowledge, and the share of the surface
    trend model's relief that it `lacks` all the same.
    """

    belief: np.ndarray
    lacks: np.ndarray


def _weigh(gap: Gap, ice: np.ndarray, leaked: np.ndarray, check: PriorLeakage) -> Evidence:
    """Judge each cell of `ice`.

    Where the prior is under no suspicion of having `leaked`, it must add as much relief as it would
    take to be as good as it validated. Where it is, what it adds must agree with the surface and
    the flow.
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
    # Where no stated error marks the prior's own radar, the benefit of the leakage must protect it.
    held = shared / whole * (1 + _BENEFIT * (1 - check.error_marks_radar))
    agrees = smoothstep(held, _CHANCE, _KNOWLEDGE)
    lacks = leaked * np.clip(1 - held / _ALL, 0, 1)
    return Evidence(adds + leaked * (agrees - adds), lacks)


class Stated(NamedTuple):
    """What the prior's stated error says: from 0 to 1, how surely it had `radar` at a place, and
    the variance in `excess` of its usual error at the picks.
    """

    radar: np.ndarray
    excess: np.ndarray


def _read_stated(error: np.ndarray, ice: np.ndarray, check: PriorLeakage) -> Stated:
    """Both are smoothed: stated errors have steps where a product changes its method."""
    relative = np.nan_to_num(error / max(check.usual_error, 1e-6), nan=np.inf)
    least = scipy.ndimage.minimum_filter(relative, 3, mode="nearest")
    low = smoothstep(least, 1.4, 1.0).astype(np.float32)
    radar = check.error_marks_radar * smooth(low, _STATED_SIGMA)
    excess = np.nan_to_num(
        smooth(np.maximum(np.square(error) - check.usual_error**2, 0), 2 * _STATED_SIGMA)
    )
    return Stated(radar[ice], ((1 - radar) * excess)[ice])


class PriorWeighting(NamedTuple):
    """How the prior model stands: the `belief` in it, the metres of the surface model's relief
    that it is `lacking`, and the `leakage` of picks into it, which voids its validation.
    """

    belief: np.ndarray
    lacking: np.ndarray
    leakage: np.ndarray

    def where_prior_had_radar(self, radar: np.ndarray) -> PriorWeighting:
        """Where the prior says that it had `radar`, it is as good as it is at the picks."""
        rest = 1 - radar
        return PriorWeighting(
            1 - rest * (1 - self.belief), rest * self.lacking, rest * self.leakage
        )


def _with_stated_error(
    prior: ThicknessEstimate, stated: Stated, distance: np.ndarray
) -> ThicknessEstimate:
    """Validation sees the prior only along flight lines, where it states its least errors."""
    excess = _STATED_FACTOR**2 * stated.excess * -np.expm1(-distance / _NEAR_PICK)
    return prior._replace(sigma=np.sqrt(prior.sigma**2 + excess))


def _mix(
    surface: ThicknessEstimate,
    prior: ThicknessEstimate,
    weighting: PriorWeighting,
    surface_weight: float,
) -> ThicknessEstimate:
    fair = surface_weight * (1 - prior_weight(surface.sigma, prior.sigma))
    weight = weighting.belief * (1 - np.minimum(fair, 1))
    # What cannot be tested may improve the bed, but never its error.
    prior_sigma = np.maximum(prior.sigma, weighting.leakage * surface.sigma)
    difference = prior.thickness + weighting.lacking - surface.thickness
    return ThicknessEstimate(
        thickness=np.maximum(surface.thickness + weight * difference, 0),
        sigma=np.sqrt(surface.sigma**2 + weight * (prior_sigma**2 - surface.sigma**2)),
        free=surface.free + weight * (prior.free - surface.free),
    )


def prior_weight(surface_sigma: np.ndarray, prior_sigma: np.ndarray) -> np.ndarray:
    """Return the prior model's share of the bed: 1 / (1 + (prior sigma / surface sigma)^4).

    The two models' errors are much alike, so the better one gets more than its inverse variance.
    """
    return 1 / (1 + (prior_sigma / np.maximum(surface_sigma, 1e-6)) ** 4)


def prior_fallback_weight(calibration: GapCalibration, distance: np.ndarray) -> np.ndarray:
    """Return, from 0 to 1, how little a small survey says of the prior so far from it."""
    cells = calibration.validated.cells
    return (1 - reached(calibration, distance)) / (1 + (cells / _SMALL_SURVEY) ** 2)


def combine(
    estimates: dict[str, ThicknessEstimate],
    kriged: dict[str, np.ndarray],
    leaked: np.ndarray,
    calibration: GapCalibration,
    region: Region,
    window: Window,
    ice: np.ndarray,
) -> ThicknessEstimate:
    """Mix the two models' estimates over the `ice` of a window."""
    surface, prior, check = estimates[SURFACE], estimates[PRIOR], calibration.prior
    assert check is not None
    stated, distance = None, kriged["distance"]
    if "prior_error" in region.fields:
        stated = _read_stated(region.read("prior_error", window), ice, check)
        prior = _with_stated_error(prior, stated, distance)
    base = base_thickness(region, window)[ice]
    gap = Gap(
        prior_adds=base - kriged["ordinary prior"],
        surface_adds=surface.thickness - kriged["ordinary picks"],
        prior_sigma=estimates[PRIOR].sigma,
        surface_sigma=surface.sigma,
        distance=distance,
    )
    belief, lacks = _weigh(gap, ice, leaked, check)
    weighting = PriorWeighting(belief, lacks * gap.surface_adds, leaked)
    if stated is not None:
        weighting = weighting.where_prior_had_radar(stated.radar)
    mixed = _mix(surface, prior, weighting, calibration.surface_weight)
    undone = weighting.belief * prior_fallback_weight(calibration, distance)
    thickness = mixed.thickness + undone * (np.maximum(base, 0) - mixed.thickness)
    return mixed._replace(thickness=thickness)
