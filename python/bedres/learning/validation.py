"""The network's outputs at training picks, for stopping and for calibration."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bedres.grid import Window
from bedres.learning.inference import Inferred, infer
from bedres.learning.networks.ensemble import Ensemble
from bedres.learning.training_set import TrainingSet

# Validation between epochs looks at no more patches than this.
_MONITORED = 12


def at_picks(
    network: Ensemble, training_set: TrainingSet, patches: Sequence[Window], chosen: np.ndarray
) -> tuple[np.ndarray, Inferred]:
    """Return the rising indices of the `chosen` cells in the patches, and the outputs there."""
    cells, region = training_set.cells, training_set.region
    found, outputs = [], []
    for patch in patches:
        which = cells.inside(patch)
        if not len(which := which[chosen[which]]):
            continue
        rows, cols = np.divmod(cells.cell[which], cells.width)
        window = cells.around(which).grow(1).clip(patch)
        wanted = np.zeros(window.shape, bool)
        wanted[rows - window.top, cols - window.left] = True
        layers = infer(
            network,
            training_set.features,
            region,
            window,
            training_set.settings,
            tta=False,
            wanted=wanted,
        )
        found.append(which)
        outputs.append(cells.sample(layers, window, which))
    which = np.concatenate(found)
    order = np.argsort(which)
    return which[order], Inferred.unstack(np.hstack(outputs)[:, order])


def validation_rmse(network: Ensemble, training_set: TrainingSet) -> tuple[float, float]:
    """Return the RMSE of members at the picks that they never saw, and the prior's there."""
    held = training_set.fold < training_set.members
    patches = [
        patch for patch in training_set.studied if held[training_set.cells.inside(patch)].any()
    ]
    which, outputs = at_picks(network, training_set, patches[:_MONITORED], held)
    own = (outputs.deep + outputs.fine)[training_set.fold[which], np.arange(len(which))]
    residual = training_set.cells.residual[which]
    error = training_set.offset + training_set.scale * own - residual
    return float(np.sqrt(np.mean(error**2))), float(np.sqrt(np.mean(residual**2)))
