"""The stage of continuity: it moves a map towards mass conservation, where radar leaves it free."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bedres.grids.grid import Window
from bedres.grids.physics import MASS_FIELDS
from bedres.mapping.bed import LEAST_SIGMA
from bedres.mapping.mass_conservation import MassScheme, MassSteps
from bedres.region.region import Region
from bedres.runtime.block_cache import BlockCache
from bedres.settings import Settings


class Finished(NamedTuple):
    """The thickness and its one-sigma error, in metres. Both are NaN off the ice."""

    thickness: np.ndarray
    sigma: np.ndarray


@dataclass(frozen=True)
class Continuity:
    """How mass is conserved in a `region`."""

    region: Region
    settings: Settings
    scheme: MassScheme

    @property
    def applies(self) -> bool:
        return self.settings.predict.balance > 0 and set(MASS_FIELDS) <= set(self.region.fields)

    @property
    def halo(self) -> int:
        return self.scheme.halo if self.applies else 0


def conserved(continuity: Continuity, kriged: BlockCache[Any], block: Window) -> Finished:
    """Finish a block of a `kriged` map.

    That has the layers `thickness` and `sigma`, in metres, and `free_variance`, the part of sigma^2
    by which the thickness may be moved.
    """
    region, settings = continuity.region, continuity.settings
    wide = block.grow(continuity.halo).clip(region.grid.window)
    before, inner = kriged.read(wide), block.within(wide)
    thickness = np.maximum(before.thickness, 0)
    if continuity.applies:
        steps = MassSteps(
            thickness,
            before.free_variance,
            region.read_all((*MASS_FIELDS, "mask"), wide),
            region.grid.spacing,
            settings.loss.velocity_factor,
            continuity.scheme,
        )
        thickness = steps.conserve(thickness, settings.predict.balance)
    return Finished(thickness[inner], np.maximum(before.sigma[inner], LEAST_SIGMA))
