"""What the experts and the deep branch say of some cells, before any pick is honoured."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bedres.grid import Window
from bedres.kernels.arguments import as_rows
from bedres.learning.calibration import familiarity
from bedres.learning.gaps.experts import PIECE, Expert
from bedres.learning.inference import plan_tiles, run_tiles
from bedres.learning.networks.ensemble import Ensemble
from bedres.learning.standardising import Standardiser
from bedres.region import Region
from bedres.settings import Settings


class Parts(NamedTuple):
    """An expert's trend at some cells, on the root scale. `learned` and `deep` are already faded
    by the `familiarity` of the inputs.
    """

    start: np.ndarray
    learned: np.ndarray
    deep: np.ndarray
    scale: np.ndarray
    familiarity: np.ndarray


def parts_of(
    expert: Expert,
    features: Standardiser,
    table: np.ndarray,
    deep: np.ndarray,
    *,
    wary: bool,
    member: int | None = None,
) -> Parts:
    """Return one member's parts, or the mean of all, for a (cell, channel) table.

    `deep` is the deep branch's (member, cell) correction in metres.
    """
    if member is not None:
        expert, deep = expert.only(member), deep[member : member + 1]
    found = []
    for piece in np.array_split(table, 1 + len(table) // PIECE):
        channels = as_rows("table", piece.T)
        trend = expert.evaluate(channels.T).mean(axis=1)
        novelty = features.novelty(channels[: expert.inputs]) if wary else np.zeros_like(trend[0])
        found.append([*trend, familiarity(novelty)])
    start, learned, scale, kept = np.hstack(found)
    correction = deep.mean(axis=0) / expert.scale.metres_per_unit(start + learned)
    return Parts(start, kept * learned, kept * correction, scale, kept)


class Reading(NamedTuple):
    """Some cells' (cell, channel) features, and the deep branch's (member, cell) output."""

    table: np.ndarray
    deep: np.ndarray


def read_cells(
    network: Ensemble,
    features: Standardiser,
    region: Region,
    window: Window,
    wanted: np.ndarray,
    settings: Settings,
    *,
    with_deep: bool,
    tta: bool = False,
) -> Reading:
    """Read the `wanted` cells of a window. Unless `with_deep`, the deep branch gives zeros."""
    members = len(network.deep)
    deep = np.zeros((members, np.count_nonzero(wanted)), np.float32)
    if not with_deep:
        return Reading(_table(features.read(region, window), window, window, wanted), deep)
    tiles, span = plan_tiles(network, region.grid, window, settings, wanted)
    stack = features.read(region, span)
    outputs = run_tiles(
        network, features, stack[: features.shared], span, tiles, window, settings, tta=tta
    )
    return Reading(_table(stack, span, window, wanted), outputs[:members, wanted])


def _table(stack: np.ndarray, span: Window, window: Window, wanted: np.ndarray) -> np.ndarray:
    """Return the `wanted` cells of a window from a stack over `span`, which is used up.

    They are packed into its own memory, which spares as much again.
    """
    both = window.clip(span)
    layers, chosen = stack[:, *both.within(span)], wanted[both.within(window)]
    table = stack.reshape(len(stack), -1)[:, : np.count_nonzero(wanted)]
    for packed, layer in zip(table, layers, strict=True):
        packed[:] = layer[chosen]
    return table.T


def experts_of(network: Ensemble) -> Mapping[str, Expert]:
    return {name: one for name, one in network.experts.items() if isinstance(one, Expert)}


def first_guess(expert: Expert, stack: np.ndarray) -> np.ndarray:
    """Return each member's trend in metres, as (member, row, col), for a stack of features."""
    start, learned, _ = expert.evaluate(stack.reshape(len(stack), -1).T)
    return expert.scale.thickness(start + learned).reshape(-1, *stack.shape[1:])
