"""A synthetic outlet glacier that conserves mass, with a flawed prior and noisy flight lines.

The ice flux is the curl of a stream function plus a term that carries off the net accumulation, so
its divergence equals SMB - dh/dt whatever the bed. The velocity is that flux over the thickness.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyproj

from bedres.files import netcdf
from bedres.grids.grid import Grid, sample
from bedres.grids.physics import gradient
from bedres.kernels.filters import smooth

UNITS = {"vx": "m/yr", "vy": "m/yr", "smb": "m ice/yr", "dhdt": "m/yr", "mask": "1"}
_PICK_NOISE = 15.0  # m, one sigma


@dataclass(frozen=True)
class Glacier:
    """`fields` are what a user would have, `bed` the truth, and `picks` rows of x, y, thickness."""

    grid: Grid
    fields: dict[str, np.ndarray]
    bed: np.ndarray
    picks: np.ndarray

    def write(self, folder: Path) -> Path:
        """Write grids.nc, picks.csv and a manifest, and return the manifest's path."""
        with netcdf.create(folder / "grids.nc", self.grid, "A synthetic glacier") as file:
            for name, values in (self.fields | {"true_bed": self.bed}).items():
                netcdf.add_field(file, name, {"units": UNITS.get(name, "m")})[:] = values
        np.savetxt(
            folder / "picks.csv", self.picks, "%.2f", ",", header="x,y,thickness", comments=""
        )
        return write_manifest(folder, self.fields)


def write_manifest(folder: Path, fields: Iterable[str]) -> Path:
    sections = []
    for name in fields:
        codes = "ice = [1]\n" if name == "mask" else ""
        sections.append(f'[{name}]\npath = "grids.nc"\nvariable = "{name}"\n{codes}')
    columns = "".join(f'{name} = "{name}"\n' for name in ("x", "y", "thickness"))
    sections.append(f'[[picks]]\npath = "picks.csv"\ncrs = "EPSG:3413"\n{columns}')
    manifest = folder / "manifest.toml"
    manifest.write_text("\n".join(sections))
    return manifest


def glacier(seed: int = 0, rows: int = 144, cols: int = 192, spacing: float = 150.0) -> Glacier:
    """Ice flows east along a winding trough, and ends on land."""
    random = np.random.default_rng(seed)
    grid = Grid(pyproj.CRS("EPSG:3413").to_wkt(), spacing, 0.0, -2_100_000.0, rows, cols)
    north, east = np.meshgrid(np.linspace(1, 0, rows), np.linspace(0, 1, cols), indexing="ij")

    def noise(sigma: float) -> np.ndarray:
        field = smooth(random.standard_normal(grid.shape), sigma)
        return (field - field.mean()) / field.std()

    axis = 0.5 + 0.12 * np.sin(2 * np.pi * (east + random.random()))
    trough = np.exp(-(((north - axis) / 0.09) ** 2))
    relief = 70 * noise(6) + 35 * noise(2.5) - 350 * trough * (0.5 + east)
    bed = 250 + relief
    # The surface feels the bed: it steepens over a bump, and sags over a hollow.
    felt = 0.04 * smooth(relief, 3) - 0.5 * np.nan_to_num(gradient(smooth(relief, 3))[0])
    surface = 1500 - 600 * east**1.5 + felt + 1.0 * noise(2)
    thickness = np.maximum(surface - bed, 50)
    bed = surface - thickness

    smb, dhdt = 0.6 - 1.0 * east, -0.1 - 0.4 * east
    length = (cols - 1) * spacing
    carried = (0.7 * east - 0.3 * east**2) * length
    share = np.cumsum((smooth(thickness, 5) ** 2 * (1 + 2 * trough))[::-1], axis=0)[::-1]
    stream = 3e5 * rows * spacing * (share - share[-1]) / (share[0] - share[-1])
    southward, eastward = np.gradient(stream, spacing)
    vx, vy = (carried - southward) / thickness, -eastward / thickness

    ice = east < 0.96 - 0.1 * np.abs(north - axis)
    # The prior is too smooth, too shallow in the trough, and off by a slowly varying amount.
    prior = np.minimum(smooth(bed, 5) + 50 * trough + 30 * noise(12), surface - 20)
    fields = {
        "surface": np.where(ice, surface, bed),
        "prior": np.where(ice, prior, bed),
        **{name: np.where(ice, values, np.nan) for name, values in (("vx", vx), ("vy", vy))},
        "smb": smb,
        "dhdt": dhdt,
        "mask": ice,
    }
    row, col = _flight_lines(random, rows, cols)
    measured = sample(thickness, row, col) + random.normal(0, _PICK_NOISE, len(row))
    picks = np.column_stack([*grid.coordinates(row, col), measured])[sample(ice, row, col) > 0.999]
    return Glacier(grid, {name: f.astype(np.float32) for name, f in fields.items()}, bed, picks)


def _flight_lines(random: np.random.Generator, rows: int, cols: int) -> np.ndarray:
    """Return (row, col) along slanted lines: some 30 cells apart across the flow, 60 along it."""
    lines = []
    for length, width, gap, order in ((rows, cols, 30, 1), (cols, rows, 60, -1)):
        along = np.arange(0, length - 1, 0.5)
        for start in np.arange(gap / 3, width, gap):
            across = start + random.uniform(-5, 5) + random.uniform(-0.15, 0.15) * along
            lines.append(np.stack([along, across][::order])[:, (across > 0) & (across < width - 1)])
    return np.hstack(lines)
