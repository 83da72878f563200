"""Weighs what was learned against what the user brought, by the errors stated for each.

Each of the two models is validated near the picks. With the `extrapolation` E it gets a further
error u, as far as kriging leaves a share V of its variance:

    surface model:   u^2 = E V (0.09 h)^2
    prior model:     u^2 = E (sigma^2 + V c^2),   for its correction c to the prior

Without a prior, u widens errbed up to the error of a blind guess. With one, the correction is
weighed against the prior as it was given, whose error is p:

    k = p^2 / (p^2 + u^2),      h = prior + k c,      variance = k sigma^2 + (1 - k) p^2

That is weighed against the surface model by least squares, as far as the prior is informed. So far
from the survey, or on unlike ice, the map is the prior and errbed is p. A poor prior has a large p,
and gives way for longer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bedres.constants import BLIND_SHARE
from bedres.mapping.prior_error import GivenPrior
from bedres.stages.conditioning import prior_update
from bedres.stages.conditioning.error_model import Thickness
from bedres.stages.conditioning.extrapolation import SoundedIce

# Of the thickness: the further error of the surface model where the extrapolation is 1.
_EXTRAPOLATED_SHARE = 0.09
# How fast extrapolation outweighs the test of a prior that has seen the picks, against one that
# has not. It does in the end, since what the prior saw here says nothing of other ice.
_SEEN_PRIOR_RATE = 0.1
# The extrapolation by depth at which the picks around tell half as much as kriging takes them to.
_HALVING_DEPTH = 5.0
_NEXT_TO_NOTHING = 0.01  # of a correction


class Place(NamedTuple):
    """At each cell of ice: the `extrapolation` but for its depth, the `distance` to radar in
    lengths, and the share of the kriging variance that radar leaves `open`. `mean` and `cut` are
    those of `Trend`. So much of the extrapolation is for being on `another_glacier`.
    """

    extrapolation: np.ndarray
    distance: np.ndarray
    open: np.ndarray
    mean: np.ndarray
    cut: np.ndarray
    another_glacier: np.ndarray | float = 0.0


class PriorEvidence(NamedTuple):
    """The prior as it was `given` and as the prior model has `corrected` it.

    It is `informed`, and had `radar` of its own, with these probabilities. It has `seen` this share
    of the picks around. The two models' errors have this `correlation`. One that states no
    error is `suspect`, with this probability, of being only extrapolated from the picks.
    """

    given: GivenPrior
    corrected: Thickness
    informed: np.ndarray
    radar: np.ndarray
    seen: np.ndarray
    correlation: float
    suspect: np.ndarray | float = 0.0

    @property
    def unproven(self) -> np.ndarray:
        """How far its fit at the picks says nothing of this place."""
        return self.seen * (1 - self.radar)


class Weighed(NamedTuple):
    """The map, the prior's weight in it, and the whole of the extrapolation."""

    thickness: Thickness
    prior_weight: np.ndarray
    extrapolation: np.ndarray


def without_prior(surface: Thickness, place: Place, sounded: SoundedIce) -> Weighed:
    depth = sounded.by_depth(surface.mean)
    stated = _stated_variance(surface, surface.mean, depth, place, sounded)
    found = surface.widened(stated).above_zero()
    return Weighed(found, np.zeros_like(stated), place.extrapolation + depth)


def with_prior(
    surface: Thickness,
    prior: PriorEvidence,
    place: Place,
    sounded: SoundedIce,
    smoothed: Callable[[np.ndarray], np.ndarray],
) -> Weighed:
    """`smoothed` takes a stack of weights, and returns their means over the ice nearby."""
    given, depth = prior.given, sounded.by_depth(surface.mean)
    # On a glacier with no pick the surface model's level is in doubt, but not its relief.
    informed = _informed(prior, place.extrapolation + depth - place.another_glacier, place.open)
    depth = np.maximum(depth, informed * sounded.by_depth(given.thickness))
    extrapolation = place.extrapolation + depth
    thickest = np.maximum(surface.mean, informed * given.thickness)
    further = _further_variance(_size(surface, thickest, place), extrapolation, place.open)
    kept, whole = _kept_share(prior, extrapolation, place.open)
    corrected = _partly_corrected(given.thickness, given.shown_error, whole, kept)
    share = prior_update.least_squares_weight(
        surface.widened(further), corrected, prior.correlation
    )
    weight = informed * share

    stated = _stated_variance(surface, thickest, depth, place, sounded)
    both = prior_update.combined_variance(
        surface.widened(stated).sigma,
        _partly_corrected(given.thickness, given.error, whole, kept).sigma,
        share,
        prior.correlation,
    )
    # Validation tells nothing of a prior that has seen the picks, but its own error still holds.
    proven = informed * (1 - kept * prior.unproven)
    variance = proven * both + (1 - proven) * (surface.sigma**2 + (1 - weight) * stated)
    # Mass conservation may move what was learned, but not the prior as it was given.
    movable = np.maximum(kept - _NEXT_TO_NOTHING, 0)
    free = (1 - weight) * surface.widened(stated).free + weight * movable * prior.corrected.free
    learned = surface.widened((1 - weight) * stated).above_zero().mean
    # Where the ice turns unlike within a few cells, the weights would leave a wall in the bed.
    # On radar, the user's or the prior's, they stay as they are.
    weights = np.array([1 - weight, weight * kept])
    changes = np.array([learned, whole.mean]) - given.thickness
    on_radar = np.maximum(np.exp(-np.square(place.distance)), prior.radar)
    smooth = on_radar * weights + (1 - on_radar) * smoothed(weights)
    variance += np.square(np.sum((smooth - weights) * changes, axis=0))
    mean = given.thickness + np.sum(smooth * changes, axis=0)
    # The bed keeps to a suspect prior, but errbed allows that the surface model is right.
    variance += prior.suspect * np.square(surface.mean - mean)
    return Weighed(Thickness(mean, np.sqrt(variance), free), 1 - smooth[0], extrapolation)


def _informed(
    prior: PriorEvidence, extrapolation: np.ndarray, share_open: np.ndarray
) -> np.ndarray:
    """The test of the prior goes by the surface model's relief, and holds as far as that does.

    q' = 1 - (1 - q) / (1 + (E V rate)^2),      rate = 0.1 + 0.9 (1 - unproven)^8
    """
    rate = _SEEN_PRIOR_RATE + (1 - _SEEN_PRIOR_RATE) * (((1 - prior.unproven) ** 2) ** 2) ** 2
    return 1 - (1 - prior.informed) / (1 + np.square(rate * extrapolation * share_open))


def _size(surface: Thickness, thickness: np.ndarray, place: Place) -> np.ndarray:
    """Return h. Ice that is mapped thin can err by nearly as much as the ice around it."""
    return np.maximum(thickness, (surface.mean + place.mean) / 2)


def _further_variance(
    size: np.ndarray, extrapolation: np.ndarray, share_open: np.ndarray
) -> np.ndarray:
    return extrapolation * share_open * np.square(_EXTRAPOLATED_SHARE * size)


def _stated_variance(
    surface: Thickness, thickness: np.ndarray, depth: np.ndarray, place: Place, sounded: SoundedIce
) -> np.ndarray:
    """Return what errbed takes of the surface model's u^2, on ice of this `thickness`.

        1 / stated = 1 / u^2 + 1 / (V (blind^2 - sigma^2)),      V -> 1 - (1 - V)^(1 + D / 5)

    The blind error is 45% of h, and more on ice that the edge of the data cuts. D is the
    extrapolation by the depth that the ice may have if echoes were lost. It is no reason to prefer
    the prior, which lacks those echoes too.
    """
    lost = sounded.by_depth(sounded.may_reach(surface))
    share_open = 1 - np.maximum(1 - place.open, 0) ** (1 + lost / _HALVING_DEPTH)
    size = _size(surface, thickness, place)
    further = _further_variance(size, place.extrapolation + np.maximum(depth, lost), share_open)
    blind = BLIND_SHARE * size + place.cut
    most = share_open * np.maximum(blind**2 - surface.sigma**2, 0)
    return most * (further / (further + most + 1e-9))


def _kept_share(
    prior: PriorEvidence, extrapolation: np.ndarray, share_open: np.ndarray
) -> tuple[np.ndarray, Thickness]:
    """Return k, and the corrected prior with the error that its kept share has."""
    given, corrected = prior.given, prior.corrected
    free, own = corrected.sigma**2 * corrected.free, given.shown_error**2
    further = extrapolation * (free + share_open * np.square(corrected.mean - given.thickness))
    if given.is_calibrated:
        # Where it is surer than the correction is, the difference is the correction's own error.
        surplus = np.maximum(free - own, 0)
        further, corrected = further + surplus, corrected.widened(-surplus)
    return own / (own + further), corrected


def _partly_corrected(
    thickness: np.ndarray, error: np.ndarray, corrected: Thickness, kept: np.ndarray
) -> Thickness:
    """Give a prior of this `thickness` and `error` the `kept` share of its correction."""
    mean = thickness + kept * (corrected.mean - thickness)
    return Thickness(mean, np.sqrt(kept) * corrected.sigma, corrected.free).widened(
        (1 - kept) * error**2
    )
