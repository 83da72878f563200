"""The bed of a part of a region, which is that part of the whole map."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bedres.grids.grid import Window
from bedres.mapping.bed import RegionMap
from bedres.mapping.shore import Shore, WholeBed
from bedres.region.part import RegionPart


@dataclass(frozen=True)
class PartOfBed:
    """Windows count from the corner of the `region`. Beyond it, the `whole` is not mapped."""

    whole: WholeBed
    region: RegionPart

    def layers(self, window: Window) -> dict[str, np.ndarray]:
        return self.whole.layers(self.region.in_source(window))


def map_part(
    part: RegionPart, bed_map: Callable[[list[Window] | None], RegionMap]
) -> tuple[RegionMap, PartOfBed]:
    """Have `bed_map` map the part, and any shore beyond it from which its water gets a bed."""
    shore = Shore.of(part.source)
    if part.window == part.source.grid.window:
        needed, wanted = np.ones(len(shore.cells), bool), None
    else:
        needed = shore.needed_by(part.window)
        wanted = [part.window, *(window for _, window in shore.groups(needed))]
    mapped = bed_map(wanted)
    return mapped, PartOfBed(WholeBed.along(mapped, shore, needed), part)
