"""A region: one grid of fields, and the radar picks on it, wherever they are kept."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from bedres.files import chunks
from bedres.grids.grid import Grid, Window
from bedres.region import fingerprint, resaved
from bedres.region.inventory import Inventory
from bedres.region.provenance import Provenance
from bedres.runtime.workers import side_by_side

REQUIRED_FIELDS = ("surface", "prior", "mask", "cover")
OPTIONAL_FIELDS = ("prior_error", "vx", "vy", "smb", "dhdt", "geoid", "firn")
# The prior product's own thickness where the ice is not grounded, and NaN elsewhere.
THICKNESS_OFF_GROUNDED = "thickness_off_grounded"
# One sigma of the surface where a flaw in it was filled, in metres, and NaN elsewhere.
SURFACE_ERROR = "surface_error"
# 1 where the prior product says that it had a sounding, and 0 elsewhere.
PRIOR_RADAR = "prior_radar"
# BedMachine's codes of how it made each cell, and of the data there, under its names for them.
PRIOR_CODES = {"prior_source": "source", "prior_dataid": "dataid"}
# What the field of each of the user's own layers starts with.
COVARIATE = "covariate_"


def section_of(name: str) -> str:
    """Return the section of a manifest that gives a field.

    >>> section_of("smb"), section_of("covariate_gravity")
    ('[smb]', '[[covariates]] gravity')
    """
    is_covariate = name.startswith(COVARIATE)
    return f"[[covariates]] {name.removeprefix(COVARIATE)}" if is_covariate else f"[{name}]"


@dataclass(frozen=True)
class Picks:
    """Radar picks in map coordinates. The bed at a pick is the region's surface less thickness.

    `error` is one sigma in metres, and NaN where the survey states none. A pick is `second_hand` if
    it is only the prior's value in a cell where the prior had radar.
    """

    x: np.ndarray
    y: np.ndarray
    thickness: np.ndarray
    error: np.ndarray = field(default_factory=lambda: np.empty(0))
    second_hand: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not len(self.error):
            object.__setattr__(self, "error", np.full(len(self.x), np.nan))
        if not len(self.second_hand):
            object.__setattr__(self, "second_hand", np.zeros(len(self.x), bool))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: np.ndarray) -> Picks:
        if which.dtype == bool and which.all():
            return self
        return Picks(**{name: column[which] for name, column in vars(self).items()})

    def first_hand_if_any(self) -> Picks:
        """Return those to test a map by. The prior has no error at second-hand ones."""
        return self if self.second_hand.all() else self[~self.second_hand]


NO_PICKS = Picks(np.empty(0), np.empty(0), np.empty(0))


def columns_of(picks: Picks, at_least: Picks) -> dict[str, np.ndarray]:
    """Return the variables of a region's file that hold these, but only those that it needs."""
    columns = {f"pick_{name}": column for name, column in vars(picks).items()}
    if not picks.second_hand.any():
        del columns["pick_second_hand"]
    if len(at_least):
        columns |= {f"at_least_{name}": column for name, column in vars(at_least).items()}
        del columns["at_least_second_hand"]
    return columns


@dataclass(eq=False, kw_only=True)
class Region(ABC):
    """All that the rest of bedres asks of a region. Its `path` names it in messages.

    Fields read as float32, NaN where there is no value. `mask` is 1 on grounded ice that has a
    surface and, if the region `has_prior`, a prior; it is 0 elsewhere. Without a prior, the field
    `prior` is the surface on bare land and NaN elsewhere. There is an `inventory` if the mask came
    from polygons. The `prior_error_is_calibrated` if it is the errbed of a bed that bedres wrote.
    It `is_ice_equivalent` if the air in the firn is out of its surface and its thicknesses.
    `legends` say what the `PRIOR_CODES` mean, where it has them. At the places in `at_least`, the
    ice is known only to be at least so thick. Those are no picks: nothing learns from them.
    """

    path: Path
    grid: Grid
    fields: tuple[str, ...]
    has_prior: bool
    inventory: Inventory | None
    datum: str
    prior_error_is_calibrated: bool
    is_ice_equivalent: bool
    legends: dict[str, str]
    provenance: Provenance
    at_least: Picks = NO_PICKS

    @abstractmethod
    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        """Return a new array of a field, over a window inside the grid or over the whole grid."""

    @abstractmethod
    def picks(self) -> Picks: ...

    def header(self) -> dict[str, Any]:
        """Return all but the values, from which a region like this one can be made."""
        return {name: getattr(self, name) for name in Region.__dataclass_fields__}

    def read_all(self, names: Iterable[str], window: Window) -> dict[str, np.ndarray]:
        return {name: self.read(name, window) for name in names}

    def with_ice(self, windows: Iterable[Window]) -> list[Window]:
        """Return those of the windows that hold grounded ice."""
        windows = list(windows)
        has_ice = side_by_side(lambda window: self.read("mask", window).any(), windows)
        return list(compress(windows, has_ice))

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the grid, the fields and the picks."""
        digests = fingerprint.of_lists(columns_of(self.picks(), self.at_least), self.inventory)
        for block in chunks.windows(self.grid):
            fields = self.read_all(self.fields, block)
            resaved.check_values(self.path, fields, self.has_prior)
            for name, values in fields.items():
                stored = values.astype(np.int8) if name in resaved.CODES else values
                for chunk, part in fingerprint.chunks_with_data(block, stored):
                    digests[name, chunk.top, chunk.left] = fingerprint.digest(part)
        # The corner was rounded so, before it was stored as the centre of a cell.
        grid = replace(self.grid, west=round(self.grid.west, 6), north=round(self.grid.north, 6))
        return fingerprint.whole(grid, self.datum, digests, self.prior_error_is_calibrated)


class RegionInMemory(Region):
    """A region whose fields are whole `arrays`, which it never changes."""

    def __init__(self, arrays: Mapping[str, np.ndarray], picks: Picks, **header: Any) -> None:
        super().__init__(**header)
        self._arrays, self._picks = arrays, picks

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        window = (window or self.grid.window).clip(self.grid.window)
        return self._arrays[name][window.slices].astype(np.float32)

    def picks(self) -> Picks:
        return self._picks


class RegionView(Region):
    """The `source` region, with other `picks` if they are given. A subclass may change more."""

    def __init__(self, source: Region, picks: Picks | None = None) -> None:
        super().__init__(**source.header())
        self.source, self._picks = source, picks

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        return self.source.read(name, window)

    def picks(self) -> Picks:
        return self.source.picks() if self._picks is None else self._picks
