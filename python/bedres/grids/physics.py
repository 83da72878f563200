"""Smoothing, derivatives and the continuity equation on NumPy grids with holes.

Lengths are metres and rates are metres of ice a year. Rows run southward, so d/dy is minus the
derivative along rows.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bedres.kernels.filters import smooth

MASS_FIELDS = ("vx", "vy", "smb", "dhdt")

# The smoothing under which a mass residual is reported: the loss's last kernel, 15 cells wide.
MASS_SIGMA = 5.0  # cells
MASS_RADIUS = 7  # cells


def gradient(field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Central differences (d/dx, d/dy) per cell; NaN beside a hole or the edge.

    >>> [float(d[1, 1]) for d in gradient(np.array([[0.0, 4, 0], [1, 0, 3], [0, 0, 0]]))]
    [1.0, 2.0]
    """
    east, north = np.empty_like(field), np.empty_like(field)
    np.subtract(field[:, 2:], field[:, :-2], out=east[:, 1:-1])
    np.subtract(field[:-2], field[2:], out=north[1:-1])
    east[:, [0, -1]] = north[[0, -1]] = np.nan
    east *= 0.5
    north *= 0.5
    return east, north


def divergence(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """dx/dx + dy/dy of a vector field, per cell."""
    return gradient(x)[0] + gradient(y)[1]


def imbalance(
    thickness: np.ndarray, fields: Mapping[str, np.ndarray], spacing: float, factor: float = 1.0
) -> np.ndarray:
    """dh/dt + div(h v) - SMB, where the stencil sees only grounded ice with every field.

    `factor` turns surface velocity into depth-mean velocity.
    """
    ice = np.where(fields["mask"] > 0, thickness, np.float32(np.nan))
    flux = divergence(ice * fields["vx"], ice * fields["vy"]) * np.float32(factor / spacing)
    return np.where(np.isfinite(ice), fields["dhdt"] + flux - fields["smb"], np.float32(np.nan))


def mass_residual(
    thickness: np.ndarray,
    fields: Mapping[str, np.ndarray],
    spacing: float,
    factor: float = 1.0,
    smoothing: tuple[float, int] = (MASS_SIGMA, MASS_RADIUS),
) -> np.ndarray:
    """The imbalance under a Gaussian of (sigma, radius) cells. It needs radius + 1 of halo."""
    raw = imbalance(thickness, fields, spacing, factor)
    return np.where(np.isfinite(raw), smooth(raw, *smoothing), np.float32(np.nan))


def soft_minimum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return (a^-4 + b^-4)^(-1/4), for a and b that are not negative."""
    return first / (1 + np.square(np.square(first / np.maximum(second, 1e-3)))) ** 0.25


def smoothstep(values: np.ndarray, start: float, end: float) -> np.ndarray:
    """Go from 0 at `start` to 1 at `end`, with no kink at either.

    >>> smoothstep(np.array([0.0, 2.0, 9.0]), 1, 3).tolist()
    [0.0, 0.5, 1.0]
    """
    share = np.clip((values - start) / (end - start), 0, 1)
    return share * share * (3 - 2 * share)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
