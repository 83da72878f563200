"""Run each kernel beside its peers, on the same input and threads, and check that they agree.

    python -m benchmarks.kernels.speed                      every row
    python -m benchmarks.kernels.speed splat --scale 0.25   one row, on a quarter of the data

The peers come with `pip install ".[dev,bench]"`.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import cv2
import edt
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from numpy.typing import NDArray
from pykdtree.kdtree import KDTree as PyKDTree
from pykrige.ok import OrdinaryKriging
from scipy.ndimage import distance_transform_edt
from scipy.spatial import cKDTree
from threadpoolctl import threadpool_limits

from bedres import _core, geometry
from bedres.kernels.kdtree import KDTree
from bedres.kernels.kriging import krige
from bedres.kernels.tiles import Stitcher, schedule_tiles
from bedres.runtime.threads import granted
from benchmarks.timing import Row, compare, print_table

Array = NDArray[Any]


def flight_lines(side: int, lines: int, picks: int) -> Array:
    """Return about `picks` positions along straight lines, each from one edge to the opposite."""
    rng = np.random.default_rng(0)
    ends = rng.uniform(0, side - 1, (lines, 2, 2))
    ends[::2, :, 0] = ends[1::2, :, 1] = 0, side - 1
    return np.concatenate([np.linspace(start, end, picks // lines) for start, end in ends])


def cell_centres(side: int) -> Array:
    return np.ascontiguousarray(np.indices((side, side), dtype=float).reshape(2, -1).T)


def radar_mask(scale: float) -> tuple[Array, str]:
    side, lines = round(6000 * scale**0.5), max(1, round(200 * scale**0.5))
    mask = np.zeros((side, side), bool)
    mask[*flight_lines(side, lines, lines * side).round().astype(int).T] = True
    return mask, f"{side}², {lines} flight lines"


def distance_peers(away: Array) -> dict[str, Callable[[], Array]]:
    """Each returns the distance to the nearest False cell."""
    image = away.view(np.uint8)
    return {
        "OpenCV": lambda: cv2.distanceTransform(image, cv2.DIST_L2, cv2.DIST_MASK_PRECISE),
        "edt": lambda: edt.edt(away, parallel=granted()),
        "SciPy": lambda: distance_transform_edt(away),
    }


def tree_peers(points: Array, targets: Array, k: int) -> dict[str, Callable[[], Any]]:
    """Each builds a tree and queries it, cKDTree with its options for the fastest build."""
    build = partial(cKDTree, balanced_tree=False, compact_nodes=False)
    return {
        "cKDTree": lambda: build(points).query(targets, k, workers=granted()),
        "pykdtree": lambda: PyKDTree(points).query(targets, k),
    }


def distance(scale: float) -> Row:
    mask, size = radar_mask(scale)
    ours, peers = partial(geometry.distance_to, mask), distance_peers(~mask)
    return compare(f"Distance, {size}", ours, peers, partial(assert_allclose, rtol=1e-6))


def erosion(scale: float) -> Row:
    mask, size = radar_mask(scale)
    away = ~mask

    def thresholded(peer: Callable[[], Array]) -> Callable[[], Array]:
        return lambda: peer() > 96

    peers = {name: thresholded(peer) for name, peer in distance_peers(away).items()}
    ours = partial(geometry.erode, away, 96)
    return compare(f"Erosion by 96 cells, {size}", ours, peers, assert_array_equal)


def splat(scale: float) -> Row:
    """The peers are timed on their search alone, without the weighted sums."""
    side, rng = round(3000 * scale**0.5), np.random.default_rng(0)
    lines = max(1, round(200 * scale**0.5))
    picks = flight_lines(side, lines, round(1e6 * scale))
    values = rng.normal(size=len(picks))

    def check(ours: tuple[Array, Array], found: tuple[Array, Array]) -> None:
        weights, cells = np.exp(-((found[0] / 2.5) ** 2)), found[1].ravel()
        weight = np.bincount(cells, weights.ravel(), side**2)
        total = np.bincount(cells, (weights * values[:, None]).ravel(), side**2)
        assert_allclose(ours[1].ravel(), weight, atol=1e-9)
        assert_allclose(ours[0].ravel(), total / np.where(weight > 0, weight, np.nan), atol=1e-9)

    rows, cols = picks.T.copy()
    ours = partial(geometry.splat, rows, cols, values, (side, side))
    peers = tree_peers(cell_centres(side), picks, 9)
    work = f"Splat, {len(picks):,} picks along {lines} lines on {side}²"
    return compare(work, ours, peers, check)


def nearest(scale: float) -> Row:
    side = round(1000 * scale**0.5)
    picks = flight_lines(side, max(1, side // 5), round(1e6 * scale))
    cells = cell_centres(side)
    return compare(
        f"32 nearest of {len(picks):,} picks along lines, for {side}² cells",
        lambda: KDTree(picks).query(cells, 32),
        tree_peers(picks, cells, 32),
        lambda ours, theirs: assert_allclose(ours[0], theirs[0], atol=1e-9),
    )


def kriging(scale: float) -> Row:
    """Ordinary kriging, on few picks because PyKrige holds the matrix of all their pairs."""
    side, sill, length, nugget, k = round(300 * scale**0.5), 2.0, 30.0, 0.1, 32
    picks, cells = flight_lines(side, 10, 2000), cell_centres(side) + 0.25
    values = np.sin(picks / 20).sum(axis=1)

    def ours() -> tuple[Array, Array]:
        tree = KDTree(picks)
        return krige(
            tree, values, cells, sill=sill, length=length, nugget=nugget, k=k, ordinary=True
        )

    # PyKrige's range is three lengths, and its variance includes the noise.
    variogram = {"psill": sill, "range": 3 * length, "nugget": nugget}
    model = OrdinaryKriging(*picks.T, values, "exponential", variogram)

    def pykrige() -> tuple[Array, Array]:
        estimate, variance = model.execute("points", *cells.T, backend="C", n_closest_points=k)
        return estimate, variance - nugget

    def batch(tree: cKDTree, targets: Array) -> Array:
        apart, near = tree.query(targets, k)
        x, y = picks[near, 0], picks[near, 1]
        between = np.sqrt((x[:, :, None] - x[:, None]) ** 2 + (y[:, :, None] - y[:, None]) ** 2)
        matrix, wanted = np.ones((len(near), k + 1, k + 1)), np.ones((len(near), k + 1))
        matrix[:, :k, :k] = sill * np.exp(between / -length) + nugget * np.eye(k)
        matrix[:, k, k], wanted[:, :k] = 0, sill * np.exp(apart / -length)
        weights = np.linalg.solve(matrix, wanted[..., None])[..., 0]
        return np.array(
            [np.vecdot(weights[:, :k], values[near]), sill - np.vecdot(weights, wanted)]
        )

    def batched() -> Array:
        batches = np.array_split(cells, 1 + len(cells) // 256)
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(granted()) as pool:
            return np.hstack(list(pool.map(partial(batch, cKDTree(picks)), batches)))

    work = f"Local kriging from {k} of {len(picks):,} picks, {side}² cells"
    peers = {"PyKrige": pykrige, "batched NumPy": batched}
    return compare(work, ours, peers, partial(assert_allclose, atol=1e-7))


def stitching(scale: float) -> Row:
    side, core, stride = round(4000 * scale**0.5), 192, 64
    corners = schedule_tiles((side, side), core, stride)[:, :2]
    tiles = np.random.default_rng(0).random((len(corners), core, core), np.float32)

    def ours() -> Array:
        stitcher = Stitcher((side, side))
        stitcher.add(tiles, corners)
        return stitcher.mean()

    def slices() -> Array:
        total, count = np.zeros((2, side, side), np.float32)
        for tile, (top, left) in zip(tiles, corners.tolist(), strict=True):
            window = np.s_[top : top + core, left : left + core]
            total[window] += tile[: side - top, : side - left]
            count[window] += 1
        return np.divide(total, count, out=total)

    work = f"Stitching, {len(tiles):,} tiles of {core}² on {side}²"
    return compare(work, ours, {"NumPy slices": slices}, partial(assert_allclose, atol=1e-6))


KERNELS = {row.__name__: row for row in (distance, erosion, splat, nearest, kriging, stitching)}


def rows(names: Iterable[str] = KERNELS, scale: float = 1.0) -> Iterator[Row]:
    """Measure the named kernels, on `scale` times the usual amount of data."""
    cv2.setNumThreads(granted())
    for name in names:
        with threadpool_limits(granted()):
            row = KERNELS[name](scale)
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the kernels beside their peers.")
    parser.add_argument("names", nargs="*", metavar="KERNEL", help=", ".join(KERNELS))
    parser.add_argument("--scale", type=float, default=1.0, help="share of the usual data")
    paths = _core.vector_paths()
    parser.add_argument("--vectors", choices=paths, default=paths[-1], help="the widest to use")
    arguments = parser.parse_args()
    _core.limit_vector_paths(paths.index(arguments.vectors) + 1)
    if unknown := set(arguments.names) - set(KERNELS):
        parser.error(f"no kernel named {min(unknown)}; choose from {', '.join(KERNELS)}")
    print_table(rows(arguments.names or KERNELS, arguments.scale))


if __name__ == "__main__":
    main()
