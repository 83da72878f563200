"""The features: what the surface and the flow say of the bed, then what the prior says.

Names that start with "prior." need a prior. Those that start with "raw." come last and stay in
their own units. Every channel is the same in a turned or mirrored world, but for the prior's east
and north gradients and the direction of flow. That comes twice: as a vector for the CNN, and along
the rows and columns for kriging.

Widths, and the numbers in the names, are multiples of the method's unit of length. Derivatives are
taken over that length too, so no channel depends on the spacing.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from bedres.constants import FLOATING, GROUNDED, LAND, OCEAN
from bedres.grids.grid import Window
from bedres.grids.physics import smoothstep
from bedres.kernels.filters import (
    bend_along,
    blur,
    edge_gradient,
    flow_line_sums,
    raised_distance,
    slope_along,
    smooth,
)
from bedres.learning.features import (
    Channels,
    FeatureStack,
    Fields,
    Inputs,
    continuity,
    flow_fields,
    magnitude,
)
from bedres.learning.standardising import Standardiser
from bedres.region.region import COVARIATE, Region
from bedres.stages.trend import glacier_flux, shallow_ice
from bedres.stages.trend.shallow_ice import FLAT

_DIRECTION = ("raw.flow.x", "raw.flow.y")
RAW = (
    *_DIRECTION,
    "raw.margin",  # m to a margin on land
    "raw.log_slope",
    "raw.steepness",
    "raw.prior",  # m of thickness
    "raw.log_mean",  # of the glacier's mean thickness by `shallow_ice`
    "raw.guess",  # the thickness by `shallow_ice` far from a margin, over that mean
    "raw.margin_width",  # m
    "raw.whole",  # how far the glacier lies whole on the grid
    "raw.south",
    "raw.east",
)

SPEED = "speed.log.1"

_FOR_PRIOR = ("prior", "smb", "dhdt")

Vector = tuple[np.ndarray, np.ndarray]
Follow = Callable[[Vector, list[np.ndarray], np.ndarray], np.ndarray]

# Narrower relief of the surface or the speed is crevasses, drifts or noise.
FINEST = 0.7  # lengths
_SIGMAS = (1, 2, 4, 8, 16)  # lengths: the sigmas of the Gaussian blurs
_COVARIATE_SIGMAS = (FINEST, 2, 4, 8, 16, 24)  # lengths
_LINE_STEP = 3.0  # lengths
_LINE_FADE = 0.5  # steps
_LINE_DECAYS = (4, 12, 24)  # lengths, over which the weights along a flow line fall by e
_LEAST_SLOPE = 0.003  # m/m, that is added to a slope before its log is taken
# Where ice is slower than this, its direction comes mostly from the slope.
_CREEP = 3.0  # m/yr
# Land holds the ice back as far as the surface is steep at the edge: not at all at the first slope,
# and in full at the second. A gentle outline may be a divide or a cut through the ice.
_WALL_SLOPES = 0.04, 0.14  # m/m
# The same for the land's own slope. Flat land may be water.
_LAND_SLOPES = 0.015, 0.045  # m/m
# A margin that holds the ice back by the share w counts as lying -log(w) times this further off.
_WEAK_WALL = 5.0  # lengths
# The widest blur, flow line or distance to a margin.
_REACH = 3 * _SIGMAS[-1]  # lengths
_STENCIL = 3  # cells that two derivatives and the rounding of a radius take


class _Calculus(NamedTuple):
    """Means and derivatives on a grid of this `spacing`.

    Its fields cover a `whole` window, of which the channels need only the `core`. Most of the
    whole is a halo, so work that can keeps to the core. The rest is as in `Definition`.
    """

    whole: Window
    core: Window
    spacing: float
    cells_a_length: float
    finest: float
    line_fade: float
    gentle: float

    def smooth(self, field: np.ndarray, sigma: float) -> np.ndarray:
        return smooth(field, sigma * self.cells_a_length) if sigma else field

    def mean(self, field: np.ndarray, sigma: float) -> np.ndarray:
        """As `smooth`, but over the core alone."""
        if not sigma:
            return self.crop(field)
        core = self.core.counted_from(self.whole)
        return smooth(field, sigma * self.cells_a_length, within=core)

    def crop(self, field: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(field[self.core.within(self.whole)])

    def near(self, lengths: float) -> tuple[_Calculus, _Calculus]:
        """Return the calculus whose core is so much wider, and then that of fields over it."""
        wider = self.core.grow(ceil(lengths * self.cells_a_length) + _STENCIL).clip(self.whole)
        return self._replace(core=wider), self._replace(whole=wider)

    def gradient(self, field: np.ndarray) -> Vector:
        east, north = edge_gradient(field)
        east *= self.cells_a_length
        north *= self.cells_a_length
        return east, north

    def steepness(self, height: np.ndarray) -> np.ndarray:
        return magnitude(*edge_gradient(height)) / self.spacing

    def slope_along(self, field: np.ndarray, direction: Vector) -> np.ndarray:
        return slope_along(field, direction) * self.cells_a_length

    def bend_along(self, slope: Vector, direction: Vector) -> np.ndarray:
        return bend_along(slope, direction) * self.cells_a_length


def _fields(region: Region) -> list[str]:
    names = ["surface", "prior", *flow_fields(region), "cover", *glacier_flux.FIELDS]
    names += [name for name in region.fields if name.startswith(COVARIATE)]
    return [name for name in names if region.has_prior or name not in _FOR_PRIOR]


def _stack(inputs: Inputs) -> Channels:
    grid, wanted, numbers = inputs.grid, inputs.window, inputs.definition
    fields = dict(inputs.fields)
    for name in set(glacier_flux.FIELDS) - set(fields):
        fields[name] = np.full(grid.shape, np.nan, np.float32)
    # Flow lines cost most, so they alone start from no other cell. Off the ice they sum to zero.
    starts = fields["cover"][wanted.slices] == GROUNDED
    if inputs.needed is not None:
        starts &= inputs.needed
    follow = partial(flow_line_sums, corner=wanted[:2], starts=starts)
    core = wanted.grow(_STENCIL).clip(grid.window)
    scales = numbers.cells_a_length(grid), numbers.finest, numbers.line_fade, numbers.gentle
    on = _Calculus(grid.window, core, grid.spacing, *scales)
    for name, values in _channels(fields, on, follow):
        yield name, values if name.startswith("line.") else values[wanted.within(core)]


def _halo(cells_a_length: float) -> int:
    """A flow line follows slopes that were blurred, and sums what was blurred twice."""
    return ceil((_REACH + 3 * (8 + 2)) * cells_a_length) + 10


STACK = FeatureStack(
    _fields,
    _stack,
    _halo,
    arcsinh=True,
    for_prior=_FOR_PRIOR,
    derived=glacier_flux.FIELDS,
)


def unfitted_features(region: Region, length: float) -> Standardiser:
    """Return the features of a new model, whose unit is `length` metres."""
    numbers = {"finest": FINEST, "line_fade": _LINE_FADE, "gentle": FLAT, "direction": _DIRECTION}
    return Standardiser.unfitted(STACK, region, length=length, **numbers)


def _channels(fields: Fields, on: _Calculus, follow: Follow) -> Channels:
    ice = fields["cover"] == GROUNDED
    on_ice = {
        name: np.where(ice, fields[name], np.float32(np.nan))
        for name in ("surface", "vx", "vy")
        if name in fields
    }
    east, north = (part / np.float32(on.spacing) for part in edge_gradient(on_ice["surface"]))
    # The flow lines and the roughness need these slopes in the halo too.
    wide = {
        s: (on.smooth(east, s or on.finest), on.smooth(north, s or on.finest)) for s in (0, 1, 2, 8)
    }
    wide_flow = _direction(on_ice, on, wide[8])
    wide_downhill = {sigma: -_dot(slope, wide_flow) for sigma, slope in wide.items()}
    usual_slope = on.smooth(magnitude(*wide[2]), 8) + 0.002
    slopes = {s: (on.crop(slope[0]), on.crop(slope[1])) for s, slope in wide.items()}
    slopes |= {s: (on.mean(east, s), on.mean(north, s)) for s in _SIGMAS if s not in wide}
    flow = on.crop(wide_flow[0]), on.crop(wide_flow[1])
    margin = _margin_distance(fields, on)

    finest_slope = magnitude(*wide[0])
    mean_slopes = {s: on.mean(finest_slope, s) + _LEAST_SLOPE for s in (2, 8)}
    yield from _surface(fields["surface"], on, slopes, on.crop(usual_slope), flow)
    yield from _roughness(on, mean_slopes, wide_downhill)
    yield from _outline(fields, on, margin)
    # Along each line, the mean of the first of these, and the upstream less the downstream sum of
    # the others: by continuity, the log of the thickness falls as they add up.
    carried = {"steepening": (wide_downhill[1] - wide_downhill[8]) / usual_slope}
    del wide, wide_downhill, usual_slope, finest_slope, east, north
    if "vx" in fields:
        yield from _speed(on_ice, on, slopes[4], wide_flow, carried)
    steepness = {sigma: magnitude(*slopes[sigma]) for sigma in (1, 4)}
    del on_ice, slopes  # The flow lines need their memory.
    yield from _flow_lines(carried, on, wide_flow, ice, follow)
    for name in fields:
        if name.startswith(COVARIATE):
            yield from _covariate(name, fields[name], ice, on)
    thickness = np.zeros_like(margin)
    if "prior" in fields:
        thickness = np.maximum(on.crop(fields["surface"]) - on.crop(fields["prior"]), 0)
        yield "prior.thickness", np.sqrt(thickness)
        yield from ((f"prior.{name}", values) for name, values in _prior(fields, on, wide_flow))
    raw = (
        *flow,
        margin * (on.cells_a_length * on.spacing),
        _log_slope(steepness[4], mean_slopes[8], on.gentle),
        steepness[1],
        thickness,
        *_first_guess(fields, on),
        -flow[1],
        flow[0],
    )
    yield from zip(RAW, raw, strict=True)


def raw_columns(table: np.ndarray) -> dict[str, np.ndarray]:
    """Return the raw channels of a (cell, channel) table."""
    return dict(zip(RAW, table[:, -len(RAW) :].T, strict=True))


def _log_slope(slope: np.ndarray, mean_slope: np.ndarray, gentle: float) -> np.ndarray:
    """Return the log of the slope that the thickness of an ice sheet goes by:

        sqrt(slope^2 + 0.03^2) m / sqrt(m^2 + gentle^2)

    On a gentle surface, one patch's `slope` says little, since thick ice bridges it. The mean
    steepness m of the ice around still does: a rough surface has thin ice under it.
    """
    mean_slope = np.nan_to_num(mean_slope, nan=1.0)
    steep = magnitude(np.nan_to_num(slope), FLAT)
    return np.log(steep * mean_slope / magnitude(mean_slope, gentle))


def _first_guess(fields: Fields, on: _Calculus) -> list[np.ndarray]:
    """Return the four raw channels of `shallow_ice`. What is each glacier's own is smoothed over
    the ice, so that a divide has no step.

    Ice is thicker in a valley than on a spur. c = arcsinh(-10 sigma laplacian(s) / 2) is the height
    of the terrain above its Gaussian mean, in tenths of sigma = 4 lengths.
    """
    log_flux, log_mean, whole = (on.mean(fields[name], 2) for name in glacier_flux.FIELDS)
    if np.isnan(whole).all():
        return [np.zeros_like(whole)] * 4
    near, on = on.near(9)
    surface, cover = near.crop(fields["surface"]), near.crop(fields["cover"])
    slopes = edge_gradient(
        np.where((cover == OCEAN) | (cover == FLOATING), np.float32(np.nan), surface)
    )
    east, north = (on.mean(part, 3) for part in slopes)
    laplacian = (on.gradient(east)[0] + on.gradient(north)[1]) / np.float32(on.spacing)
    speed = None
    if "vx" in fields:
        speed = on.mean(magnitude(near.crop(fields["vx"]), near.crop(fields["vy"])), 2)
    steepness = glacier_flux.steepness(surface, cover == GROUNDED, on.spacing)
    slope = magnitude(np.nan_to_num(on.mean(steepness, 1.5)), FLAT)
    inland = shallow_ice.inland_thickness(
        shallow_ice.flow_thickness(log_flux, slope, speed),
        _arcsinh(np.nan_to_num(-20 * laplacian)),
    )
    mean = np.exp(log_mean)
    return [log_mean, inland / mean, shallow_ice.margin_width(mean), whole]


def _direction(fields: Fields, on: _Calculus, slope: Vector) -> Vector:
    """Return unit vectors along the velocity or, where the ice hardly moves, down the slope.

    u ~ v - 3 m/yr grad(s) / |grad(s)|
    """
    steepness = magnitude(*slope) + 1e-5
    east, north = (np.nan_to_num(-_CREEP * part / steepness) for part in slope)
    if "vx" in fields:
        east += np.nan_to_num(on.smooth(fields["vx"], 2))
        north += np.nan_to_num(on.smooth(fields["vy"], 2))
    length = magnitude(east, north) + 0.01
    return east / length, north / length


def _surface(
    surface: np.ndarray,
    on: _Calculus,
    slopes: dict[int, Vector],
    usual_slope: np.ndarray,
    flow: Vector,
) -> Channels:
    heights = {sigma: on.mean(surface, sigma) for sigma in (0, *_SIGMAS)}
    downhill = {sigma: -_dot(slope, flow) for sigma, slope in slopes.items()}
    across = _across(flow)
    yield "surface", heights[4]
    for finer, sigma in pairwise((0, *_SIGMAS)):
        band = downhill[finer] - downhill[sigma]
        yield f"surface.band.{sigma}", heights[finer] - heights[sigma]
        yield f"surface.across.{sigma}", on.bend_along(slopes[sigma], across)
        yield f"slope.log.{sigma}", np.log(magnitude(*slopes[sigma]) + _LEAST_SLOPE)
        yield f"slope.band.{sigma}", band
        yield f"slope.relative.{sigma}", band / usual_slope
        yield f"slope.along.{sigma}", on.slope_along(band, flow)


def _roughness(
    on: _Calculus, mean_slopes: dict[int, np.ndarray], downhill: dict[int, np.ndarray]
) -> Channels:
    for finer, sigma in ((0, 2), (2, 8)):
        power = on.mean(np.square(downhill[finer] - downhill[sigma]), max(sigma, 4))
        yield f"slope.mean.{sigma}", np.log(mean_slopes[sigma])
        yield f"slope.roughness.{sigma}", np.log(np.sqrt(power) + 1e-4)


def _margin_distance(fields: Fields, on: _Calculus) -> np.ndarray:
    """Return the lengths to the nearest margin on land, which is no calving front or divide."""
    surface = fields["surface"]
    land = np.where(fields["cover"] == LAND, surface, np.float32(np.nan))
    # Where the surface ends with the outline of a whole glacier, there is land beyond it.
    clipped = (fields["cover"] == LAND) & np.isnan(surface)
    if clipped.any():
        clipped &= on.smooth(fields["glacier.whole"], 1) > 0.5
    sites = np.isfinite(land) | clipped
    if not sites.any():
        return np.full(on.core.shape, _REACH, np.float32)
    ashore = np.where(fields["cover"] == OCEAN, np.float32(np.nan), surface)
    edge, own = (on.smooth(on.steepness(heights), 1.5)[sites] for heights in (ashore, land))
    holds = smoothstep(np.nan_to_num(edge), *_WALL_SLOPES)
    holds *= smoothstep(np.nan_to_num(own, nan=1.0), *_LAND_SLOPES)
    further = np.full(surface.shape, np.inf, np.float32)
    further[sites] = -_WEAK_WALL * on.cells_a_length * np.log(np.maximum(holds, 1e-6))
    return np.clip((on.crop(raised_distance(further)) - 0.5) / on.cells_a_length, 0, _REACH)


def _outline(fields: Fields, on: _Calculus, margin: np.ndarray) -> Channels:
    known = np.isfinite(fields["surface"])
    land = np.where(known, fields["cover"] == LAND, np.nan).astype(np.float32)
    yield "margin.root", np.sqrt(np.minimum(margin, 32))
    yield "margin.near", np.exp(-margin / 2)
    yield from ((f"land.{sigma}", on.mean(land, sigma)) for sigma in (2, 4, 8))


def _speed(
    fields: Fields, on: _Calculus, slope: Vector, flow: Vector, carried: dict[str, np.ndarray]
) -> Channels:
    vx, vy = (on.smooth(fields[name], on.finest) for name in ("vx", "vy"))
    speed = magnitude(vx, vy)
    log_speed = np.log(1 + speed)
    rise = on.smooth(on.slope_along(log_speed, flow), on.finest)
    flow = on.crop(flow[0]), on.crop(flow[1])
    logs, rises, across = {0: on.crop(log_speed)}, {0: on.crop(rise)}, _across(flow)
    for finer, sigma in pairwise((0, *_SIGMAS)):
        logs[sigma], rises[sigma] = on.mean(log_speed, sigma), on.mean(rise, sigma)
        band = rises[finer] - rises[sigma]
        yield f"speed.band.{sigma}", logs[finer] - logs[sigma]
        yield f"speed.rise.{sigma}", band
        yield f"speed.along.{sigma}", on.slope_along(band, flow)
        yield f"speed.across.{sigma}", on.bend_along(on.gradient(logs[sigma]), across)
    yield from ((f"speed.log.{sigma}", logs[sigma]) for sigma in (1, 16))
    # Shallow ice under Glen's law with n = 3 has h ~ speed^(1/4) slope^(-3/4) (Hutter 1983).
    yield "speed.shallow_ice", np.exp(logs[2] / 4 - 0.75 * np.log(magnitude(*slope) + 0.005))
    spreading = on.gradient(vx)[0] + on.gradient(vy)[1]
    spreading /= on.smooth(speed, 2) + 5
    yield from ((f"spreading.{sigma}", on.mean(spreading, sigma)) for sigma in (1, 3, 8))
    carried |= {"spreading": on.smooth(spreading, 1.5), "speeding": on.smooth(rise, 1.5)}


def _flow_lines(
    carried: dict[str, np.ndarray], on: _Calculus, flow: Vector, ice: np.ndarray, follow: Follow
) -> Channels:
    step = _LINE_STEP * on.cells_a_length
    steps = flow[1] * ice * -step, flow[0] * ice * step
    # What a line sums fades out over a step, or the edge of the ice would echo at every step.
    fade = on.line_fade * step
    inside = smoothstep(blur(ice, fade, ceil(2 * fade)), 0.5, 1) * ice if fade else ice
    fields = [values * inside for values in carried.values()]
    distance = np.arange(_LINE_STEP, _REACH + 1, _LINE_STEP)
    weights = np.exp(-distance[:, None] / _LINE_DECAYS)
    downstream, upstream = follow(steps, fields, weights)
    for decay, below, above in zip(_LINE_DECAYS, downstream, upstream, strict=True):
        for index, name in enumerate(carried):
            combine = np.add if name == "steepening" else np.subtract
            yield f"line.{name}.{decay}", combine(above[index], below[index])


def _covariate(name: str, layer: np.ndarray, ice: np.ndarray, on: _Calculus) -> Channels:
    """Yield band-passes of one of the user's layers, which fade out towards a hole in it.

    Its level is left to kriging, so its datum does not matter, and its edge leaves no step.
    """
    layer = np.where(ice, layer, np.float32(np.nan))
    known = np.where(ice, np.isfinite(layer), np.nan).astype(np.float32)
    fade = smoothstep(on.mean(known, 4), 0.7, 1)
    means = [on.mean(layer, sigma) for sigma in _COVARIATE_SIGMAS]
    for sigma, (finer, wider) in zip(_COVARIATE_SIGMAS[1:], pairwise(means), strict=True):
        yield f"{name}.band.{sigma}", np.nan_to_num((finer - wider) * fade)
    yield f"{name}.relief", np.nan_to_num((means[0] - means[-1]) * fade)


def _prior(fields: Fields, on: _Calculus, wide_flow: Vector) -> Channels:
    flow = on.crop(wide_flow[0]), on.crop(wide_flow[1])
    bed, across = fields["prior"], _across(flow)
    near, after = on.near(12)
    rough = {sigma: near.mean(bed, sigma) for sigma in (0, 1, 2, 4)}
    beds = {s: after.crop(rough[s]) if s in rough else on.mean(bed, s) for s in (0, *_SIGMAS)}
    yield "slope", magnitude(*on.gradient(beds[1]))
    # A grid that is offset from the radar errs in proportion to its gradient.
    yield from zip(("east", "north"), on.gradient(beds[0]), strict=True)
    for finer, sigma in pairwise((0, *_SIGMAS)):
        band = beds[finer] - beds[sigma]
        yield f"band.{sigma}", band
        yield f"along.{sigma}", on.slope_along(band, flow)
        if sigma <= 4:
            yield f"across.{sigma}", on.bend_along(on.gradient(beds[sigma]), across)
        if sigma in (1, 4):
            power = after.mean(np.square(rough[finer] - rough[sigma]), 4)
            yield f"roughness.{sigma}", np.log(np.sqrt(power) + 0.1)
    if "vx" in fields:
        yield from _imbalance(fields, on, wide_flow)


def _imbalance(fields: Fields, on: _Calculus, flow: Vector) -> Channels:
    """The edge of a hole in the SMB or the thinning would print through, so they fade out across
    it.
    """
    near, on = on.near(9 + 12)
    around = partial(blur, sigma=4 * on.cells_a_length, radius=ceil(12 * on.cells_a_length))
    own = {name: near.crop(fields[name]) for name in ("vx", "vy", "smb", "dhdt") if name in fields}
    for name in own.keys() - {"vx", "vy"}:
        own[name] = around(own[name]) / (around(np.isfinite(own[name])) + 0.02)
    thickness = near.crop(fields["surface"]) - near.crop(fields["prior"])
    speed, flow = magnitude(own["vx"], own["vy"]), (near.crop(flow[0]), near.crop(flow[1]))
    for name, values in continuity(own, thickness, speed, on.spacing, flow, on.cells_a_length):
        yield name, on.crop(values)


def _arcsinh(values: np.ndarray) -> np.ndarray:
    """As NumPy's, which is several times slower without AVX-512."""
    return np.copysign(np.log(np.abs(values) + magnitude(values, 1)), values)


def _dot(first: Vector, second: Vector) -> np.ndarray:
    product = first[0] * second[0]
    product += first[1] * second[1]
    return product


def _across(flow: Vector) -> Vector:
    return -flow[1], flow[0]
