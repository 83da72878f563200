"""The paper's features: the fields as they are, and Fourier coordinates."""

from __future__ import annotations

import numpy as np

from bedres.grids.physics import MASS_FIELDS, gradient
from bedres.learning.features import (
    Channels,
    FeatureStack,
    Fields,
    Inputs,
)
from bedres.region.region import Region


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


def _fields(region: Region) -> list[str]:
    return ["surface", "prior", *(name for name in MASS_FIELDS if name in region.fields)]


def _channels(inputs: Inputs) -> Channels:
    grid, (west, south, east, north) = inputs.grid, inputs.definition.extent
    x, y = (grid.x - west) / (east - west), (grid.y - south) / (north - south)
    for name, values in paper(inputs.fields, grid.spacing, x, y, inputs.definition.fourier_bands):
        yield name, values[inputs.window.slices]


PAPER = FeatureStack(_fields, _channels, halo=lambda _: 1, arcsinh=False)
