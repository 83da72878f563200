"""Refuses, before any work, an ensemble that the disk cannot hold."""

from __future__ import annotations

import shutil
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.region import Region

# Bytes a cell. In blocks with ice: the map's saved layers, and each member's. Then those of a
# compressed variable, where it has a value.
_MAP, _MEMBER, _VARIABLE = 72, 4, 3
# Bytes that a member takes besides.
_OVERHEAD = 2000


def check_room(output: Path, saved: Path, region: Region, count: int, variables: int) -> None:
    """`saved` is the folder of the work in progress, which a resumed run has partly filled."""
    worked = ice = bed = 0
    for block in region.grid.window.blocks(512):
        mask = region.read("mask", block) > 0
        worked += mask.size * bool(mask.any())
        ice += int(np.count_nonzero(mask))
        bed += int(np.count_nonzero(mask | np.isfinite(region.read("prior", block))))
    each = _MEMBER * worked + _VARIABLE * (bed + (variables - 1) * ice) + _OVERHEAD
    room = shutil.disk_usage(saved).free + sum(path.stat().st_size for path in saved.iterdir())
    if (needed := _MAP * worked + count * each) > room:
        fit = max((room - _MAP * worked) // each, 0)
        raise BedresError(
            f"{output}: {count:,} members need about {needed / 1e9:,.1f} GB of space while they "
            f"are made, and the disk has {room / 1e9:,.1f} GB free, enough for {fit:,}. Lower "
            "--count, or choose another disk."
        )
