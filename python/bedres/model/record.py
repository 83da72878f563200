"""The record of a trained model, whatever its method."""

from __future__ import annotations

from dataclasses import dataclass
from math import isclose
from pathlib import Path
from typing import Annotated, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import pyproj
from pydantic import Field

from bedres.errors import BedresError
from bedres.grids.grid import Grid
from bedres.learning.calibration import Expected, Validated
from bedres.learning.history import Rows
from bedres.learning.standardising import Standardiser
from bedres.region.pick_places import PickPlaces
from bedres.region.picks import LocatedPicks
from bedres.region.provenance import Provenance
from bedres.region.region import COVARIATE, NO_PICKS, Picks, Region, section_of
from bedres.region.splits import Split
from bedres.runtime.threads import Each, in_turn
from bedres.settings import Settings

# The file of a model's folder that lists the outliers and the surprises among its picks.
SUSPECTS = "suspect_picks.csv"

Weights = dict[str, np.ndarray]


class Calibrated(Protocol):
    """What every method's calibration tells of its cross-validation."""

    @property
    def validated(self) -> Validated: ...

    @property
    def expected(self) -> Expected | None:
        """None if the method cannot tell whether the prior flatters its validation."""


class Trained(NamedTuple):
    """What training gives: the `weights` of so many `fold_models`, and what goes with them."""

    features: Standardiser
    weights: Weights
    fold_models: int
    history: Rows
    calibration: Calibrated
    suspects: Rows


OwnSettings = TypeVar("OwnSettings", bound=Settings, covariant=True)
Calibration = TypeVar("Calibration", bound=Calibrated, covariant=True)


@dataclass(frozen=True)
class Model(Generic[OwnSettings, Calibration]):
    """All that a trained model is but its weights.

    `run` is a digest of the inputs and settings, and `region` the training region's fingerprint.
    `fields_absent` and `terms_off` name what that region or the settings left out.

    A model may have been `upgraded_from` an earlier format version. It then lacks the places of its
    `picks`, and the `provenance` of its region. One of version 1 has no `weights_sha256` either.
    """

    format_version: int
    versions: dict[str, str]
    run: str
    region: str
    grid: Grid
    split: Split
    settings: OwnSettings
    fold_models: Annotated[int, Field(alias="members", ge=1, le=10)]
    fields_absent: list[str]
    terms_off: list[str]
    features: Standardiser
    calibration: Calibration
    weights_sha256: str | None = None
    picks: PickPlaces | None = None
    provenance: Provenance | None = None
    upgraded_from: int | None = None

    @property
    def in_cells(self) -> bool:
        """Whether its lengths are counts of cells, which ties it to the grid that it learned on."""
        return self.features.length is None

    def check(self, folder: Path, region: Region) -> None:
        """Refuse a region that this model cannot map."""
        if missing := self.features.lacking(region):
            names = (section_of(one) if one.startswith(COVARIATE) else one for one in missing)
            raise BedresError(
                f"{region.path}: lacks {', '.join(names)}, which the model {folder} was trained "
                "with. Add that to the manifest, or train on this region."
            )
        if self.in_cells and not isclose(region.grid.spacing, self.grid.spacing, rel_tol=1e-3):
            raise BedresError(
                f"{region.path}: its spacing is {region.grid.spacing:g} m, and the model {folder} "
                f"was trained at {self.grid.spacing:g} m. Set spacing = {self.grid.spacing:g} "
                "under [grid] in the manifest, or train on this region."
            )

    def was_trained_around(self, region: Region) -> bool:
        """Tell whether a region is cut out of the training region: only its bounds are others."""
        sources = region.provenance.sources
        if not (sources and self.provenance and sources == self.provenance.sources):
            return False
        corners = np.reshape(region.grid.bounds, (2, 2)).T
        return region.grid.shape != self.grid.shape and bool(self.on_its_grid(*corners).all())

    def usable(self, region: Region) -> Picks:
        """Return the region's picks, less those that the model's split keeps for testing."""
        return self._untested(region, region.picks())

    def least_thicknesses(self, region: Region) -> Picks:
        """Return those that a map must keep to: none without `predict.condition`."""
        if not self.settings.predict.condition:
            return NO_PICKS
        return self._untested(region, region.at_least)

    def _untested(self, region: Region, picks: Picks) -> Picks:
        if self.split.kind == "none":
            return picks
        x, y = self.coordinates_of(region, picks)
        return picks[~self.on_its_grid(x, y) | self.split.trains(*self.grid.locate(x, y))]

    def coordinates_of(self, region: Region, picks: Picks) -> tuple[np.ndarray, np.ndarray]:
        """Take picks from a region's CRS to the one that the model was trained in."""
        if region.grid.shares_projection(self.grid):
            return picks.x, picks.y
        move = pyproj.Transformer.from_crs(region.grid.crs, self.grid.crs, always_xy=True)
        x, y = np.nan_to_num(move.transform(picks.x, picks.y), posinf=1e12, neginf=-1e12)
        return x, y

    def on_its_grid(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        west, south, east, north = self.grid.bounds
        return (x >= west) & (x <= east) & (y >= south) & (y <= north)

    def conditioning_cells(self, region: Region, each: Each = in_turn) -> LocatedPicks:
        """Return the cells of picks that a map must honour: none without `predict.condition`."""
        picks = self.usable(region)
        if not self.settings.predict.condition:
            picks = picks[np.zeros(len(picks), bool)]
        return LocatedPicks.locate(region, picks, each).per_cell()
