"""Carries a map on from the last grounded ice, under shelves and open water.

Values at the *shore*, the grounded cells that touch such water, are spread by ordinary kriging.
At a distance d from it, with L = 5 times the mean thickness there, as the prior has it:

- A bed that the prior gives gets the correction c, faded by exp(-d / L). It fades sooner where the
  prior states an error that is small beside c, as over sounded sea floor. It never rises into the
  ice, or out of the water. `errbed` grows by all of it. Thin ice counts less in c, and its own
  correction fades as much sooner, so a speck on the wall of a fjord does not move its floor.
- Where there is no bed, the depth at the shore goes on, and shoals towards any land. `errbed` grows
  to the whole of that depth.

Beyond 4 L nothing changes. Nor does bathymetry that came with no prior under the ice.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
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
_CLIFFS = 4.0  # heights above the water, that are taken for the thickness if there is no prior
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


class Reached(NamedTuple):
    """The `wet` cells of a window, with their `distance` from the shore in L, and `to_land` in
    metres.
    """

    wet: np.ndarray
    distance: np.ndarray
    to_land: np.ndarray


@dataclass(frozen=True)
class Shore:
    """The `cells` of shore in a `region`. `length` is L, in cells.

    None of it depends on a map, so a part of the region has the same.
    """

    region: Region
    cells: LocatedPicks
    tree: PickTree
    length: float

    @classmethod
    def of(cls, region: Region) -> Shore:
        cells, thickness = _find_shore(region)
        length = float(np.clip(_LENGTH * thickness / region.grid.spacing, *_LENGTHS))
        return cls(region, cells, PickTree(cells.points, region.grid), length)

    def reached(self, window: Window) -> Reached | None:
        """Return the water of a window that a map goes on under, if there is any."""
        region = self.region
        wide = window.grow(ceil(_REACH * self.length)).clip(region.grid.window)
        if not len(self.cells.inside(wide)):
            return None
        cover, inner = region.read("cover", wide), window.within(wide)
        distance = distance_to(self.cells.picked(wide))[inner] / self.length
        wet = _is_water(cover[inner]) & (distance < _REACH)
        if not region.has_prior:
            wet &= np.isnan(region.read("prior", window))
        if not wet.any():
            return None
        to_land = np.minimum(distance_to(cover == LAND)[inner][wet] - 0.5, _REACH * self.length - 1)
        return Reached(wet, distance[wet], region.grid.spacing * to_land)

    def needed_by(self, window: Window) -> np.ndarray:
        """Tell which of the cells the bed in a window depends on."""
        needed = np.zeros(len(self.cells), bool)

        def note(targets: np.ndarray) -> Layers:
            neighbours = self.tree.query(targets, _NEIGHBOURS).picks
            needed[neighbours[neighbours >= 0]] = True
            return {}

        for block in window.blocks(4 * _BLOCK):
            if reached := self.reached(block):
                krige_block(note, self.cells, self.region.grid, block, reached.wet)
        return needed

    def groups(self, needed: np.ndarray) -> list[tuple[np.ndarray, Window]]:
        """Return the indices of the `needed` cells, block by block, with a window around them."""
        whole = self.region.grid.window
        held = (self.cells.inside(block) for block in whole.blocks(_BLOCK) if needed.any())
        groups = (here[needed[here]] for here in held)
        return [(here, self.cells.around(here).grow(1).clip(whole)) for here in groups if len(here)]


@dataclass(frozen=True)
class WholeBed:
    """A `method`'s map of a region, with what it gives `at_shore`."""

    method: BedMap
    shore: Shore
    at_shore: AtShore

    @classmethod
    def of(cls, method: BedMap, region: Region) -> WholeBed:
        shore = Shore.of(region)
        return cls.along(method, shore, np.ones(len(shore.cells), bool))

    @classmethod
    def along(cls, method: BedMap, shore: Shore, needed: np.ndarray) -> WholeBed:
        """Read a map at only the `needed` cells of a shore."""
        values = np.zeros((len(AtShore._fields), len(shore.cells)), np.float32)
        for here, window in shore.groups(needed):
            found = bed.layers(method, shore.region, window)
            depth = scipy.ndimage.maximum_filter(_water_level(found), 3) - found["bed"]
            rows, cols = (shore.cells.points[here].round().astype(int) - window[:2]).T
            layers = found["correction"], depth, found["errbed"], found["thickness"]
            values[:, here] = np.nan_to_num([layer[rows, cols] for layer in layers])
        return cls(method, shore, AtShore(*values))

    @property
    def region(self) -> Region:
        return self.shore.region

    def with_map(self, method: BedMap) -> WholeBed:
        """Return that of a member of an ensemble, which has the same error."""
        own = self.along(method, self.shore, np.ones(len(self.shore.cells), bool))
        return replace(own, at_shore=own.at_shore._replace(error=self.at_shore.error))

    def layers(self, window: Window) -> Layers:
        """Return those of `bed.layers`."""
        region, shore = self.region, self.shore
        found, reached = bed.layers(self.method, region, window), shore.reached(window)
        if reached is None:
            return found
        wet, distance, to_land = reached
        spread = krige_block(self._krige, shore.cells, region.grid, window, wet)
        faded, kriged = distance * spread.pop("sooner"), AtShore(**spread)
        here = {name: layer[wet] for name, layer in found.items()}
        stated = np.full(wet.sum(), np.inf)
        if "prior_error" in region.fields:
            stated = np.nan_to_num(region.read("prior_error", window)[wet], nan=np.inf)
        corrected = _corrected(here, kriged, faded, stated, shore.length)
        continued = _continued(here, kriged, distance, to_land)
        for name in continued:
            found[name][wet] = np.where(np.isnan(here["bed"]), continued[name], corrected[name])
        return found

    def _krige(self, targets: np.ndarray) -> Layers:
        """Return the layers of `AtShore`, and how many times `sooner` the correction fades."""
        shore, own = self.shore, self.at_shore
        weight = np.maximum(own.thickness, _LEAST_DEPTH)
        weighed = own._replace(correction=own.correction * weight, thickness=weight)
        system = ordinary_system(weighed, length=shore.length)
        _, *layers, _ = shore.tree.krige([system], targets, 0 * targets, _NEIGHBOURS)
        found = dict(zip(AtShore._fields, layers, strict=True))

        near = shore.tree.query(targets, _NEIGHBOURS).picks
        there = near >= 0
        weight = np.maximum(found["thickness"], np.where(there, weight[near], np.inf).min(axis=1))
        found["correction"] = found["correction"] / weight
        lengths = _LENGTH * own.thickness[near] / shore.region.grid.spacing
        lengths = np.clip(lengths, _SHORTEST_FADE, shore.length)
        apart = np.linalg.norm(shore.cells.points[near] - targets[:, None], axis=2) + 1
        apart[~there] = np.inf
        return found | {"sooner": shore.length * (apart / lengths).min(axis=1) / apart.min(axis=1)}


def _is_water(cover: np.ndarray) -> np.ndarray:
    return (cover == OCEAN) | (cover == FLOATING)


def _find_shore(region: Region) -> tuple[LocatedPicks, float]:
    """Return its cells, and about how thick the ice is there, in metres."""
    grid, found, total = region.grid, [np.empty((0, 2))], 0.0
    for block in region.with_ice(grid.window.blocks(4 * _BLOCK)):
        wide = block.grow(1).clip(grid.window)
        cover, inner = region.read("cover", wide), block.within(wide)
        shore = ~erode(~_is_water(cover), 1)[inner] & (region.read("mask", block) > 0)
        if not shore.any():
            continue
        found.append(np.argwhere(shore) + block[:2])
        if region.has_prior:
            total += float(bed.base_thickness(region, block)[shore].sum())
        else:
            surface = region.read("surface", wide)
            level = _water_level({"mask": cover, "surface": surface})
            cliff = surface - scipy.ndimage.maximum_filter(level, 3)
            total += _CLIFFS * float(cliff[inner][shore].sum())
    x, y = grid.coordinates(*np.vstack(found).T)
    return LocatedPicks.placed(grid, Picks(x, y, np.zeros(len(x)))), total / max(len(x), 1)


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
