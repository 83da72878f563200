"""Simple methods that a model has to beat."""

from __future__ import annotations

from bedres.evaluation.baselines.drift import Drift
from bedres.evaluation.baselines.hybrid import Hybrid
from bedres.evaluation.baselines.interpolation import InverseDistance, Kriging, Prior
from bedres.evaluation.baselines.pick_table import PickTable
from bedres.evaluation.baselines.regressors import REGRESSORS, Regression
from bedres.evaluation.misfit import Fitted
from bedres.evaluation.scorecard import PRIOR
from bedres.learning.training_set import training_picks
from bedres.methods.choose import BANDPASS, training_set_in_cells
from bedres.paper.features import PAPER
from bedres.region.reader import Region
from bedres.region.splits import Split
from bedres.settings import Settings


def fit_baseline(name: str, region: Region, settings: Settings, split: Split) -> Fitted:
    """Fit a baseline to the picks in the split's train core."""
    if name == PRIOR:
        return Fitted(Prior(region), {})
    method: Drift | Hybrid | Regression | InverseDistance | Kriging
    if name == "drift":
        in_gaps = settings.override({"features.stack": "gaps"})
        method = Drift(training_set_in_cells(region, in_gaps, split))
    elif name == "hybrid":
        method = Hybrid(PickTable.of(BANDPASS, region, settings, split))
    elif name in REGRESSORS:
        method = Regression(name, PickTable.of(PAPER, region, settings, split))
    elif name == "idw":
        method = InverseDistance(region, training_picks(region, split))
    else:
        ordinary = name == "ordinary-kriging"
        method = Kriging(region, training_picks(region, split), ordinary=ordinary)
    return Fitted(method, method.fit)
