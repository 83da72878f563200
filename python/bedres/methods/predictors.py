"""The code that maps with a stored model, by its method. None of it fits anything."""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

from bedres.learning.bandpass import BANDPASS
from bedres.learning.features import FeatureStack
from bedres.mapping.bed import RegionMap
from bedres.mapping.executor import Executor
from bedres.model.record import Model, Weights
from bedres.paper.features import PAPER
from bedres.runtime.ranks import Ranks
from bedres.simulation.store import MemberSource
from bedres.stages import chain, learned, members
from bedres.stages.calibration import DefaultModel
from bedres.stages.trend.features import STACK


@dataclass(frozen=True)
class Predictor:
    """`record` is the type of a model's record, and `networks` makes its weights ready to map with.

    `bed_map` takes the model, those networks, a region, an `Executor`, and the windows that are
    wanted, if not all is. `members` takes such a map, and is None if the method cannot simulate.
    """

    record: Any
    features: FeatureStack
    networks: Callable[[Any, Weights, Ranks], Any]
    bed_map: Callable[..., RegionMap]
    members: Callable[[Any, Executor], MemberSource] | None = None
    is_one_network: bool = False


_DEFAULT = Predictor(DefaultModel, STACK, learned.networks, chain.bed_map, members.member_source)


def predictor_of(stack: str, calibration: Container[str]) -> Predictor:
    """Choose by a model's `features.stack`, and by the keys of its calibration."""
    if stack == "gaps":
        return _DEFAULT
    # These two import PyTorch, which the default method maps without.
    from bedres.methods import blend
    from bedres.paper import mapping as paper

    if "blend" in calibration:
        features = BANDPASS if stack == "bandpass" else PAPER
        return Predictor(blend.BlendModel, features, blend.networks, paper.bed_map)
    return Predictor(paper.PaperModel, PAPER, paper.networks, paper.bed_map, is_one_network=True)


def predictor_for(model: Model) -> Predictor:
    return predictor_of(model.settings.features.stack, vars(model.calibration))
