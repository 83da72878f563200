"""What a method offers the commands."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from torch import nn

from bedres.learning.calibration import Validated
from bedres.learning.checkpoint import SavedWork
from bedres.learning.features import FeatureStack
from bedres.mapping.bed import BedMap
from bedres.model.record import Model, Trained
from bedres.region.picks import LocatedPicks
from bedres.region.reader import Region
from bedres.region.splits import Split
from bedres.runtime.console import warn
from bedres.runtime.ranks import Ranks
from bedres.settings import FeatureSettings, Settings
from bedres.simulation.store import MemberSource

OUTLIERS = "suspect_picks.csv"

_NO_GAIN = 0.98  # validated RMSE over the prior's
_FEW_CELLS = 200  # of validated picks


class RegionMap(BedMap, Protocol):
    """The map of a stored model over a `region`, which honours the `cells` of picks."""

    @property
    def model(self) -> Model: ...

    @property
    def region(self) -> Region: ...

    @property
    def cells(self) -> LocatedPicks: ...

    def report(self) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """What a stored model needs.

    `networks` builds those of a model, to take its weights. `bed_map` takes the arguments of
    `ModelMap`. `members` takes such a map, and is None if the method cannot simulate.
    """

    record: type[Model]
    features: Callable[[FeatureSettings], FeatureStack]
    networks: Callable[[Model], nn.Module]
    bed_map: Callable[..., RegionMap]
    members: Callable[[Any, Path, Ranks], MemberSource] | None = None


@dataclass(frozen=True, kw_only=True)
class Method(Predictor):
    """A method that also trains.

    `train` returns None on every rank but the leader. `describe` tells the user of a new model and
    of its count of outliers. `ignored` gives, for each setting that the method ignores, the reason.
    """

    train: Callable[[Region, Settings, Split, Ranks, SavedWork], Trained | None]
    describe: Callable[[Model, int], None]
    ignored: Callable[[Settings], dict[str, str]]


def warn_if_weak(validated: Validated, rmse: float | None, *, fair: bool = True) -> None:
    """Warn of few picks, and of an `rmse` no better than the prior's, in a `fair` test or not."""
    if validated.cells < _FEW_CELLS:
        warn("So few cells say little about the rest of the ice: doubt this, and errbed.")
    if rmse is None or validated.prior is None or rmse <= _NO_GAIN * validated.prior:
        return
    if fair:
        warn(
            "No gain over the prior (%.1f m against its %.1f m). Between flight lines, do not "
            "expect this model's bed to be better than the prior.",
            rmse,
            validated.prior,
        )
    else:
        warn(
            "No gain over the prior at picks which it may have seen. That says little of the gaps."
        )
