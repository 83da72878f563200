"""The paper's method: a network learns the prior's residual at the picks, under physical losses.

    h = (surface - prior) + median + 1.4826 MAD x the network's output      (Tama et al. 2026)

The network is in `learning/networks/deeplab.py`, and the losses are in `learning/losses.py`.
"""

from __future__ import annotations

from bedres.learning.model import Model
from bedres.methods.method import Method
from bedres.methods.residual.calibration import ResidualCalibration
from bedres.methods.residual.predict import ResidualMap
from bedres.methods.residual.train import describe, ignored, networks, train_networks
from bedres.methods.residual.training_data import build_training_set, feature_stack

METHOD = Method(
    record=Model[ResidualCalibration],
    features=feature_stack,
    training_set=build_training_set,
    train=train_networks,
    describe=describe,
    networks=networks,
    bed_map=ResidualMap,
    ignored=ignored,
)
