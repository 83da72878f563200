"""The eight rotations and reflections of a tile, with its vectors."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

TRANSFORMS = range(8)


def transform(stack: Tensor, which: int, vectors: Sequence[int] = ()) -> Tensor:
    """Mirror east and west if `which` >= 4, then turn anticlockwise by `which` quarter turns.

    `stack` is (..., channel, row, col). `vectors` lists the channel of each vector's x component,
    which its y component follows.

    >>> transform(torch.tensor([[[1.0]], [[0.0]]]), 1, vectors=[0]).flatten().tolist()  # east
    [-0.0, 1.0]
    """
    if which == 0:
        return stack
    result = torch.rot90(stack.flip(-1) if which >= 4 else stack, which % 4, (-2, -1))
    for channel in vectors:
        x, y = result[..., channel, :, :].clone(), result[..., channel + 1, :, :].clone()
        if which >= 4:
            x = -x
        for _ in range(which % 4):
            x, y = -y, x
        result[..., channel, :, :], result[..., channel + 1, :, :] = x, y
    return result


def restore(stack: Tensor, which: int) -> Tensor:
    """Undo `transform` on scalar fields."""
    turned = torch.rot90(stack, -(which % 4), (-2, -1)) if which % 4 else stack
    return turned.flip(-1) if which >= 4 else turned
