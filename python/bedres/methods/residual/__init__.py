"""Maps with models of format version 3 or older whose networks correct the prior.

Those are the default models of release 0.1, those of the paper's method, and mixtures of the two.
"""

from __future__ import annotations

from bedres.methods.method import Predictor
from bedres.methods.residual.bandpass import BANDPASS
from bedres.methods.residual.calibration import ResidualCalibration
from bedres.methods.residual.predict import bed_map, networks
from bedres.model.record import Model
from bedres.paper.features import PAPER

PREDICTOR = Predictor(
    record=Model[ResidualCalibration],
    features=lambda settings: PAPER if settings.stack == "paper" else BANDPASS,
    networks=networks,
    bed_map=bed_map,
)
