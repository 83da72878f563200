"""Kriging in each target's own metric: its weights, its slopes, and whole maps of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bedres import _core
from bedres.kernels.arguments import (
    as_array,
    as_points,
    as_structures,
    as_whole,
    zeros,
)
from bedres.kernels.kdtree import KDTree


def krige(
    tree: KDTree,
    values: ArrayLike,
    targets: ArrayLike,
    *,
    sill: ArrayLike,
    length: ArrayLike,
    nugget: ArrayLike,
    k: int = 32,
    ordinary: bool = False,
    taper: bool = False,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Krige each target from its `k` nearest points; return the estimate and its variance.

    The field has covariance sill * exp(-d / length), or the sum of two such structures if `sill`
    and `length` are pairs; a sill may be zero. Its mean is zero unless `ordinary`. `nugget` is
    the variance of the measurements' noise, one for all or one for each point. At least 1e-10 of
    the total sill is used, so points may coincide. The variance returned is that of the noise-free
    field. Without points the result is (0, total sill). No target's result depends on the others.

    With `taper`, a neighbour's noise grows to infinity as its distance nears that of the nearest
    point left out. The result is then continuous, except where the k + 1 nearest points are all
    equally far. It can still be steep midway between lines of closely spaced points: thin them.
    """
    if not isinstance(tree, KDTree):
        raise ValueError(f"tree must be a KDTree, not {type(tree).__name__}")
    places = as_points("targets", targets)
    noise = as_array("nugget", nugget, np.float64)
    if noise.shape not in ((), (len(tree),)):
        raise ValueError(f"nugget must be one number or {len(tree)}, not shape {noise.shape}")
    sills, lengths = np.broadcast_arrays(
        as_structures("sill", sill), as_structures("length", length)
    )
    estimate, variance = zeros((len(places),), np.float64), zeros((len(places),), np.float64)
    _core.krige(
        tree._tree,
        as_array("values", values, np.float64, ndim=1),
        noise.reshape(-1),
        places,
        sills.tolist(),
        lengths.tolist(),
        as_whole("k", k, least=1),
        bool(ordinary),
        bool(taper),
        estimate,
        variance,
    )
    return estimate, variance


def kriging_weights(
    points: ArrayLike,
    targets: ArrayLike,
    neighbours: ArrayLike,
    *,
    noise: ArrayLike,
    frames: ArrayLike,
    sill: ArrayLike,
    length: ArrayLike,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the (m, k) simple-kriging weights of chosen neighbours, and each target's variance.

    `neighbours` indexes `points`, with -1 for none, and `noise` is the variance of each one's
    noise. Each target's (2, 2) frame multiplies offsets before distances are taken. The covariance
    is that of `krige`.
    """
    chosen = as_array("neighbours", neighbours, np.int64, ndim=2)
    sills, lengths = np.broadcast_arrays(
        as_structures("sill", sill), as_structures("length", length)
    )
    weights, variance = zeros(chosen.shape, np.float64), zeros((len(chosen),), np.float64)
    _core.kriging_weights(
        as_points("points", points),
        as_points("targets", targets),
        as_array("frames", frames, np.float64, ndim=3),
        chosen,
        as_array("noise", noise, np.float64, ndim=2),
        sills.tolist(),
        lengths.tolist(),
        weights,
        variance,
    )
    return weights, variance


class Sensitivity(NamedTuple):
    """Kriging `weights`, the neighbours' values `divided` by their covariance matrix, and the
    `variance`. The (m, 5) slopes of the variance and of the estimate are in the logs of both sills,
    of both lengths, and of a stretch of the frame's first axis at the expense of its second.
    """

    weights: NDArray[np.float64]
    divided: NDArray[np.float64]
    variance: NDArray[np.float64]
    variance_slopes: NDArray[np.float64]
    estimate_slopes: NDArray[np.float64]


def kriging_sensitivity(
    points: ArrayLike,
    targets: ArrayLike,
    neighbours: ArrayLike,
    values: ArrayLike,
    *,
    noise: ArrayLike,
    frames: ArrayLike,
    sill: Sequence[float],
    length: Sequence[float],
) -> Sensitivity:
    """As `kriging_weights`, with two structures and (m, k) `values` at the neighbours."""
    chosen = as_array("neighbours", neighbours, np.int64, ndim=2)
    count, k = chosen.shape
    found = zeros((count, 2 * k + 11), np.float64)
    _core.kriging_sensitivity(
        as_points("points", points),
        as_points("targets", targets),
        as_array("frames", frames, np.float64, ndim=3),
        chosen,
        as_array("noise", noise, np.float64, ndim=2),
        as_array("values", values, np.float64, ndim=2),
        list(sill),
        list(length),
        found,
    )
    weights, divided, variance, *slopes = np.split(found, np.cumsum([k, k, 1, 5]), axis=1)
    return Sensitivity(weights, divided, variance[:, 0], *slopes)


class Level(NamedTuple):
    """Some of the points: their tree, and their `indices` among all."""

    tree: KDTree
    indices: NDArray[np.int64]


@dataclass(frozen=True)
class KrigingSystem:
    """(series, point) `values` to krige, under the covariance of `krige`.

    Lengths are `stretch` times as long along the flow, and as many times shorter across it. A
    neighbour's noise is the `nugget`, its own `noise`, and its fade times `fade_scale`. The mean
    is unknown, with this variance about zero.
    """

    values: NDArray[np.float32]
    noise: NDArray[np.float32]
    sills: Sequence[float]
    lengths: Sequence[float]
    stretch: float
    nugget: float
    fade_scale: float
    mean_variance: float


def with_stretch(flow: np.ndarray) -> np.ndarray:
    """Return rows of a (south, east) direction of flow and a factor on the stretch, or else 1."""
    if flow.shape[1] not in (2, 3):
        raise ValueError(f"flow must have 2 or 3 columns, not shape {flow.shape}")
    return flow if flow.shape[1] == 3 else np.pad(flow, ((0, 0), (0, 1)), constant_values=1)


def krige_levels(
    points: ArrayLike,
    levels: Sequence[Level],
    counts: Sequence[int],
    fields: Sequence[KrigingSystem],
    targets: ArrayLike,
    flow: ArrayLike,
) -> NDArray[np.float32]:
    """Krige fields in single precision, from the nearest `counts` points of the `levels`.

    The (layer, target) result holds the distance to the nearest point and then, field by field,
    each series and the variance of the noise-free field. Neighbours fade as with the `taper` of
    `krige`. No target's result depends on the others. `flow` is as `with_stretch` takes it.
    """
    places = as_points("targets", targets)
    found = zeros((len(places), 1 + sum(len(field.values) + 1 for field in fields)), np.float32)
    _core.krige_levels(
        as_points("points", points),
        [(tree._tree, own, count) for (tree, own), count in zip(levels, counts, strict=True)],
        list(fields),
        places,
        with_stretch(as_array("flow", flow, np.float32, ndim=2)),
        found,
    )
    return found.T
