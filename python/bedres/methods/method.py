"""What a method offers the commands."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from bedres.learning.calibration import Validated
from bedres.learning.features import FeatureStack
from bedres.learning.fold_networks import FoldNetworks
from bedres.learning.model import Calibrated, Model
from bedres.learning.training_set import TrainingSet
from bedres.methods.model_map import ModelMap
from bedres.region.reader import Region
from bedres.region.splits import Split
from bedres.runtime.console import log
from bedres.runtime.ranks import Ranks
from bedres.settings import FeatureSettings, Settings
from bedres.simulation.store import MemberSource

OUTLIERS = "suspect_picks.csv"

_NO_GAIN = 0.98  # validated RMSE over the prior's
_FEW_CELLS = 200  # of validated picks

Rows = list[dict[str, float]]


class Trained(NamedTuple):
    training_set: TrainingSet
    network: FoldNetworks
    history: Rows
    calibration: Calibrated
    outliers: Rows


@dataclass(frozen=True)
class Method:
    """The steps of one method, in the order in which the commands take them.

    `train` is given the path of its checkpoint, and returns None on every rank but the leader.
    `describe` tells the user of a new model and of its count of outliers. `networks` builds those
    of a stored model, to take its weights. `members` is None if the method cannot simulate.
    `ignored` gives, for each setting that this method alone ignores, the reason.
    """

    record: type[Model]
    features: Callable[[FeatureSettings], FeatureStack]
    training_set: Callable[[Region, Settings, Split], TrainingSet]
    train: Callable[[Region, Settings, Split, Ranks, Path], Trained | None]
    describe: Callable[[Model, int], None]
    networks: Callable[[Model], FoldNetworks]
    bed_map: type[ModelMap]
    members: Callable[[Any, Path, Ranks], MemberSource] | None = None
    ignored: Callable[[Settings], dict[str, str]] = lambda _: {}


def warn_if_weak(validated: Validated, rmse: float, *, fair: bool = True) -> None:
    """Warn of few picks, and of an `rmse` no better than the prior's, in a `fair` test or not."""
    if validated.cells < _FEW_CELLS:
        log.warning("So few cells say little about the rest of the ice: doubt this, and errbed.")
    if validated.prior is not None and rmse > _NO_GAIN * validated.prior:
        log.warning(
            "No gain over the prior (%.1f m against its %.1f m). %s.",
            rmse,
            validated.prior,
            "Between flight lines, do not expect this model's bed to be better than the prior"
            if fair
            else "That is at picks which it may have seen, and says little of the gaps",
        )
