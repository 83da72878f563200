"""The prior as one more observation of a gap, whose worth is estimated place by place.

Cross-validation tries the prior at picks, and one that was made from them passes however poor it is
between them. But what it claims of a gap can be seen without radar. With K for ordinary kriging
from the picks' places, and in units of the surface model's error,

    d = prior - K[prior]        the relief that the prior adds
    g = surface model - K[picks]        the relief that the surface and the flow show

At hidden picks, d = b g + noise. Either that holds in a gap too, and the prior is *informed* there.
Or it was only interpolated there, by whatever method, and d hardly follows g. Bayes's rule gives
the probability q of the first from the d and g around a place. An informed prior is then combined
with the surface model by generalised least squares, and one that is not is left out.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
import scipy

from bedres.geostats.smooth_field import SmoothField
from bedres.grids.grid import spread
from bedres.grids.physics import smoothstep
from bedres.kernels.filters import blur
from bedres.stages.conditioning.error_model import GAP, Thickness
from bedres.stages.lengths import SQUARE

_INDEPENDENT = 40.0  # pairs of d and g within the Gaussian that pools them
_BY_CHANCE = 0.15  # share of b: a spline carries some of the relief at the picks into a gap
_FEW_SEEN = 0.2  # share of the picks
_TOO_FEW_TO_TEST = 50, 150  # soundings
_LOG_ODDS = 4.0  # that a prior is informed if it saw none of the picks; the opposite if it saw all


@dataclass(frozen=True)
class PriorAtPicks:
    """How the prior stands at the picks, where its misfit is `rmse` metres and it has `seen` some.

    At hidden picks d has this `slope` b on g, and a variance `scatter` about that. The two trend
    models' errors have this `correlation`. `usual_error` is the 90th percentile of the stated error
    there, and `error_marks_radar`, from 0 to 1, is how surely one so low marks radar elsewhere.

    What no validation has measured is what is usual of real priors.
    """

    rmse: float
    seen: SmoothField
    slope: float = 0.8
    scatter: float = 0.6
    correlation: float = 0.7
    usual_error: float = 0.0
    error_marks_radar: float = 0.0

    @property
    def is_tested(self) -> bool:
        """Whether the picks are new to the prior, as far as can be told."""
        return self.seen.usual < _FEW_SEEN


class Gap(NamedTuple):
    """At each cell of ice: d and g, the lengths to radar, the share of the picks around that the
    prior has `seen`, and the probability that it had `radar` of its own there.
    """

    d: np.ndarray
    g: np.ndarray
    distance: np.ndarray
    seen: np.ndarray
    radar: np.ndarray


def halo(cells_a_length: float) -> int:
    """Return the cells around a place over which the prior is judged."""
    return ceil(2 * SQUARE * cells_a_length)


def informed(
    gap: Gap, known: PriorAtPicks, ice: np.ndarray, cells_a_length: float, least: float
) -> np.ndarray:
    """Return the probability q that the prior is as good at a place as it is at the picks.

        log odds = n (log(m0 / v) + 1 - m1 / v) + 4 (1 - 2 seen) + distance / 8 l + 8 radar
        m1 = var (d - b g),      m0 = mean (d - 0.15 b g)^2,      v = max(m1, scatter / 4)

    The first term is the likelihood ratio of two normal models, and allows for gaps
    half as deep as those of validation. The means are Gaussian ones, of 24
    lengths, and 2 n counts their independent samples, which are fewer where a gap is wide. The
    further from the picks, the less likely it is that they alone made the prior. q is never less
    than the probability of `radar`, or than `least`.
    """
    weight = 1 / (1 + np.square(gap.distance / GAP))
    if_so, if_not = (gap.d - share * known.slope * gap.g for share in (1, _BY_CHANCE))
    moments = 1, np.square(if_not), np.square(if_so), if_so
    sigma, radius = SQUARE * cells_a_length, halo(cells_a_length)
    total, *sums = (blur(spread(weight * one, ice), sigma, radius)[ice] for one in moments)
    m0, m1, offset = (part / total for part in sums)
    # An offset may be the error of a single pick, which kriging has spread over the gap.
    m0, m1 = m0 + 1e-3 * known.scatter, m1 - np.square(offset)
    variance = np.maximum(m1, known.scatter / 4)
    evidence = _INDEPENDENT * total * (np.log(m0 / variance) + 1 - m1 / variance)
    log_odds = evidence + _LOG_ODDS * (1 - 2 * gap.seen) + gap.distance / GAP
    doubt = (1 - gap.radar) * scipy.special.expit(-log_odds - 2 * _LOG_ODDS * gap.radar)
    return np.maximum(1 - doubt, least)


def untestable(soundings: float) -> float:
    """Return the least q of a prior that states its error, from 1 under a tiny survey to 0.

    The test goes by the surface model's relief, which a few dozen soundings hardly teach. And a
    product with an error of its own was not made from so few alone.
    """
    return float(np.interp(soundings, _TOO_FEW_TO_TEST, (1, 0)))


def only_extrapolated(gap: Gap) -> np.ndarray:
    """Return the probability that, far from the picks, a prior has nothing but them to go by.

    Nothing can test it there. So the odds are even if it shows any clear sign of having seen them,
    unless it marks radar of its own. A smooth prior shows such signs at only some of its picks.
    """
    far = smoothstep(gap.distance, SQUARE, 2 * SQUARE)
    return 0.5 * far * smoothstep(gap.seen, _FEW_SEEN / 2, 1.5 * _FEW_SEEN) * (1 - gap.radar)


def least_squares_weight(surface: Thickness, prior: Thickness, correlation: float) -> np.ndarray:
    """Return the prior's weight in the mean of the two, by generalised least squares.

        w = (a^2 - r a b) / (a^2 + b^2 - 2 r a b), within 0 and 1

    a and b are their errors without the picks' noise, and r the `correlation` of those.
    """
    a, b = surface.sigma * surface.free**0.5, prior.sigma * prior.free**0.5
    spread = a * a + b * b - 2 * correlation * a * b
    return np.clip(a * (a - correlation * b) / (spread + 1e-9), 0, 1)


def combined_variance(
    surface: np.ndarray, prior: np.ndarray, weight: np.ndarray, correlation: float
) -> np.ndarray:
    """Return that of a mean in which the prior has this `weight`, given the two sigmas."""
    a, b = (1 - weight) * surface, weight * prior
    return a * a + b * b + 2 * correlation * a * b
