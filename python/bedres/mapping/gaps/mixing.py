"""Mixes the two experts' opinions, cell by cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.learning.gaps.error_model import prior_weight
from bedres.mapping.gaps.opinions import Opinion
from bedres.mapping.gaps.prior_evidence import Stated

# Stated errors tend to be too small between flight lines, so their excess counts this many times.
_STATED_FACTOR = 1.5
# Within about so many cells of a pick, the pick outweighs a stated error.
_NEAR_PICK = 4.0


class Standing(NamedTuple):
    """How the prior expert stands: the `belief` in it, the metres of the surface expert's relief
    that it is `lacking`, and the `doubt` that its validated error holds.
    """

    belief: np.ndarray
    lacking: np.ndarray
    doubt: np.ndarray

    def vouched_for(self, radar: np.ndarray) -> Standing:
        """Where the prior says that it had `radar`, it is as good as it is at the picks."""
        rest = 1 - radar
        return Standing(1 - rest * (1 - self.belief), rest * self.lacking, rest * self.doubt)


def with_stated_error(prior: Opinion, stated: Stated, distance: np.ndarray) -> Opinion:
    """Validation sees the prior only along flight lines, where it states its least errors."""
    excess = _STATED_FACTOR**2 * stated.excess * -np.expm1(-distance / _NEAR_PICK)
    return prior._replace(sigma=np.sqrt(prior.sigma**2 + excess))


def mix(surface: Opinion, prior: Opinion, standing: Standing, surface_trust: float) -> Opinion:
    fair = surface_trust * (1 - prior_weight(surface.sigma, prior.sigma))
    weight = standing.belief * (1 - np.minimum(fair, 1))
    # What cannot be tested may improve the bed, but never its error.
    prior_sigma = np.maximum(prior.sigma, standing.doubt * surface.sigma)
    difference = prior.thickness + standing.lacking - surface.thickness
    return Opinion(
        thickness=np.maximum(surface.thickness + weight * difference, 0),
        sigma=np.sqrt(surface.sigma**2 + weight * (prior_sigma**2 - surface.sigma**2)),
        free=surface.free + weight * (prior.free - surface.free),
    )
