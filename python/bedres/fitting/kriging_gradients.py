"""Kriging across gaps, with the gradients that fitting needs.

A kernel solves the systems and gives the slopes. PyTorch is then handed the result plus those
slopes times changes that are zero, which have the right gradients and cost next to nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bedres.kernels.kriging import Sensitivity, kriging_sensitivity

_SLOPED = ("short", "long", "short_range", "long_range", "stretch")


class Gaps(NamedTuple):
    """For each hidden pick, the `picks` around it and then itself, and the `fade` of those."""

    picks: Tensor
    fade: Tensor


def krige_gaps(
    terms: dict[str, Tensor],
    points: np.ndarray,
    flow: np.ndarray,
    gaps: Gaps,
    noise: Tensor,
    left: Tensor,
) -> tuple[Tensor, Tensor]:
    """Krige the last of each gap's values from the others. Return the error and its variance.

        error = z_0 - c' C^-1 z,      variance = sill + nugget + noise_0 - c' C^-1 c

    C is the covariance among the neighbours, and c theirs with the hidden pick. `terms` are a trend
    model's `covariance_terms`. `noise` and the values `left` are (fold, gap, pick), as `gaps.picks`
    is.
    """
    nugget, sill = terms["nugget"][..., None], (terms["short"] + terms["long"])[..., None]
    own = nugget + noise
    diagonal = own[..., :-1] + (nugget + sill) * gaps.fade
    logs = torch.cat([terms[name] for name in _SLOPED], dim=1).log()
    given = (logs.exp(), gaps.picks, diagonal, left[..., :-1])
    fold_models = zip(*(tensor.detach().numpy() for tensor in given), strict=True)
    solved = [solve_gaps(points, flow, *fold_model) for fold_model in fold_models]
    weights, divided, variance, variance_slopes, estimate_slopes = (
        torch.from_numpy(np.stack(part)).float() for part in zip(*solved, strict=True)
    )
    change, added = (logs - logs.detach())[:, None], diagonal - diagonal.detach()
    estimate = (weights * (left[..., :-1] - divided * added)).sum(-1)
    estimate = estimate + (estimate_slopes * change).sum(-1)
    variance = variance + (variance_slopes * change).sum(-1) + (weights.square() * added).sum(-1)
    return left[..., -1] - estimate, (variance + own[..., -1]).clamp(min=1e-4)


def solve_gaps(
    points: np.ndarray,
    flow: np.ndarray,
    parameters: np.ndarray,
    picks: np.ndarray,
    noise: np.ndarray,
    values: np.ndarray,
) -> Sensitivity:
    """`parameters` are the two sills, the two ranges and the stretch."""
    short, long, short_range, long_range, stretch = parameters.tolist()
    hidden = picks[:, -1]
    angle = np.arctan2(flow[hidden, 1], flow[hidden, 0])
    south, east = np.cos(angle), np.sin(angle)
    frames = np.column_stack([south / stretch, east / stretch, -east * stretch, south * stretch])
    return kriging_sensitivity(
        points,
        points[hidden],
        picks[:, :-1],
        values,
        noise=noise,
        frames=frames.reshape(-1, 2, 2),
        sill=(short, long),
        length=(short_range, long_range),
    )
