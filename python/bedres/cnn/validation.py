"""The network's outputs at training picks, for stopping and for calibration."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import Inferred, infer
from bedres.grids.grid import Window
from bedres.learning.training_set import TrainingSet


def at_picks(
    network: FoldNetworks, training_set: TrainingSet, patches: Sequence[Window], chosen: np.ndarray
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
