"""Simple methods that a model has to beat."""

from __future__ import annotations

from bedres.evaluation.baselines.drift import Drift
from bedres.evaluation.baselines.hybrid import Hybrid
from bedres.evaluation.baselines.interpolation import InverseDistance, Kriging, Prior
from bedres.evaluation.baselines.regressors import REGRESSORS, Regression
from bedres.evaluation.misfit import Fitted
from bedres.evaluation.scorecard import PRIOR
from bedres.learning.gaps.pick_table import build_pick_table
from bedres.learning.training_set import build_training_set, training_picks
from bedres.region import Region
from bedres.settings import Settings
from bedres.splits import Split


def fit_baseline(name: str, region: Region, settings: Settings, split: Split) -> Fitted:
    """Fit a baseline to the picks in the split's train core."""
    if name == PRIOR:
        return Fitted(Prior(region), {})
    method: Drift | Hybrid | Regression | InverseDistance | Kriging
    if name == "drift":
        method = Drift(
            build_pick_table(region, settings.override({"features.stack": "gaps"}), split)
        )
    elif name == "hybrid":
        method = Hybrid(
            build_training_set(region, settings.override({"features.stack": "bandpass"}), split)
        )
    elif name in REGRESSORS:
        method = Regression(name, build_training_set(region, settings, split))
    elif name == "idw":
        method = InverseDistance(region, training_picks(region, split))
    else:
        ordinary = name == "ordinary-kriging"
        method = Kriging(region, training_picks(region, split), ordinary=ordinary)
    return Fitted(method, method.fit)
