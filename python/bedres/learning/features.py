"""The `paper` and `bandpass` feature stacks, in physical units.

Each yields named channels over the cells of `fields`. A pair named `*.x`, `*.y` is a vector,
which turns with the tile; every other channel is a scalar.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from bedres.kernels.filters import smooth
from bedres.physics import divergence, gradient

Fields = Mapping[str, np.ndarray]
Channels = Iterator[tuple[str, np.ndarray]]

# Cells beyond which no field changes a channel.
HALO = {"paper": 1, "bandpass": 50}

_SCALES = (1, 2, 4, 8, 16)


def paper(fields: Fields, spacing: float, x: np.ndarray, y: np.ndarray, bands: int) -> Channels:
    """The fields, the surface gradient, the prior thickness and Fourier coordinates.

    `x` and `y` run from 0 to 1 over the training grid.
    """
    surface = fields["surface"]
    yield "surface", surface
    if "vx" in fields:
        yield from (("velocity.x", fields["vx"]), ("velocity.y", fields["vy"]))
    yield from ((name, fields[name]) for name in ("smb", "dhdt") if name in fields)
    east, north = gradient(surface)
    yield from (("slope.x", east / spacing), ("slope.y", north / spacing))
    yield "thickness", surface - fields["prior"]
    for band in range(bands):
        for axis, position in (("east", x[None, :]), ("north", y[:, None])):
            for wave in (np.sin, np.cos):
                values = wave(2 * np.pi * 2**band * position).astype(np.float32)
                yield f"{wave.__name__}.{axis}.{band}", np.broadcast_to(values, surface.shape)


def bandpass(fields: Fields, spacing: float) -> Channels:
    """Relief of the bed, the surface and the speed by scale, and how it lies to the flow."""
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

    # Shallow ice ties thickness to slope through the driving stress.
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


def magnitude(x: np.ndarray, y: np.ndarray | float) -> np.ndarray:
    """As np.hypot, which is several times slower."""
    return np.sqrt(x * x + y * y)


def _along(field: np.ndarray, flow: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    east, north = gradient(field)
    east *= flow[0]
    north *= flow[1]
    east += north
    return east


def _pyramid(field: np.ndarray) -> list[np.ndarray]:
    return [field, *(smooth(field, sigma) for sigma in _SCALES)]


def _bands(name: str, levels: list[np.ndarray], flow: tuple[np.ndarray, np.ndarray]) -> Channels:
    for sigma, (finer, coarser) in zip(_SCALES, pairwise(levels), strict=True):
        band = finer - coarser
        yield f"{name}.band.{sigma}", band
        yield f"{name}.along.{sigma}", _along(band, flow)


def _shape(name: str, levels: list[np.ndarray], flow: tuple[np.ndarray, np.ndarray]) -> Channels:
    """Roughness, and curvature along the flow less that across it."""
    for i in (0, 2):
        power = smooth((levels[i] - levels[i + 1]) ** 2, 4)
        yield f"{name}.roughness.{_SCALES[i]}", np.log(np.sqrt(power) + 0.1)
    cos, sin = flow[0] ** 2 - flow[1] ** 2, 2 * flow[0] * flow[1]
    for sigma, level in zip(_SCALES[:4], levels[1:5], strict=True):
        east, north = gradient(level)
        (xx, xy), yy = gradient(east), gradient(north)[1]
        yield f"{name}.curvature.{sigma}", (xx - yy) * cos + 2 * xy * sin


def continuity(
    fields: Fields,
    thickness: np.ndarray,
    speed: np.ndarray,
    spacing: float,
    flow: tuple[np.ndarray, np.ndarray],
) -> Channels:
    """The change of thickness per cell along the flow by which the prior breaks continuity."""
    excess = divergence(thickness * fields["vx"], thickness * fields["vy"])
    for name, sign in (("dhdt", 1), ("smb", -1)):
        if name in fields:
            excess += sign * spacing * np.nan_to_num(fields[name])
    excess /= smooth(speed, 2) + 10
    for sigma in (1, 3):
        smoothed = smooth(excess, sigma)
        yield f"imbalance.{sigma}", smoothed
        yield f"imbalance.along.{sigma}", _along(smoothed, flow)
