"""The code that maps with a stored model, by its method. None of it fits anything."""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from typing import Any

from torch import nn

from bedres.learning.bandpass import BANDPASS
from bedres.learning.features import FeatureStack
from bedres.mapping.bed import RegionMap
from bedres.mapping.executor import Executor
from bedres.methods.blend import BlendFit, BlendNetwork
from bedres.model.record import Model
from bedres.paper import mapping as paper
from bedres.paper.features import PAPER
from bedres.paper.settings import PaperSettings
from bedres.simulation.store import MemberSource
from bedres.stages import chain, learned, members
from bedres.stages.calibration import DefaultModel
from bedres.stages.trend.features import STACK


@dataclass(frozen=True)
class Predictor:
    """`record` is the type of a model's record, and `networks` builds what takes its weights.

    `bed_map` takes the model, those networks, a region, an `Executor`, and the windows that are
    wanted, if not all is. `members` takes such a map, and is None if the method cannot simulate.
    """

    record: Any
    features: FeatureStack
    networks: Callable[[Model], nn.Module]
    bed_map: Callable[..., RegionMap]
    members: Callable[[Any, Executor], MemberSource] | None = None


_DEFAULT = Predictor(DefaultModel, STACK, learned.networks, chain.bed_map, members.member_source)
_PAPER = Predictor(paper.PaperModel, PAPER, paper.networks, paper.bed_map)
_BLEND = replace(_PAPER, record=Model[PaperSettings, BlendFit], networks=BlendNetwork)


def predictor_of(stack: str, calibration: Container[str]) -> Predictor:
    """Choose by a model's `features.stack`, and by the keys of its calibration."""
    if stack == "gaps":
        return _DEFAULT
    if "blend" in calibration:
        return replace(_BLEND, features=BANDPASS) if stack == "bandpass" else _BLEND
    return _PAPER


def predictor_for(model: Model) -> Predictor:
    return predictor_of(model.settings.features.stack, vars(model.calibration))
