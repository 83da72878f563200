# Arrays are C-contiguous and aligned, and results go into the last ones. Use bedres.geometry.

from typing import Self, final

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "KDTree",
    "blur",
    "distance_to",
    "edge_gradient",
    "erode",
    "flow_line_sums",
    "krige",
    "kriging_sensitivity",
    "kriging_weights",
    "random_fields",
    "schedule_tiles",
    "splat",
    "stitch_add",
    "stitch_finish",
]

def distance_to(mask: NDArray[np.uint8], out: NDArray[np.float32]) -> None: ...
def erode(mask: NDArray[np.uint8], cells: float, out: NDArray[np.bool_]) -> None: ...
def splat(
    rows: NDArray[np.float64],
    cols: NDArray[np.float64],
    values: NDArray[np.float64],
    k: int,
    radius: float,
    mean: NDArray[np.float64],
    weight: NDArray[np.float64],
) -> None: ...
def blur(
    fields: NDArray[np.float32], sigma: float, radius: int, out: NDArray[np.float32]
) -> None: ...
def edge_gradient(
    field: NDArray[np.float32], east: NDArray[np.float32], north: NDArray[np.float32]
) -> None: ...
def schedule_tiles(
    shape: tuple[int, int], core: int, stride: int, origin: tuple[int, int]
) -> NDArray[np.int64]: ...
def stitch_add(
    tiles: NDArray[np.float32],
    corners: NDArray[np.int64],
    mean: NDArray[np.float32],
    count: NDArray[np.uint32],
) -> None: ...
def stitch_finish(
    mean: NDArray[np.float32], count: NDArray[np.uint32], out: NDArray[np.float32]
) -> None: ...

@final
class KDTree:
    def __new__(cls, points: NDArray[np.float64]) -> Self: ...
    def __len__(self) -> int: ...
    def query(
        self, targets: NDArray[np.float64], distance: NDArray[np.float64], index: NDArray[np.int64]
    ) -> None: ...

def krige(
    tree: KDTree,
    values: NDArray[np.float64],
    nugget: NDArray[np.float64],
    targets: NDArray[np.float64],
    sills: list[float],
    lengths: list[float],
    k: int,
    ordinary: bool,
    taper: bool,
    estimate: NDArray[np.float64],
    variance: NDArray[np.float64],
) -> None: ...
def kriging_weights(
    points: NDArray[np.float64],
    targets: NDArray[np.float64],
    frames: NDArray[np.float64],
    neighbours: NDArray[np.int64],
    noise: NDArray[np.float64],
    sills: list[float],
    lengths: list[float],
    weights: NDArray[np.float64],
    variance: NDArray[np.float64],
) -> None: ...
def kriging_sensitivity(
    points: NDArray[np.float64],
    targets: NDArray[np.float64],
    frames: NDArray[np.float64],
    neighbours: NDArray[np.int64],
    noise: NDArray[np.float64],
    values: NDArray[np.float64],
    sills: list[float],
    lengths: list[float],
    out: NDArray[np.float64],
) -> None: ...
def random_fields(
    points: NDArray[np.float64],
    frames: NDArray[np.float64],
    levels: list[list[float]],
    keys: NDArray[np.uint32],
    out: NDArray[np.float32],
) -> None: ...
def flow_line_sums(
    layers: NDArray[np.float32], weights: NDArray[np.float32], out: NDArray[np.float32]
) -> None: ...
