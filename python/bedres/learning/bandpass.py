"""The relief of bed, surface and speed, band by band: the features of the baseline `hybrid`, and of
stored models of release 0.1.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from bedres.grids.physics import gradient
from bedres.kernels.filters import smooth
from bedres.learning.features import (
    Channels,
    FeatureStack,
    Fields,
    Inputs,
    along_flow,
    continuity,
    flow_fields,
    magnitude,
)
from bedres.region.region import Region

_SIGMAS = (1, 2, 4, 8, 16)  # cells: the sigmas of the Gaussian blurs


def bandpass(fields: Fields, spacing: float) -> Channels:
    """Bands of the relief of the bed, the surface and the speed, and how they lie to the flow."""
    surface, prior = fields["surface"], fields["prior"]
    thickness = surface - prior
    beds, surfaces = _pyramid(prior), _pyramid(surface)
    flow = flow_direction(fields)
    yield "thickness", thickness
    yield from ((f"thickness.{2**i // 2}", surfaces[i] - beds[i]) for i in (2, 4))
    yield from _bands("bed", beds, flow)
    yield from _bands("surface", surfaces, flow)
    yield from _shape("bed", beds, flow)
    yield from _shape("surface", surfaces, flow)
    yield from ((f"bed.slope.{2**i // 2}", magnitude(*gradient(beds[i])) / spacing) for i in (1, 3))

    # Shallow ice ties thickness to slope through the driving stress, rho g h slope.
    slopes = {i: magnitude(*gradient(surfaces[i])) / spacing for i in (1, 2, 3, 4)}
    log_thickness = np.log(np.maximum(thickness, 0) + 10)
    for i in (1, 3):
        log_slope = np.log(slopes[i] + 0.003)
        yield f"surface.log_slope.{2**i // 2}", log_slope
        yield f"log_stress.{2**i // 2}", log_slope + log_thickness
        yield f"surface.slope.{2**i}", slopes[i + 1]

    # A grid that is offset from the radar errs in proportion to its gradient. The offset has one
    # direction on the map, so these are scalars: they do not turn with the tile.
    for name, field in (("bed", prior), ("surface", surface - surfaces[3])):
        yield from zip((f"{name}.east", f"{name}.north"), gradient(field), strict=True)

    if "prior_error" in fields:
        error = np.log(np.maximum(fields["prior_error"], 0) + 5)
        yield from (("log_error", error), ("log_error.band", error - smooth(error, 4)))
    if "vx" in fields:
        speed = magnitude(fields["vx"], fields["vy"])
        speeds = _pyramid(np.log1p(speed))
        yield "log_speed", speeds[0]
        yield from _bands("log_speed", speeds, flow)
        yield from continuity(fields, thickness, speed, spacing, flow)


def flow_direction(fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors along the velocity or, where there is none, down the smoothed surface."""
    east, north = (-part for part in gradient(smooth(fields["surface"], 4)))
    if "vx" in fields:
        vx, vy = smooth(fields["vx"], 1), smooth(fields["vy"], 1)
        moving = magnitude(vx, vy) > 0
        east, north = np.where(moving, vx, east), np.where(moving, vy, north)
    length = magnitude(east, north) + 1e-3
    return east / length, north / length


def _pyramid(field: np.ndarray) -> list[np.ndarray]:
    return [field, *(smooth(field, sigma) for sigma in _SIGMAS)]


def _bands(name: str, levels: list[np.ndarray], flow: tuple[np.ndarray, np.ndarray]) -> Channels:
    for sigma, (finer, coarser) in zip(_SIGMAS, pairwise(levels), strict=True):
        band = finer - coarser
        yield f"{name}.band.{sigma}", band
        yield f"{name}.along.{sigma}", along_flow(band, flow)


def _shape(name: str, levels: list[np.ndarray], flow: tuple[np.ndarray, np.ndarray]) -> Channels:
    """Roughness, and curvature along the flow less that across it."""
    for i in (0, 2):
        power = smooth((levels[i] - levels[i + 1]) ** 2, 4)
        yield f"{name}.roughness.{_SIGMAS[i]}", np.log(np.sqrt(power) + 0.1)
    cos, sin = flow[0] ** 2 - flow[1] ** 2, 2 * flow[0] * flow[1]
    for sigma, level in zip(_SIGMAS[:4], levels[1:5], strict=True):
        east, north = gradient(level)
        (xx, xy), yy = gradient(east), gradient(north)[1]
        yield f"{name}.curvature.{sigma}", (xx - yy) * cos + 2 * xy * sin


def _fields(region: Region) -> list[str]:
    stated = ["prior_error"] if "prior_error" in region.fields else []
    return ["surface", "prior", *flow_fields(region), *stated]


def _channels(inputs: Inputs) -> Channels:
    for name, values in bandpass(inputs.fields, inputs.grid.spacing):
        yield name, values[inputs.window.slices]


BANDPASS = FeatureStack(_fields, _channels, halo=lambda _: 50, arcsinh=True)
