"""What a patch changes in a block of a product.

    bed = product + w (patch - product),      errbed = (1 - w) product's + w patch's

w rises smoothly from 0 to 1 over a width W from the edge of what the patch has mapped. W is twice
its mean thickness and at least 8 cells, but no more than a quarter of its shorter side. Bare land
and sea floor that both agree on are no such edge.

The product's surface and mask stay. So grounded ice keeps at least 1 m and does not come afloat,
and the bed stays below a shelf and below the sea. `errbed` takes what those limits hold back.
"""

from __future__ import annotations

from math import ceil
from typing import NamedTuple

import numpy as np
import scipy

from bedres.constants import FLOATING, GROUNDED, LAND, OCEAN
from bedres.geometry import distance_to
from bedres.grids.grid import Window
from bedres.grids.physics import smoothstep
from bedres.mapping.bed import PISM_FLOTATION
from bedres.merging.patch import Patch
from bedres.merging.product import FIXED, OUR_SOURCE

_THICKNESSES = 2.0  # of W
_LEAST_WIDTH = 8.0  # cells
_MARGIN = 2  # cells from common land, within which the two masks may differ
_LEAST = 1.0  # m, of ice or of water


class Change(NamedTuple):
    """The product's new `layers` over a block, for the cells that are `ours`, where the bed has
    `moved` by so many metres. The limits `held` it back at some.
    """

    ours: np.ndarray
    layers: dict[str, np.ndarray]
    moved: np.ndarray
    held: np.ndarray


def taper_width(patch: Patch) -> float:
    """Return W, in cells of the product."""
    wanted = max(_THICKNESSES * patch.thickness / patch.product.grid.spacing, _LEAST_WIDTH)
    return max(min(wanted, min(patch.window.shape) / 4), 1.0)


def change_in(patch: Patch, block: Window, step: float) -> Change:
    """The bed moves by multiples of `step` metres, unless that is 0."""
    product, names = patch.product, patch.product.names
    weight, cover = _weight(patch, block), product.cover(block)
    surface, bed, thickness = (product.read(name, block) for name in names[:3])
    wanted = np.where(weight > 0, weight * (patch.read("bed", block) - bed), 0)

    thickest = PISM_FLOTATION * surface
    deepest = np.where(cover == GROUNDED, np.minimum(surface - thickest - bed, 0), -np.inf)
    top = np.select([cover == GROUNDED, cover == FLOATING], [bed + thickness, surface - thickness])
    highest = np.maximum(top - _LEAST - bed, 0)
    if step:
        wanted = step * np.round(wanted / step)
        deepest, highest = step * np.ceil(deepest / step), step * np.floor(highest / step)
    moved = np.where(weight > 0, np.clip(wanted, deepest, highest), 0)

    layers = {
        names.bed: bed + moved,
        names.thickness: np.where(cover == GROUNDED, thickness - moved, np.nan),
        "source": np.full(block.shape, OUR_SOURCE),
    }
    ours = patch.read("errbed", block)
    for name in names.errors:
        theirs = product.read(name, block)
        blend = np.where(np.isnan(theirs), ours, theirs + weight * (ours - theirs))
        layers[name] = np.maximum(np.hypot(blend, wanted - moved), _LEAST)
        if name != names.errors[0]:
            layers[name][cover != GROUNDED] = np.nan
    return Change(weight > 0, layers, moved, np.abs(wanted - moved) > _LEAST)


def _weight(patch: Patch, block: Window) -> np.ndarray:
    width, whole = taper_width(patch), patch.product.grid.window
    wide = block.grow(ceil(width) + _MARGIN + 2)
    real = wide.clip(whole)
    own, cover = patch.read("mask", real), patch.product.cover(real)
    bed, wet = patch.read("bed", real), np.isin(own, (OCEAN, FLOATING))
    # Under water, a patch has a bed of its own only as far as it has carried a change on.
    carried = wet & (np.abs(patch.read("correction", real)) > 0)
    mapped = ((own == GROUNDED) | carried) & np.isfinite(bed) & ~np.isin(cover, (LAND, FIXED))
    land = (own == LAND) & (cover == LAND)
    margin = scipy.ndimage.maximum_filter(land, 2 * _MARGIN + 1) & np.isfinite(own)
    same_floor = wet & (np.abs(bed - patch.product.read(patch.product.names.bed, real)) < _LEAST)
    edge = np.ones(wide.shape, bool)
    edge[real.within(wide)] = ~(mapped | margin | same_floor)
    distance = np.minimum(distance_to(edge)[block.within(wide)], width + 1)
    return smoothstep(distance, 1, width + 1) * mapped[block.within(real)]
