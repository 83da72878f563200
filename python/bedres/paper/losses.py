"""The loss terms, each a weighted mean over cells.

Fields are (..., row, col) tensors with rows running southward, and finite everywhere: masks and
weights say where they count. No term branches on its data, so none makes a GPU wait.

h is the thickness and b the bed, in metres. m is 1 where picks were splatted, and c is the
confidence, which falls from 1 at a pick to 0 far from any. E is a mean over the counted cells.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bedres.learning.step import Mean


class Flow(NamedTuple):
    """Depth-mean velocity and dh/dt - SMB, and 1 where both are known on grounded ice."""

    vx: Tensor
    vy: Tensor
    source: Tensor
    valid: Tensor


def radar(error: Tensor, picked: Tensor, confidence: Tensor, delta: float) -> Mean:
    """sum(m w huber(error)) / sum(m w), with w = max(epsilon, c)."""
    return Mean.of(huber(error, delta), picked * confidence.clamp(min=1e-3))


def mass(residual: Tensor, counted: Tensor, confidence: Tensor, delta: float) -> Mean:
    """E[(1 - c) huber(R)], for the residual R of `mass_residual` at one scale."""
    return Mean.of((1 - confidence) * huber(residual, delta), counted)


def flow_tv(
    thickness: Tensor, ux: Tensor, uy: Tensor, counted: Tensor, across: float, along: float
) -> Mean:
    """E[across |grad h . u_perp| + along |grad h . u|], with u the unit flow and h per cell."""
    east, north = gradient(thickness)
    penalty = across * (north * ux - east * uy).abs() + along * (east * ux + north * uy).abs()
    return Mean.of(penalty, counted)


def laplacian(residual: Tensor, counted: Tensor) -> Mean:
    """E[|4 r - the four neighbours of r|]."""
    return Mean.of((4 * residual - sum(_neighbours(residual))).abs(), counted)


def nonnegative(thickness: Tensor, counted: Tensor) -> Mean:
    """E[max(0, -h)^2]."""
    return Mean.of(functional.relu(-thickness) ** 2, counted)


def prior(
    residual: Tensor,
    picked: Tensor,
    confidence: Tensor,
    flatness: Tensor | float,
    counted: Tensor,
    delta: float,
) -> Mean:
    """E[(1 - m) (1 - c)^2 f huber(b - b_prior)], with flatness f = exp(-|grad b_prior| / s90)."""
    weight = (1 - picked) * (1 - confidence) ** 2 * flatness
    return Mean.of(weight * huber(residual, delta), counted)


def mass_residual(
    thickness: Tensor, flow: Flow, spacing: float, pooling: int, kernel: tuple[int, float]
) -> tuple[Tensor, Tensor]:
    """R = G * (dh/dt + div(h v) - SMB) on cells `pooling` times as wide, and where it is valid.

    G is a Gaussian of the given (size, sigma), normalised over the valid cells: those whose
    stencil sees only valid ice. Away from them, this equals smoothing the fluxes.
    """
    valid = interior((pool(flow.valid, pooling) > 0.999).to(thickness.dtype))
    east, west, _, _ = _neighbours(pool(thickness * flow.vx, pooling))
    _, _, north, south = _neighbours(pool(thickness * flow.vy, pooling))
    outflow = (east - west) + (north - south)
    imbalance = pool(flow.source, pooling) + outflow / (2 * spacing * pooling)
    return smooth(imbalance, valid, kernel), valid


def direction(flow: Flow) -> tuple[Tensor, Tensor]:
    """The unit vector u = v / (|v| + epsilon), east and north."""
    speed = torch.hypot(flow.vx, flow.vy) + 1e-6
    return flow.vx / speed, flow.vy / speed


def gradient(field: Tensor) -> tuple[Tensor, Tensor]:
    """Central differences (d/dx, d/dy) per cell. They mean nothing on the outermost cells."""
    east, west, north, south = _neighbours(field)
    return (east - west) / 2, (north - south) / 2


def interior(valid: Tensor) -> Tensor:
    """1 where a cell and its four neighbours are valid."""
    east, west, north, south = _neighbours(valid)
    return valid * east * west * north * south


def pool(field: Tensor, factor: int) -> Tensor:
    if factor == 1:
        return field
    pooled = functional.avg_pool2d(field.reshape(-1, 1, *field.shape[-2:]), factor)
    return pooled.reshape(*field.shape[:-2], *pooled.shape[-2:])


def smooth(field: Tensor, valid: Tensor, kernel: tuple[int, float]) -> Tensor:
    """Gaussian mean over the valid cells, as products with two banded matrices."""
    down, across = (_band(cells, kernel, field.device, field.dtype) for cells in field.shape[-2:])
    return (down @ (field * valid) @ across) / (down @ valid @ across).clamp(min=1e-6)


@lru_cache(16)
def _band(
    cells: int, kernel: tuple[int, float], device: torch.device, dtype: torch.dtype
) -> Tensor:
    size, sigma = kernel
    index = torch.arange(cells, device=device, dtype=dtype)
    lag = (index[:, None] - index).abs()
    return torch.exp(-0.5 * (lag.clamp(max=size) / sigma) ** 2) * (lag <= size // 2)


def _neighbours(field: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    wide = functional.pad(field, (1, 1, 1, 1))
    return wide[..., 1:-1, 2:], wide[..., 1:-1, :-2], wide[..., :-2, 1:-1], wide[..., 2:, 1:-1]


def huber(error: Tensor, delta: float) -> Tensor:
    return functional.huber_loss(error, torch.zeros_like(error), reduction="none", delta=delta)
