"""What a method tells `Standardiser` of its features, and terms that the methods share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from bedres.grids.grid import Grid, Window
from bedres.grids.physics import MASS_FIELDS, divergence, gradient
from bedres.kernels.filters import smooth
from bedres.region.region import Region

Fields = Mapping[str, np.ndarray]
Channels = Iterator[tuple[str, np.ndarray]]


@dataclass(frozen=True, kw_only=True)
class Definition:
    """The numbers that define a model's features. They are stored with its weights.

    `fields` are those of the region that are read. The paper's features have so many
    `fourier_bands` of the position within an `extent`, which holds the training grid's bounds.

    The default's features are measured in a unit of `length`, in metres, or without one in cells.
    They leave out relief under `finest` lengths wide. What is summed along a flow line fades over
    `line_fade` steps at the edge of the ice. Under a `gentle` slope, ice thickens as its surface
    grows smoother. The CNN also reads the two channels of a `direction`.
    """

    fields: tuple[str, ...]
    extent: tuple[float, float, float, float]
    fourier_bands: Annotated[int, Field(ge=0, le=16)] = 0
    length: Annotated[float, Field(ge=0.1, le=1e6)] | None = None
    finest: Annotated[float, Field(ge=0, le=1)] = 0.0
    line_fade: Annotated[float, Field(ge=0, le=1)] = 0.0
    gentle: Annotated[float, Field(ge=0, le=1)] = 0.0
    direction: tuple[str, ...] = ()

    def cells_a_length(self, grid: Grid) -> float:
        return self.length / grid.spacing if self.length else 1.0


class Inputs(NamedTuple):
    """The `fields` over a `grid`, whose channels are wanted over a `window` of that grid.

    If only some of the window's cells are `needed`, the others may be wrong.
    """

    fields: Fields
    grid: Grid
    window: Window
    needed: np.ndarray | None
    definition: Definition


@dataclass(frozen=True)
class FeatureStack:
    """`channels` yields named channels in physical units, from the `fields` of a region.

    A pair named `*.x`, `*.y` is a vector, which turns with the tile. Names that start with "prior."
    are kept from the CNN, and those that start with "raw." come last and are not standardised.

    No field changes a channel from beyond `halo(cells_a_length)` cells. With `arcsinh`,
    standardised values go through that function. A region without a prior may lack the fields
    `for_prior`. The method works out the `derived` ones itself.
    """

    fields: Callable[[Region], list[str]]
    channels: Callable[[Inputs], Channels]
    halo: Callable[[float], int]
    arcsinh: bool
    for_prior: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()


def flow_fields(region: Region) -> list[str]:
    """Return the fields of continuity that a region has. Without velocity, none is of use."""
    return [name for name in MASS_FIELDS if name in region.fields] if "vx" in region.fields else []


def magnitude(x: np.ndarray, y: np.ndarray | float) -> np.ndarray:
    """As np.hypot, which is several times slower."""
    return np.sqrt(x * x + y * y)


def along_flow(field: np.ndarray, flow: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Return u . grad(field), per cell, for the unit vector u of the flow."""
    east, north = gradient(field)
    east *= flow[0]
    north *= flow[1]
    east += north
    return east


def continuity(
    fields: Fields,
    thickness: np.ndarray,
    speed: np.ndarray,
    spacing: float,
    flow: tuple[np.ndarray, np.ndarray],
    cells: float = 1.0,
) -> Channels:
    """Yield by how much a thickness h breaks continuity, in metres over so many `cells` of flow.

    imbalance = cells spacing (dh/dt + div(h v) - SMB) / (|v| + 10 m/yr)
    """
    excess = divergence(thickness * fields["vx"], thickness * fields["vy"])
    for name, sign in (("dhdt", 1), ("smb", -1)):
        if name in fields:
            excess += sign * spacing * np.nan_to_num(fields[name])
    excess /= (smooth(speed, 2 * cells) + 10) / cells
    for sigma in (1, 3):
        smoothed = smooth(excess, sigma * cells)
        yield f"imbalance.{sigma}", smoothed
        yield f"imbalance.along.{sigma}", along_flow(smoothed, flow) * cells
