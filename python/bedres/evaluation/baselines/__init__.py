"""Simple methods that a model has to beat."""

from __future__ import annotations

from bedres.evaluation.baselines.drift import Drift
from bedres.evaluation.baselines.hybrid import Hybrid
from bedres.evaluation.baselines.interpolation import InverseDistance, Kriging, Prior
from bedres.evaluation.baselines.pick_table import PickTable
from bedres.evaluation.baselines.regressors import REGRESSORS, Regression
from bedres.evaluation.misfit import Fitted
from bedres.evaluation.scorecard import PRIOR
from bedres.fitting.training_data import build_training_data
from bedres.learning.bandpass import BANDPASS
from bedres.learning.training_picks import training_cells, training_picks
from bedres.methods import presets
from bedres.paper.features import PAPER
from bedres.paper.settings import PaperSettings
from bedres.region.region import Region
from bedres.region.splits import Split


def fit_baseline(
    name: str, region: Region, settings: PaperSettings, split: Split, folds: int
) -> Fitted:
    """Fit a baseline to the picks in the split's train core."""
    if name == PRIOR:
        return Fitted(Prior(region), {})
    method: Drift | Hybrid | Regression | InverseDistance | Kriging
    if name == "drift":
        training_cells(region, split)
        in_gaps = presets.default({"train.seed": settings.train.seed, "train.folds": folds})
        # It stays on the user's grid, and takes a cell for its unit of length.
        method = Drift(build_training_data(region, in_gaps, split, region.grid.spacing))
    elif name == "hybrid":
        method = Hybrid(PickTable.of(BANDPASS, region, settings, split, folds))
    elif name in REGRESSORS:
        method = Regression(name, PickTable.of(PAPER, region, settings, split, folds))
    elif name == "idw":
        method = InverseDistance(region, training_picks(region, split))
    else:
        ordinary = name == "ordinary-kriging"
        method = Kriging(region, training_picks(region, split), ordinary=ordinary)
    return Fitted(method, method.fit)
