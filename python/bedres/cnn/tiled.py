"""Runs in PyTorch, tile by tile, a CNN that the kernel cannot."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from bedres.cnn.fold_networks import FoldNetworks
from bedres.cnn.inference import Output
from bedres.grids.grid import Window
from bedres.learning.augmentation import TRANSFORMS
from bedres.learning.checkpoint import with_weights
from bedres.learning.standardising import Standardiser
from bedres.model.record import Model, Weights
from bedres.paper.stitching import Inputs, Layout, stitch
from bedres.region.region import Region
from bedres.runtime.ranks import Ranks
from bedres.settings import Settings


@dataclass(frozen=True)
class TiledCnn:
    network: FoldNetworks

    @classmethod
    def stored(cls, model: Model, weights: Weights, ranks: Ranks) -> TiledCnn:
        build = partial(
            FoldNetworks.reading, model.features, model.settings.model, model.fold_models
        )
        return cls(with_weights(build, weights, ranks.device))

    @property
    def fold_models(self) -> int:
        return self.network.fold_models

    def run(
        self,
        features: Standardiser,
        region: Region,
        window: Window,
        wanted: np.ndarray,
        settings: Settings,
    ) -> Output:
        """Tiles that hold no `wanted` cell are skipped."""
        layout = Layout.of(self.network, settings)
        tiles = layout.cores(region.grid, window, wanted)
        span = layout.span(tiles)
        stack = features.read(region, span)
        inputs = Inputs(stack[features.for_cnn], span, features.cnn_vectors)
        transforms = TRANSFORMS if settings.predict.tta else range(1)
        return Output(stitch(self.network, inputs, layout, tiles, window, transforms), stack, span)
