"""The `gaps` feature stack: what the surface and the flow say of the bed, then what the prior says.

Names that start with "prior." need a prior. Those that start with "raw." come last and stay in
their own units. Every channel is the same in a turned or mirrored world, but for the prior's east
and north gradients and the direction of flow, which the CNN does not read.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from bedres.constants import GROUNDED, LAND
from bedres.geometry import distance_to
from bedres.kernels.filters import (
    bend_along,
    blur,
    edge_gradient,
    flow_line_sums,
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
from bedres.region.reader import Region

RAW = ("raw.margin", "raw.log_slope", "raw.steepness", "raw.prior", "raw.south", "raw.east")

_FOR_PRIOR = ("prior", "smb", "dhdt")

Vector = tuple[np.ndarray, np.ndarray]
Follow = Callable[[Vector, list[np.ndarray], np.ndarray], np.ndarray]

_SCALES = (1, 2, 4, 8, 16)  # cells: the sigmas of the Gaussian blurs
_LINE_STEPS = 16  # along a flow line, each way
_LINE_STEP = 3.0  # cells
_LINE_DECAYS = (4, 12, 24)  # cells, over which the weights along a line fall by e
# Where ice is slower than this, in m/yr, its direction comes mostly from the slope.
_CREEP = 3.0  # m/yr
# The slope under which the shallow-ice relation no longer thickens the ice.
_FLATTEST = 0.03  # m/m
# Land holds the ice back if the surface is this steep at the edge, and the land is not as flat as
# water. Elsewhere an outline may be a divide or a cut through the ice.
_WALL_SLOPE = 0.1  # m/m
_WATER_SLOPE = 0.03  # m/m
_FARTHEST_MARGIN = 48  # cells


def _fields(region: Region) -> list[str]:
    names = ["surface", "prior", *flow_fields(region), "cover"]
    return [name for name in names if region.has_prior or name not in _FOR_PRIOR]


def _stack(inputs: Inputs) -> Channels:
    fields, wanted = inputs.fields, inputs.window
    # Flow lines cost most, so they alone start from no other cell. Off the ice they sum to zero.
    starts = fields["cover"][wanted.slices] == GROUNDED
    if inputs.needed is not None:
        starts &= inputs.needed
    follow = partial(flow_line_sums, corner=wanted[:2], starts=starts)
    for name, values in _channels(fields, inputs.grid.spacing, follow):
        yield name, values if name.startswith("line.") else values[wanted.slices]


STACK = FeatureStack(_fields, _stack, halo=lambda _: 88, arcsinh=True, for_prior=_FOR_PRIOR)


def _channels(fields: Fields, spacing: float, follow: Follow) -> Channels:
    ice = fields["cover"] == GROUNDED
    on_ice = {name: np.where(ice, values, np.float32(np.nan)) for name, values in fields.items()}
    east, north = (part / np.float32(spacing) for part in edge_gradient(on_ice["surface"]))
    slopes = {0: (east, north)} | {s: (smooth(east, s), smooth(north, s)) for s in _SCALES}
    flow = _direction(on_ice, slopes[8])
    downhill = {sigma: -_dot(slope, flow) for sigma, slope in slopes.items()}
    usual_slope = smooth(magnitude(*slopes[2]), 8) + 0.002
    margin = _margin_distance(fields, spacing)

    yield from _surface(fields["surface"], slopes, downhill, usual_slope, flow)
    yield from _outline(fields, margin)
    # Along each line, the mean of the first of these, and the upstream less the downstream sum of
    # the others: by continuity, the log of the thickness falls as they add up.
    carried = {"steepening": (downhill[1] - downhill[8]) / usual_slope}
    if "vx" in fields:
        yield from _speed(on_ice, slopes[4], flow, carried)
    yield from _flow_lines(carried, flow, ice, follow)
    if "prior" in fields:
        yield from ((f"prior.{name}", values) for name, values in _prior(fields, spacing, flow))

    thickness = fields["surface"] - fields["prior"] if "prior" in fields else np.zeros_like(east)
    log_slope = np.log(magnitude(np.nan_to_num(magnitude(*slopes[4])), _FLATTEST))
    raw = (
        margin * spacing,
        log_slope,
        magnitude(*slopes[1]),
        np.maximum(thickness, 0),
        -flow[1],
        flow[0],
    )
    yield from zip(RAW, raw, strict=True)


def _direction(fields: Fields, slope: Vector) -> Vector:
    """Return unit vectors along the velocity or, where the ice hardly moves, down the slope.

    u ~ v - 3 m/yr grad(s) / |grad(s)|
    """
    steepness = magnitude(*slope) + 1e-5
    east, north = (np.nan_to_num(-_CREEP * part / steepness) for part in slope)
    if "vx" in fields:
        east += np.nan_to_num(smooth(fields["vx"], 2))
        north += np.nan_to_num(smooth(fields["vy"], 2))
    length = magnitude(east, north) + 0.01
    return east / length, north / length


def _surface(
    surface: np.ndarray,
    slopes: dict[int, Vector],
    downhill: dict[int, np.ndarray],
    usual_slope: np.ndarray,
    flow: Vector,
) -> Channels:
    heights = {0: surface} | {sigma: smooth(surface, sigma) for sigma in _SCALES}
    across = _across(flow)
    yield "surface", heights[4]
    for finer, sigma in pairwise((0, *_SCALES)):
        band = downhill[finer] - downhill[sigma]
        yield f"surface.band.{sigma}", heights[finer] - heights[sigma]
        yield f"surface.across.{sigma}", bend_along(slopes[sigma], across)
        yield f"slope.log.{sigma}", np.log(magnitude(*slopes[sigma]) + 0.003)
        yield f"slope.band.{sigma}", band
        yield f"slope.relative.{sigma}", band / usual_slope
        yield f"slope.along.{sigma}", slope_along(band, flow)
    steepness = magnitude(*slopes[0])
    for finer, sigma in ((0, 2), (2, 8)):
        power = smooth(np.square(downhill[finer] - downhill[sigma]), max(sigma, 4))
        yield f"slope.mean.{sigma}", np.log(smooth(steepness, sigma) + 0.003)
        yield f"slope.roughness.{sigma}", np.log(np.sqrt(power) + 1e-4)


def _margin_distance(fields: Fields, spacing: float) -> np.ndarray:
    """Return the cells to the nearest margin on land, which is no calving front or divide."""
    surface = fields["surface"]
    steepness = magnitude(*edge_gradient(surface)) / spacing
    land = np.where(fields["cover"] == LAND, surface, np.float32(np.nan))
    flat = smooth(magnitude(*edge_gradient(land)) / spacing, 1.5) < _WATER_SLOPE
    wall = np.isfinite(land) & ~flat & (smooth(steepness, 1.5) > _WALL_SLOPE)
    return np.clip(distance_to(wall) - 0.5, 0, _FARTHEST_MARGIN)


def _outline(fields: Fields, margin: np.ndarray) -> Channels:
    known = np.isfinite(fields["surface"])
    land = np.where(known, fields["cover"] == LAND, np.nan).astype(np.float32)
    yield "margin.root", np.sqrt(np.minimum(margin, 32))
    yield "margin.near", np.exp(-margin / 2)
    yield from ((f"land.{sigma}", smooth(land, sigma)) for sigma in (2, 4, 8))


def _speed(fields: Fields, slope: Vector, flow: Vector, carried: dict[str, np.ndarray]) -> Channels:
    speed = magnitude(fields["vx"], fields["vy"])
    logs, across = {0: np.log1p(speed)}, _across(flow)
    rises = {0: slope_along(logs[0], flow)}
    for finer, sigma in pairwise((0, *_SCALES)):
        logs[sigma], rises[sigma] = smooth(logs[0], sigma), smooth(rises[0], sigma)
        band = rises[finer] - rises[sigma]
        yield f"speed.band.{sigma}", logs[finer] - logs[sigma]
        yield f"speed.rise.{sigma}", band
        yield f"speed.along.{sigma}", slope_along(band, flow)
        yield f"speed.across.{sigma}", bend_along(edge_gradient(logs[sigma]), across)
    yield from ((f"speed.log.{sigma}", logs[sigma]) for sigma in (1, 16))
    # Shallow ice under Glen's law with n = 3 has h ~ speed^(1/4) slope^(-3/4) (Hutter 1983).
    yield "speed.shallow_ice", np.exp(logs[2] / 4) * (magnitude(*slope) + 0.005) ** -0.75
    spreading = edge_gradient(fields["vx"])[0] + edge_gradient(fields["vy"])[1]
    spreading /= smooth(speed, 2) + 5
    yield from ((f"spreading.{sigma}", smooth(spreading, sigma)) for sigma in (1, 3, 8))
    carried |= {"spreading": smooth(spreading, 1.5), "speeding": smooth(rises[0], 1.5)}


def _flow_lines(
    carried: dict[str, np.ndarray], flow: Vector, ice: np.ndarray, follow: Follow
) -> Channels:
    steps = flow[1] * ice * -_LINE_STEP, flow[0] * ice * _LINE_STEP
    fields = [values * ice for values in carried.values()]
    distance = _LINE_STEP * np.arange(1, _LINE_STEPS + 1)
    weights = np.exp(-distance[:, None] / _LINE_DECAYS)
    downstream, upstream = follow(steps, fields, weights)
    for decay, below, above in zip(_LINE_DECAYS, downstream, upstream, strict=True):
        for index, name in enumerate(carried):
            combine = np.add if name == "steepening" else np.subtract
            yield f"line.{name}.{decay}", combine(above[index], below[index])


def _prior(fields: Fields, spacing: float, flow: Vector) -> Channels:
    bed, across = fields["prior"], _across(flow)
    thickness = fields["surface"] - bed
    beds = {0: bed} | {sigma: smooth(bed, sigma) for sigma in _SCALES}
    yield "thickness", np.sqrt(np.maximum(thickness, 0))
    yield "slope", magnitude(*edge_gradient(beds[1]))
    # A grid that is offset from the radar errs in proportion to its gradient.
    yield from zip(("east", "north"), edge_gradient(bed), strict=True)
    for finer, sigma in pairwise((0, *_SCALES)):
        band = beds[finer] - beds[sigma]
        yield f"band.{sigma}", band
        yield f"along.{sigma}", slope_along(band, flow)
        if sigma <= 4:
            yield f"across.{sigma}", bend_along(edge_gradient(beds[sigma]), across)
        if sigma in (1, 4):
            yield f"roughness.{sigma}", np.log(np.sqrt(smooth(band * band, 4)) + 0.1)
    if "vx" in fields:
        # The edge of a hole in these would print through, so they fade out across it.
        sources = {
            name: blur(fields[name], 4, 12) / (blur(np.isfinite(fields[name]), 4, 12) + 0.02)
            for name in ("smb", "dhdt")
            if name in fields
        }
        speed = magnitude(fields["vx"], fields["vy"])
        yield from continuity({**fields, **sources}, thickness, speed, spacing, flow)


def _dot(first: Vector, second: Vector) -> np.ndarray:
    product = first[0] * second[0]
    product += first[1] * second[1]
    return product


def _across(flow: Vector) -> Vector:
    return -flow[1], flow[0]
