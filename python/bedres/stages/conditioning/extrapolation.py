"""How far a place lies from what the picks have tested, in distance and in the kind of its ice.

Validation measures errors in gaps among the picks, on ice like theirs. Anywhere else, what was
learned has a further error, whose variance is in proportion to the *extrapolation*

    E = (x / R)^2 + 25 unsounded x^2 / (x^2 + 10^2) + 32 (speed + depth) + (novelty / 0.17)^3

x is the distance to radar in lengths, and R half as far again as validation reached. `unsounded` is
1 on a glacier with no pick. The other three say how unlike the sounded ice a place is:

    speed      how far its log speed lies outside the range at the picks, as a share of that range
    depth      the same for its thickness, above the range alone
    novelty    how much further its features lie outside the range that the model learned from than
               those at the picks do, in squared standard deviations

What n soundings teach carries less far if they are few, so all but the depth are multiplied by
1 + (36 / n)^2.

E is near 0 between flight lines, and has no upper limit. At 25, the surface model is no better than
a blind guess. The factors were chosen on one-sided surveys of the regions of docs/accuracy.md.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass

import numpy as np

from bedres.grids.physics import smoothstep
from bedres.stages.conditioning.error_model import GAP, Reach, Thickness
from bedres.stages.lengths import SQUARE
from bedres.stages.settings import MappedPart
from bedres.stages.trend.stage import Trend

_PAST_TESTED = 1.5  # R, in tested distances
# A short survey can have a few picks far apart, but it does not test that distance.
_SOUNDINGS_A_LENGTH = 12.0  # of tested distance
_FEW_SOUNDINGS = 1.5 * SQUARE
_ON_ANOTHER_GLACIER = 25.0  # E there
_TO_ANOTHER_GLACIER = 10.0  # lengths from radar at which it has half of that
_OUTSIDE_RANGE = 32.0  # E, one whole range of speed or thickness outside the sounded one
_NOVELTY = 0.17  # squared standard deviations
# The sounded ice leaves out this share of the picks at each end, so that a lone one is no range.
_RAREST = 1.0  # %
# A few picks side by side have one speed and thickness, but speak for ice that is a little unlike.
_LEAST_SPEED_RANGE = 1.0  # standard deviations on the ice around the training picks
_LEAST_THICKNESS_RANGE = 0.5  # of the greatest thickness
# The tail of the picks' thickness, as in `_ends_abruptly`. Most whole surveys have the first or
# more, and most that are cut off at a depth have the second or less.
_NATURAL_TAIL = 0.6
_CUT_TAIL = 0.35


@dataclass(frozen=True)
class SoundedIce:
    """What the picks of a map have tested: a `radius` R in lengths, the `novelty` of the features,
    and ranges of the standardised log speed and of the thickness in metres.

    `abrupt`, from 0 to 1, is how far their thickness ends as if deeper ice had given no echo.
    `doubt` is the factor on E for few soundings. An ablation does `without` some terms.
    """

    radius: float
    novelty: float = 0.0
    slowest: float = -np.inf
    fastest: float = np.inf
    thinnest: float = 0.0
    thickest: float = np.inf
    abrupt: float = 0.0
    doubt: float = 1.0
    without: Container[MappedPart] = ()

    @classmethod
    def of(cls, thickness: np.ndarray, trend: Trend, reach: Reach) -> SoundedIce:
        """Take the `thickness` of some cells of picks, and the `trend` there."""
        radius = _PAST_TESTED * max(min(reach.tested, reach.soundings / _SOUNDINGS_A_LENGTH), GAP)
        if not len(thickness):
            return cls(radius)
        ends = [_RAREST, 100 - _RAREST]
        slowest, fastest = np.percentile(trend.speed, ends).tolist()
        thinnest, thickest = np.percentile(thickness, ends).tolist()
        novelty = float(np.percentile(trend.novelty, 100 - _RAREST))
        abrupt = _ends_abruptly(thickness, reach.soundings)
        doubt = 1 + (_FEW_SOUNDINGS / max(reach.soundings, 1)) ** 2
        return cls(radius, novelty, slowest, fastest, thinnest, thickest, abrupt, doubt)

    def by_distance(self, distance: np.ndarray) -> np.ndarray:
        """Return the first term of E, so many lengths from radar."""
        if "extrapolation by distance" in self.without:
            return np.zeros_like(distance)
        return self.doubt * np.square(distance) / self.radius**2

    def by_glacier(self, distance: np.ndarray, unsounded: np.ndarray) -> np.ndarray:
        """Return the second term of E."""
        if "extrapolation by distance" in self.without:
            return np.zeros_like(distance)
        across = np.square(distance) / (np.square(distance) + _TO_ANOTHER_GLACIER**2)
        return self.doubt * unsounded * _ON_ANOTHER_GLACIER * across

    def by_surface(self, trend: Trend) -> np.ndarray:
        """Return the terms of E for the speed and the novelty."""
        if "extrapolation by surface" in self.without:
            return 0 * trend.novelty
        outside = np.maximum(np.maximum(self.slowest - trend.speed, trend.speed - self.fastest), 0)
        speed = outside / max(self.fastest - self.slowest, _LEAST_SPEED_RANGE)
        novelty = np.maximum(trend.novelty - self.novelty, 0) / _NOVELTY
        return self.doubt * (_OUTSIDE_RANGE * speed + novelty * novelty * novelty)

    def by_depth(self, thickness: np.ndarray) -> np.ndarray:
        """Return the term of E for the depth of ice of this thickness."""
        if "extrapolation by depth" in self.without:
            return np.zeros_like(thickness)
        sounded = max(self.thickest - self.thinnest, _LEAST_THICKNESS_RANGE * self.thickest, 1.0)
        return _OUTSIDE_RANGE * np.maximum(thickness - self.thickest, 0) / sounded

    def may_reach(self, mapped: Thickness) -> np.ndarray:
        """Return the thickness that the ice may well have: h + (0.5 + 3 abrupt) sigma."""
        return mapped.mean + (0.5 + 3 * self.abrupt) * mapped.sigma


def _ends_abruptly(thickness: np.ndarray, soundings: float) -> float:
    """Radar that loses the bed below some depth leaves its picks crowded against that depth.

        tail = (99th - 90th percentile) / (90th - 50th percentile)

    A normal distribution has 0.82. A few soundings say little of their tail.
    """
    median, deep, deepest = np.percentile(thickness, [50, 90, 99])
    tail = np.array((deepest - deep) / max(deep - median, 1e-3))
    return float(smoothstep(tail, _NATURAL_TAIL, _CUT_TAIL)) * soundings / (soundings + 2 * SQUARE)
