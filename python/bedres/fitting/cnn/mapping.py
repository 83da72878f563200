"""Lets a CNN that is being trained map, as a stored one does."""

from __future__ import annotations

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import Cnn, KernelCnn
from bedres.cnn.tiled import TiledCnn
from bedres.fitting.training_data import TrainingData
from bedres.learning.checkpoint import weights_of


def as_cnn(network: FoldNetworks, picks: TrainingData) -> Cnn:
    return KernelCnn.of(weights_of(network), picks.features, picks.settings.model) or TiledCnn(
        network
    )
