"""The `gaps` feature stack: what the surface and the flow say of the bed, then what the prior says.

Names that start with "prior." need a prior. Those that start with "raw." come last and stay in
their own units. Every channel is the same in a turned or mirrored world, but for the prior's east
and north gradients and the direction of flow, which the deep branch does not read.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from bedres.constants import GROUNDED, LAND
from bedres.geometry import blur, distance_to, edge_gradient, flow_line_sums
from bedres.learning.features import Channels, Fields, continuity, magnitude
from bedres.physics import Smoother

# Cells beyond which no field changes a channel.
HALO = 88
RAW = ("raw.margin", "raw.log_slope", "raw.steepness", "raw.prior", "raw.south", "raw.east")

Vector = tuple[np.ndarray, np.ndarray]

_SCALES = (1, 2, 4, 8, 16)
# Flow lines are followed in so many steps of so many cells, with weights that decay over these.
_LINE_STEPS, _LINE_STEP, _LINE_DECAYS = 16, 3.0, (4, 12, 24)
# Where ice is slower than this, in m/yr, its direction comes mostly from the slope.
_CREEP = 3.0
# The slope under which the shallow-ice relation no longer thickens the ice.
_FLATTEST = 0.03
# Land holds the ice back if the surface is this steep at the edge, and the land is not as flat as
# water. Elsewhere an outline may be a divide or a cut through the ice.
_WALL_SLOPE, _WATER_SLOPE = 0.1, 0.03
_FARTHEST_MARGIN = 48


def gap_stack(fields: Fields, spacing: float) -> Channels:
    ice, smooth = fields["cover"] == GROUNDED, Smoother()
    on_ice = {name: np.where(ice, values, np.float32(np.nan)) for name, values in fields.items()}
    east, north = (part / np.float32(spacing) for part in edge_gradient(on_ice["surface"]))
    slopes = {0: (east, north)} | {s: (smooth(east, s), smooth(north, s)) for s in _SCALES}
    flow = _direction(on_ice, slopes[8], smooth)
    downhill = {sigma: -_dot(slope, flow) for sigma, slope in slopes.items()}
    usual_slope = smooth(magnitude(*slopes[2]), 8) + 0.002
    margin = _margin_distance(fields, spacing, smooth)

    yield from _surface(fields["surface"], slopes, downhill, usual_slope, flow, smooth)
    yield from _outline(fields, margin, smooth)
    # Along each line, the mean of the first of these, and the upstream less the downstream sum of
    # the others: by continuity, the log of the thickness falls as they add up.
    carried = {"steepening": (downhill[1] - downhill[8]) / usual_slope}
    if "vx" in fields:
        yield from _speed(on_ice, slopes[4], flow, carried, smooth)
    yield from _flow_lines(carried, flow, ice)
    if "prior" in fields:
        yield from (
            (f"prior.{name}", values) for name, values in _prior(fields, spacing, flow, smooth)
        )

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


def _direction(fields: Fields, slope: Vector, smooth: Smoother) -> Vector:
    """Unit vectors along the velocity or, where the ice hardly moves, down the slope."""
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
    smooth: Smoother,
) -> Channels:
    heights = {0: surface} | {sigma: smooth(surface, sigma) for sigma in _SCALES}
    yield "surface", heights[4]
    for finer, sigma in pairwise((0, *_SCALES)):
        band = downhill[finer] - downhill[sigma]
        yield f"surface.band.{sigma}", heights[finer] - heights[sigma]
        yield f"surface.across.{sigma}", _bend_across(slopes[sigma], flow)
        yield f"slope.log.{sigma}", np.log(magnitude(*slopes[sigma]) + 0.003)
        yield f"slope.band.{sigma}", band
        yield f"slope.relative.{sigma}", band / usual_slope
        yield f"slope.along.{sigma}", _along(band, flow)
    steepness = magnitude(*slopes[0])
    for finer, sigma in ((0, 2), (2, 8)):
        power = smooth(np.square(downhill[finer] - downhill[sigma]), max(sigma, 4))
        yield f"slope.mean.{sigma}", np.log(smooth(steepness, sigma) + 0.003)
        yield f"slope.roughness.{sigma}", np.log(np.sqrt(power) + 1e-4)


def _margin_distance(fields: Fields, spacing: float, smooth: Smoother) -> np.ndarray:
    """Return the cells to the nearest margin on land, which is no calving front or divide."""
    surface = fields["surface"]
    steepness = magnitude(*edge_gradient(surface)) / spacing
    land = np.where(fields["cover"] == LAND, surface, np.float32(np.nan))
    flat = smooth(magnitude(*edge_gradient(land)) / spacing, 1.5) < _WATER_SLOPE
    wall = np.isfinite(land) & ~flat & (smooth(steepness, 1.5) > _WALL_SLOPE)
    return np.clip(distance_to(wall) - 0.5, 0, _FARTHEST_MARGIN)


def _outline(fields: Fields, margin: np.ndarray, smooth: Smoother) -> Channels:
    known = np.isfinite(fields["surface"])
    land = np.where(known, fields["cover"] == LAND, np.nan).astype(np.float32)
    yield "margin.root", np.sqrt(np.minimum(margin, 32))
    yield "margin.near", np.exp(-margin / 2)
    yield from ((f"land.{sigma}", smooth(land, sigma)) for sigma in (2, 4, 8))


def _speed(
    fields: Fields, slope: Vector, flow: Vector, carried: dict[str, np.ndarray], smooth: Smoother
) -> Channels:
    speed = magnitude(fields["vx"], fields["vy"])
    logs = {0: np.log1p(speed)}
    rises = {0: _along(logs[0], flow)}
    for finer, sigma in pairwise((0, *_SCALES)):
        logs[sigma], rises[sigma] = smooth(logs[0], sigma), smooth(rises[0], sigma)
        band = rises[finer] - rises[sigma]
        yield f"speed.band.{sigma}", logs[finer] - logs[sigma]
        yield f"speed.rise.{sigma}", band
        yield f"speed.along.{sigma}", _along(band, flow)
        yield f"speed.across.{sigma}", _bend_across(edge_gradient(logs[sigma]), flow)
    yield from ((f"speed.log.{sigma}", logs[sigma]) for sigma in (1, 16))
    # The shallow-ice thickness, but for a constant.
    yield "speed.shallow_ice", np.exp(logs[2] / 4) * (magnitude(*slope) + 0.005) ** -0.75
    spreading = edge_gradient(fields["vx"])[0] + edge_gradient(fields["vy"])[1]
    spreading /= smooth(speed, 2) + 5
    yield from ((f"spreading.{sigma}", smooth(spreading, sigma)) for sigma in (1, 3, 8))
    carried |= {"spreading": smooth(spreading, 1.5), "speeding": smooth(rises[0], 1.5)}


def _flow_lines(carried: dict[str, np.ndarray], flow: Vector, ice: np.ndarray) -> Channels:
    steps = np.where(ice, np.stack([-flow[1], flow[0]]) * _LINE_STEP, 0)
    fields = np.where(ice, np.stack(list(carried.values())), 0)
    distance = _LINE_STEP * np.arange(1, _LINE_STEPS + 1)
    downstream, upstream = flow_line_sums(steps, fields, np.exp(-distance[:, None] / _LINE_DECAYS))
    for decay, below, above in zip(_LINE_DECAYS, downstream, upstream, strict=True):
        for index, name in enumerate(carried):
            sign = 1 if name == "steepening" else -1
            yield f"line.{name}.{decay}", above[index] + sign * below[index]


def _prior(fields: Fields, spacing: float, flow: Vector, smooth: Smoother) -> Channels:
    bed = fields["prior"]
    thickness = fields["surface"] - bed
    beds = {0: bed} | {sigma: smooth(bed, sigma) for sigma in _SCALES}
    yield "thickness", np.sqrt(np.maximum(thickness, 0))
    yield "slope", magnitude(*edge_gradient(beds[1]))
    # A grid that is offset from the radar errs in proportion to its gradient.
    yield from zip(("east", "north"), edge_gradient(bed), strict=True)
    for finer, sigma in pairwise((0, *_SCALES)):
        band = beds[finer] - beds[sigma]
        yield f"band.{sigma}", band
        yield f"along.{sigma}", _along(band, flow)
        if sigma <= 4:
            yield f"across.{sigma}", _bend_across(edge_gradient(beds[sigma]), flow)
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


def _along(field: np.ndarray, flow: Vector) -> np.ndarray:
    return _dot(edge_gradient(field), flow)


def _bend_across(slope: Vector, flow: Vector) -> np.ndarray:
    """Return the second derivative across the flow, of the field that has this gradient."""
    across = -flow[1], flow[0]
    return _dot((_along(slope[0], across), _along(slope[1], across)), across)
