# Arrays are C-contiguous and aligned, and results go into the last ones. Use the wrappers.

from typing import Self, final

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "LONGEST_RATE",
    "WIDEST_TO_LEARN",
    "KDTree",
    "SteeredPass",
    "blur",
    "derivative_along",
    "distance_to",
    "edge_gradient",
    "erode",
    "excess",
    "flow_line_sums",
    "krige",
    "krige_levels",
    "kriging_sensitivity",
    "kriging_weights",
    "likeness_sums",
    "limit_vector_paths",
    "local_terms",
    "perceptrons",
    "raised_distance",
    "random_fields",
    "schedule_tiles",
    "splat",
    "standardise",
    "steered",
    "steered_gradients",
    "steered_tiles",
    "stitch_add",
    "stitch_finish",
    "vector_paths",
]

LONGEST_RATE: int
WIDEST_TO_LEARN: int

def vector_paths() -> list[str]: ...
def limit_vector_paths(count: int) -> None: ...
def distance_to(mask: NDArray[np.uint8], out: NDArray[np.float32]) -> None: ...
def raised_distance(heights: NDArray[np.float32], out: NDArray[np.float32]) -> None: ...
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
    field: NDArray[np.float32],
    sigma: float,
    radius: int,
    mean: bool,
    corner: tuple[int, int],
    out: NDArray[np.float32],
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
    layers: list[NDArray[np.float32]],
    shape: tuple[int, ...],
    weights: NDArray[np.float32],
    corner: tuple[int, int],
    starts: NDArray[np.uint8],
    room: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None: ...
def derivative_along(
    fields: list[NDArray[np.float32]],
    east: NDArray[np.float32],
    north: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None: ...
def standardise(
    values: NDArray[np.float32],
    pairs: list[tuple[float, float]],
    shares: list[NDArray[np.float32]],
    squash: bool,
    out: NDArray[np.float32],
) -> None: ...
def steered(
    networks: list[list[NDArray[np.float32]]],
    rates: list[int],
    features: list[NDArray[np.float32]],
    flow: list[NDArray[np.float32]],
    border: int,
    wanted: NDArray[np.uint8],
    out: NDArray[np.float32],
) -> None: ...
def local_terms(
    table: NDArray[np.float32],
    coefficients: NDArray[np.float32],
    ends: NDArray[np.int64],
    nodes: NDArray[np.int64],
    weights: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None: ...
def excess(
    table: NDArray[np.float32], ranges: NDArray[np.float32], out: NDArray[np.float32]
) -> None: ...
def perceptrons(
    table: NDArray[np.float32],
    hidden: NDArray[np.float32],
    bias: NDArray[np.float32],
    output: NDArray[np.float32],
    linear: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None: ...
def krige_levels(
    points: NDArray[np.float64],
    levels: list[tuple[KDTree, NDArray[np.int64], int]],
    fields: list[object],
    targets: NDArray[np.float64],
    flow: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None: ...

@final
class SteeredPass: ...

def steered_tiles(
    networks: list[list[NDArray[np.float32]]],
    rates: list[int],
    tiles: NDArray[np.float32],
    out: NDArray[np.float32],
) -> SteeredPass: ...
def steered_gradients(
    networks: list[list[NDArray[np.float32]]],
    rates: list[int],
    kept: SteeredPass,
    slopes: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None: ...
def likeness_sums(
    table: NDArray[np.float32],
    relevance: NDArray[np.float32],
    centres: NDArray[np.float32],
    weights: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None: ...
