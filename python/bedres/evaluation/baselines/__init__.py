"""Simple methods that a model has to beat."""

from __future__ import annotations

from functools import partial

from bedres.evaluation.baselines.drift import Drift
from bedres.evaluation.baselines.hybrid import Hybrid
from bedres.evaluation.baselines.interpolation import InverseDistance, Kriging, Prior
from bedres.evaluation.baselines.regressors import REGRESSORS, Regression
from bedres.evaluation.misfit import Fitted
from bedres.evaluation.scorecard import PRIOR
from bedres.learning.training_set import training_picks
from bedres.methods.choose import BASELINE_STACKS, method_of
from bedres.region.reader import Region
from bedres.region.splits import Split
from bedres.settings import Settings


def fit_baseline(name: str, region: Region, settings: Settings, split: Split) -> Fitted:
    """Fit a baseline to the picks in the split's train core."""
    if name == PRIOR:
        return Fitted(Prior(region), {})
    if name in BASELINE_STACKS:
        settings = settings.override({"features.stack": BASELINE_STACKS[name]})
    training_set = partial(method_of(settings).training_set, region, settings, split)
    method: Drift | Hybrid | Regression | InverseDistance | Kriging
    if name == "drift":
        method = Drift(training_set())
    elif name == "hybrid":
        method = Hybrid(training_set())
    elif name in REGRESSORS:
        method = Regression(name, training_set())
    elif name == "idw":
        method = InverseDistance(region, training_picks(region, split))
    else:
        ordinary = name == "ordinary-kriging"
        method = Kriging(region, training_picks(region, split), ordinary=ordinary)
    return Fitted(method, method.fit)
