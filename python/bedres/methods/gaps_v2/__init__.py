"""Frozen: maps and simulates with stored `default` models of format version 2.

Nothing here trains, and nothing here may change a result: tests/stored/v2 pins them. These models
are regression kriging with lengths in cells, whose two estimates hand-set `rules/` mix.
"""

from __future__ import annotations

from bedres.methods.gaps_v2.calibration import GapCalibration
from bedres.methods.gaps_v2.features import STACK
from bedres.methods.gaps_v2.members import member_source
from bedres.methods.gaps_v2.predict import GapMap, networks
from bedres.methods.method import Predictor
from bedres.model.record import Model

PREDICTOR = Predictor(
    record=Model[GapCalibration],
    features=lambda _: STACK,
    networks=networks,
    bed_map=GapMap,
    members=member_source,
)
