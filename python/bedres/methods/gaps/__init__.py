"""The default method: regression kriging of the thickness, trained on hidden squares of picks.

    z(x) = f(x) + s(x) sum_i w_i (z_i - f(x_i)) / s(x_i)

z is the square root of the thickness, f a trend, s a local scale, and w the weights of simple
kriging with an anisotropic covariance (Hengl, Heuvelink and Rossiter 2007). There is one such model
from the surface alone, and one from the prior. `prior_update` weighs the two, `error_model` gives
their errors, `local_regression` lets them vary from place to place, and `working_grid` sets the
unit of length.
"""

from __future__ import annotations

from bedres.methods.gaps.calibration import GapCalibration
from bedres.methods.gaps.features import STACK
from bedres.methods.gaps.members import member_source
from bedres.methods.gaps.notes import describe
from bedres.methods.gaps.predict import GapMap
from bedres.methods.gaps.train import ignored, networks, train_in_gaps
from bedres.methods.method import Method
from bedres.model.record import Model

METHOD = Method(
    record=Model[GapCalibration],
    features=lambda _: STACK,
    train=train_in_gaps,
    describe=describe,
    networks=networks,
    bed_map=GapMap,
    ignored=ignored,
    members=member_source,
)
