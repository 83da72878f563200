"""Carries a map on from the last grounded ice, under shelves and open water.

Values at the *shore*, the grounded cells that touch such water, are spread by ordinary kriging.
At a distance d from it, with L = 5 times the mean thickness there:

- A bed that the prior gives gets the correction c, faded by exp(-d / L). It fades sooner where the
  prior states an error that is small beside c, as over sounded sea floor. It never rises into the
  ice, or out of the water. `errbed` grows by all of it.
- Where there is no bed, the depth at the shore goes on, and shoals towards any land. `errbed` grows
  to the whole of that depth.

Beyond 4 L nothing changes. Nor does bathymetry that came with no prior under the ice.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np
import scipy

from bedres.constants import FLOATING, HIGHEST_FLOE, LAND, OCEAN, UNDERSTATED
from bedres.geometry import distance_to, erode
from bedres.geostats.gridding import krige_block
from bedres.geostats.kriging import PickTree, ordinary_system
from bedres.grids.grid import Window
from bedres.grids.physics import smoothstep, soft_minimum
from bedres.mapping import bed
from bedres.mapping.bed import FLOTATION, BedMap
from bedres.region.picks import LocatedPicks
from bedres.region.region import Picks, Region

_LENGTH = 5.0  # thicknesses
_LENGTHS = 8.0, 128.0  # cells: the least and the greatest L
_SHORTEST_FADE = 5.0  # cells
_REACH = 4.0  # L
_NEIGHBOURS = 18  # cells of shore
_BLOCK = 256  # cells a side
_LEAST_DEPTH = 1.0  # m
_LEAST_ERROR = 20.0  # m, of a depth that nothing has sounded
_MOST_SHOALING = 0.9  # of the water over the prior's bed

Layers = dict[str, np.ndarray]


class AtShore(NamedTuple):
    """At each cell of shore, in metres: the bed's `correction`, its `depth` below the water beside
    it, its `error`, and the `thickness`.
    """

    correction: np.ndarray
    depth: np.ndarray
    error: np.ndarray
    thickness: np.ndarray


@dataclass(frozen=True)
class WholeBed:
    """A `method`'s map of a `region`, with what it gives at the `cells` of shore. `length` is L."""

    method: BedMap
    region: Region
    cells: LocatedPicks
    tree: PickTree
    shore: AtShore
    length: float

    @classmethod
    def of(cls, method: BedMap, region: Region) -> WholeBed:
        cells = _shore(region)
        shore = _at_shore(method, region, cells)
        thickness = float(shore.thickness.mean()) if len(cells) else 0.0
        length = float(np.clip(_LENGTH * thickness / region.grid.spacing, *_LENGTHS))
        return cls(method, region, cells, PickTree(cells.points, region.grid), shore, length)

    def with_map(self, method: BedMap) -> WholeBed:
        """Return that of a member of an ensemble, which has the same reach and the same error."""
        shore = _at_shore(method, self.region, self.cells)._replace(error=self.shore.error)
        return replace(self, method=method, shore=shore)

    def layers(self, window: Window) -> Layers:
        """Return those of `bed.layers`."""
        found, grid = bed.layers(self.method, self.region, window), self.region.grid
        wide = window.grow(ceil(_REACH * self.length)).clip(grid.window)
        if not len(self.cells.inside(wide)):
            return found
        cover, inner = self.region.read("cover", wide), window.within(wide)
        distance = distance_to(self.cells.picked(wide))[inner] / self.length
        wet = _is_water(cover[inner]) & (distance < _REACH)
        if not self.region.has_prior:
            wet &= np.isnan(found["bed"])
        if not wet.any():
            return found
        kriged = krige_block(partial(_krige, self), self.cells, grid, window, wet)
        shore, here = AtShore(**kriged), {name: layer[wet] for name, layer in found.items()}
        stated = np.full(wet.sum(), np.inf)
        if "prior_error" in self.region.fields:
            stated = np.nan_to_num(self.region.read("prior_error", window)[wet], nan=np.inf)
        to_land = np.minimum(distance_to(cover == LAND)[inner][wet] - 0.5, _REACH * self.length - 1)
        corrected = _corrected(here, shore, distance[wet], stated, self.length)
        continued = _continued(here, shore, distance[wet], grid.spacing * to_land)
        for name in continued:
            found[name][wet] = np.where(np.isnan(here["bed"]), continued[name], corrected[name])
        return found


def _is_water(cover: np.ndarray) -> np.ndarray:
    return (cover == OCEAN) | (cover == FLOATING)


def _shore(region: Region) -> LocatedPicks:
    grid, found = region.grid, [np.empty((0, 2))]
    for block in region.with_ice(grid.window.blocks(4 * _BLOCK)):
        wide = block.grow(1).clip(grid.window)
        beside = ~erode(~_is_water(region.read("cover", wide)), 1)[block.within(wide)]
        found.append(np.argwhere(beside & (region.read("mask", block) > 0)) + block[:2])
    x, y = grid.coordinates(*np.vstack(found).T)
    return LocatedPicks.placed(grid, Picks(x, y, np.zeros(len(x))))


def _at_shore(method: BedMap, region: Region, cells: LocatedPicks) -> AtShore:
    values = np.zeros((len(AtShore._fields), len(cells)), np.float32)
    for block in region.grid.window.blocks(_BLOCK) if len(cells) else ():
        if len(here := cells.inside(block)):
            window = cells.around(here).grow(1).clip(region.grid.window)
            found = bed.layers(method, region, window)
            depth = scipy.ndimage.maximum_filter(_water_level(found), 3) - found["bed"]
            rows, cols = (cells.points[here].round().astype(int) - window[:2]).T
            layers = found["correction"], depth, found["errbed"], found["thickness"]
            values[:, here] = np.nan_to_num([layer[rows, cols] for layer in layers])
    return AtShore(*values)


def _krige(whole: WholeBed, targets: np.ndarray) -> Layers:
    system = ordinary_system(whole.shore, length=whole.length)
    _, *layers, _ = whole.tree.krige([system], targets, np.zeros_like(targets), _NEIGHBOURS)
    return dict(zip(AtShore._fields, layers, strict=True))


def _water_level(layers: Layers) -> np.ndarray:
    """Return the height of a lake, and 0 elsewhere."""
    is_lake = (layers["mask"] == OCEAN) & (layers["surface"] > HIGHEST_FLOE)
    return np.where(is_lake, layers["surface"], 0)


def _top_of_water(here: Layers, thickness: np.ndarray) -> np.ndarray:
    """Return the base of floating ice, or the surface of open water."""
    return np.nan_to_num(here["surface"]) - np.where(here["mask"] == FLOATING, thickness, 0)


def _corrected(
    here: Layers, shore: AtShore, distance: np.ndarray, stated: np.ndarray, length: float
) -> Layers:
    """`distance` is in L, which is so many cells in `length`."""
    trusted = 1 / (1 + np.square(shore.correction / np.maximum(UNDERSTATED * stated, 1)))
    shortest = _SHORTEST_FADE / length
    fade = np.exp(-distance / (shortest + trusted * (1 - shortest)))
    change = shore.correction * fade * smoothstep(distance, _REACH, _REACH / 2)
    water = np.maximum(_top_of_water(here, here["thickness"]) - here["bed"], 0)
    kept = np.minimum(change, _MOST_SHOALING * water)
    return {
        "bed": here["bed"] + kept,
        "errbed": np.hypot(here["errbed"], change),
        "thickness": here["thickness"],
        "correction": kept,
    }


def _continued(here: Layers, shore: AtShore, distance: np.ndarray, to_land: np.ndarray) -> Layers:
    """`to_land` is in metres. The floor falls from a coast by no more than 45 degrees."""
    afloat, surface = here["mask"] == FLOATING, np.nan_to_num(here["surface"])
    thickness = np.where(afloat, FLOTATION * np.maximum(surface, 0), 0)
    thickness = np.where(np.isnan(here["thickness"]), thickness, here["thickness"])
    depth = np.maximum(shore.depth, _LEAST_DEPTH)
    floor = _water_level(here) - soft_minimum(depth, to_land)
    unknown = np.maximum(depth, _LEAST_ERROR) * np.sqrt(-np.expm1(-2 * distance))
    return {
        "bed": np.minimum(floor, _top_of_water(here, thickness) - _LEAST_DEPTH),
        "errbed": np.hypot(shore.error, unknown),
        "thickness": thickness,
        "correction": here["correction"],
    }
