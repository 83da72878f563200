"""Conditions a block: each trend model is made to honour the picks, and the two are weighed.

    z(x) = f(x) + s(x) sum_i w_i (z_i - f(x_i)) / s(x_i)

z is the thickness on the root scale, f the trend, s its amplitude, and w the weights of simple
kriging, whose covariance reaches further along the flow.
"""

from __future__ import annotations

from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np

from bedres.geostats.gridding import context, krige_block
from bedres.grids.grid import Window, spread
from bedres.grids.physics import smoothstep
from bedres.kernels.filters import blur, smooth
from bedres.mapping.bed import base_thickness
from bedres.mapping.prior_error import GivenPrior
from bedres.runtime.block_cache import BlockCache
from bedres.stages.conditioning import prior_update, weighing
from bedres.stages.conditioning.error_model import Thickness
from bedres.stages.conditioning.picks import Conditioning, Kriging
from bedres.stages.conditioning.prior_marks import read_marks
from bedres.stages.conditioning.prior_update import Gap
from bedres.stages.conditioning.weighing import Place, PriorEvidence, Weighed
from bedres.stages.learned import Learned
from bedres.stages.say import margin_weight
from bedres.stages.trend.stage import Trend
from bedres.stages.trend.trend_model import PRIOR, SURFACE

_FEATHER = 2.5  # lengths over which the weights of the prior and the models are smoothed
_FARTHEST = 1e4  # lengths from radar


class Conditioned(NamedTuple):
    """The layers of this stage: the `thickness` and its one-sigma error, in metres, and the part
    of that variance that radar leaves free.

    `prior_weight` is the prior's weight in the bed. `tested`, from 0 to 1, is how far the place is
    like those that the picks have tested: 1 / (1 + its extrapolation).
    """

    thickness: np.ndarray
    sigma: np.ndarray
    free_variance: np.ndarray
    prior_weight: np.ndarray
    tested: np.ndarray


class _Kriged(NamedTuple):
    """What kriging gives on the `ice` of a `window`, where the `trend` is this.

    `distance` is in lengths from radar. Each trend model has a kriged `residual`, and the
    `variance` of that. To judge a prior by, ordinary kriging spreads the thickness of the `picks`
    and that of the `prior` at them. It also spreads the `shared_error` of second-hand picks.
    """

    window: Window
    ice: np.ndarray
    trend: Trend
    distance: np.ndarray
    residual: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    picks: np.ndarray | None
    prior: np.ndarray | None
    shared_error: np.ndarray | float


def weighing_halo(learned: Learned) -> int:
    """Return the cells around a place that the prior's weight there depends on."""
    if learned.calibration.prior is None:
        return 0
    return prior_update.halo(learned.cells_a_length) + ceil(3 * _FEATHER * learned.cells_a_length)


def conditioned(conditioning: Conditioning, trend: BlockCache[Trend], block: Window) -> Conditioned:
    """Return the map over a block. It is NaN off the ice."""
    learned, sounded = conditioning.learned, conditioning.sounded
    window = block.grow(weighing_halo(learned)).clip(learned.region.grid.window)
    kriged = _krige(conditioning, trend, window)
    surface = _estimate(conditioning, kriged, SURFACE)
    prior = _evidence(conditioning, kriged, surface) if PRIOR in kriged.residual else None
    sill = sum(conditioning.picks.residuals[SURFACE].covariance.sills)
    share_open, own = kriged.variance[SURFACE] / sill, kriged.trend
    smoothed = partial(_smoothed, kriged.ice, _FEATHER * learned.cells_a_length)

    def weigh(extrapolation: np.ndarray, glacier: np.ndarray | float = 0.0) -> Weighed:
        whole = extrapolation + glacier
        place = Place(whole, kriged.distance, share_open, own.mean, own.cut, glacier)
        if prior is None:
            return weighing.without_prior(surface, place, sounded)
        return weighing.with_prior(surface, prior, place, sounded, smoothed)

    unlike = sounded.by_surface(own)
    unsounded = 1 - _on_sounded_glacier(conditioning, window)[kriged.ice]
    found, weight, extrapolation = weigh(
        unlike + sounded.by_distance(kriged.distance),
        sounded.by_glacier(kriged.distance, unsounded),
    )
    if not learned.settings.predict.condition:
        # The user has set the picks aside. That widens the error, but the model is still applied.
        applied, weight, _ = weigh(unlike)
        found = applied._replace(sigma=np.hypot(found.sigma, applied.mean - found.mean))
    thickness, sigma, free = _after_disputes(conditioning, kriged, found)
    tested = 1 / (1 + extrapolation)
    # No number of second-hand picks averages their error away.
    layers = thickness, np.sqrt(sigma**2 + tested * kriged.shared_error**2), free, weight, tested
    return Conditioned(*(spread(layer, kriged.ice)[block.within(window)] for layer in layers))


def _krige(conditioning: Conditioning, trend: BlockCache[Trend], window: Window) -> _Kriged:
    learned, picks = conditioning.learned, conditioning.picks
    grid, neighbours = learned.region.grid, learned.settings.predict.neighbours
    wide = context(grid, window)
    around = trend.read(wide)
    inner = around.select(window.within(wide))
    ice = np.isfinite(inner.surface)
    # What `PickTree.krige` gives for the systems, in its order.
    names = ["distance"]
    for name in picks.residuals:
        names += [name, f"{name} variance"]
    ordinary = ["picks", "prior at picks"] if PRIOR in picks.residuals else []
    names += ordinary
    if ordinary and picks.cells.second_hand.any():
        names.append("shared error")

    def krige(count: int, targets: np.ndarray) -> dict[str, np.ndarray]:
        rows, cols = (targets.astype(int) - [wide.top, wide.left]).T
        flow, at_margin = around.flow_at((rows, cols)), conditioning.at_margin

        def under(kriging: Kriging, which: np.ndarray | slice) -> np.ndarray:
            values = picks.tree.krige(kriging.systems, targets[which], flow[which], count)
            values[0] = kriging.distance.at(targets[which], values[0])
            values[0] = np.minimum(values[0] / learned.cells_a_length, _FARTHEST)
            return values[: len(names)]

        values = under(conditioning.inland, slice(None))
        if at_margin is not None:
            margin = margin_weight(around.inland[rows, cols])
            near = margin > 0
            values[:, near] += margin[near] * (under(at_margin, near) - values[:, near])
        found = dict(zip(names, values, strict=True))
        return found | {name: found[name] + learned.transform.mean.usual for name in ordinary}

    # Close to a pick, the nearest screen the rest, and half as many do.
    far, near = partial(krige, neighbours), partial(krige, neighbours // 2)
    layers = krige_block(far, picks.cells, grid, window, ice, near)
    return _Kriged(
        window=window,
        ice=ice,
        trend=inner.select(ice),
        distance=layers["distance"],
        residual={name: layers[name] for name in picks.residuals},
        variance={name: np.maximum(layers[f"{name} variance"], 0) for name in picks.residuals},
        picks=layers.get("picks"),
        prior=layers.get("prior at picks"),
        shared_error=layers.get("shared error", 0.0),
    )


def _estimate(conditioning: Conditioning, kriged: _Kriged, name: str) -> Thickness:
    """Put a trend and its kriged residual together, with the error of `error_model`."""
    learned, nugget = conditioning.learned, conditioning.picks.residuals[name].covariance.nugget
    transform, shrinkage = learned.transform, learned.calibration.trend_models[name]
    (trend, amplitude), mean = kriged.trend.of(name), kriged.trend.mean
    root = trend + amplitude * shrinkage.kriging * kriged.residual[name]
    size = amplitude * transform.metres_per_unit(root, mean) * conditioning.inflation[name]
    size *= shrinkage.error.widening(np.minimum(kriged.distance, learned.calibration.reach.tested))
    # Validation speaks of gaps. On a flight line, the covariance's own fit counts as much.
    factor = shrinkage.error.factor.over(learned.region.grid, kriged.window)[kriged.ice]
    factor -= np.maximum(factor - np.sqrt(factor), 0) * np.exp(-np.square(kriged.distance))
    free = kriged.variance[name]
    sigma = size * np.sqrt(factor * (free + nugget))
    return Thickness(transform.thickness(root, mean), sigma, free / (free + nugget)).above_zero()


def _evidence(conditioning: Conditioning, kriged: _Kriged, surface: Thickness) -> PriorEvidence:
    """Gather what the picks, the `surface` model and the prior itself say of the prior."""
    learned, misfit = conditioning.learned, conditioning.misfit
    region, window, ice = learned.region, kriged.window, kriged.ice
    known, without = learned.calibration.prior, learned.settings.predict.without
    assert known is not None and kriged.prior is not None and kriged.picks is not None
    marks = read_marks(region, window, known, learned.cells_a_length)
    radar, stated, nearby = (layer[ice] for layer in marks)
    if "marks of radar" in without:
        radar = np.zeros_like(radar)
    seen, is_calibrated = (
        known.seen.over(region.grid, window)[ice],
        region.prior_error_is_calibrated,
    )
    prior = np.maximum(base_thickness(region, window)[ice], 0)
    thickest, corrected = np.maximum(prior, surface.mean), _estimate(conditioning, kriged, PRIOR)
    error = misfit.error(thickest, stated, seen, is_calibrated)
    shown_error = misfit.shown_error(thickest, nearby, seen, is_calibrated)
    if PRIOR not in learned.trend_models:
        # Nothing has validated this correction. It would have the prior's error at the picks.
        at_picks = misfit.shown_error(thickest, nearby, 0 * seen, is_calibrated)
        covariance = conditioning.picks.residuals[PRIOR].covariance
        left = kriged.variance[PRIOR] + covariance.nugget
        corrected = corrected._replace(sigma=at_picks * np.sqrt(left / covariance.total))
    else:
        # Validation sees the prior only along flight lines, where it states its least errors.
        shown = min(known.usual_error, misfit.rmse)
        excess = np.fmax(nearby**2 - shown**2, 0) * (1 - radar)
        corrected = corrected._replace(sigma=np.sqrt(corrected.sigma**2 + surface.free * excess))
    if is_calibrated:
        # Only radar can have made it so much surer than this map is.
        radar = np.fmax(radar, smoothstep(stated / surface.sigma, 0.8, 0.5))
    gap = Gap(
        d=(prior - kriged.prior) / surface.sigma,
        g=(surface.mean - kriged.picks) / surface.sigma,
        distance=kriged.distance,
        seen=seen,
        radar=radar,
    )
    if "test of the prior" in without or "informed prior" in without:
        informed = np.full_like(seen, "informed prior" not in without)
    else:
        soundings = learned.calibration.reach.soundings
        least = prior_update.untestable(soundings) if "prior_error" in region.fields else 0.0
        informed = prior_update.informed(gap, known, ice, learned.cells_a_length, least)
    given = GivenPrior(prior, error, shown_error, is_calibrated)
    suspect = np.isnan(stated) * prior_update.only_extrapolated(gap)
    return PriorEvidence(given, corrected, informed, radar, seen, known.correlation, suspect)


def _after_disputes(
    conditioning: Conditioning, kriged: _Kriged, found: Thickness
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thickness, its sigma and its free variance, as `disputes` changes them.

    A surprise adds its variance only as far as the picks leave that open.
    """
    covariance = conditioning.picks.residuals[SURFACE].covariance
    window, ice = kriged.window, kriged.ice
    picked, pull = (layer[ice] for layer in conditioning.lone_surprises.pull(window))
    share_open = (kriged.variance[SURFACE] + covariance.nugget) / covariance.total
    variance = found.sigma**2 + (1 - pull) * share_open * conditioning.surprises.over(window)[ice]
    variance += conditioning.contradictions.over(window)[ice]
    free = (1 - pull) * found.free * found.sigma**2
    return found.mean + pull * (picked - found.mean), np.sqrt(variance), free


def _on_sounded_glacier(conditioning: Conditioning, window: Window) -> np.ndarray:
    """Return 1 on a glacier with a pick and 0 on one without, with no step between."""
    region, sounded = conditioning.learned.region, conditioning.sounded_glaciers
    if sounded[1:].all() or not sounded.any():
        return np.full(window.shape, sounded.any(), np.float32)
    sigma = 2 * conditioning.learned.cells_a_length
    wide = window.grow(ceil(3 * sigma)).clip(region.grid.window)
    numbers = region.flux.glaciers.read(wide)
    return smooth(np.where(numbers > 0, sounded[numbers], np.nan), sigma)[window.within(wide)]


def _smoothed(ice: np.ndarray, sigma: float, stack: np.ndarray) -> np.ndarray:
    """Return the Gaussian means of a stack of values at the cells of `ice`."""
    layers = [ice, *(spread(values, ice) for values in stack)]
    total, *sums = (blur(layer, sigma, ceil(3 * sigma))[ice] for layer in layers)
    return np.array(sums) / total
