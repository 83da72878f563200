"""One CNN for each fold of the cross-validation, which learns without that fold."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from bedres.cnn.compact import Compact
from bedres.cnn.steered import SteeredDeepLab
from bedres.learning.standardising import Standardiser
from bedres.paper.networks import build_network
from bedres.settings import ModelSettings


class FoldNetworks(nn.Module):
    """If the `inputs` end with a direction of flow, the compact architecture is `steered` by it."""

    def __init__(
        self, inputs: int, settings: ModelSettings, fold_models: int, *, steered: bool = False
    ) -> None:
        super().__init__()
        self.fold_models = fold_models
        build = Compact if settings.architecture == "compact" else build_network
        if steered and settings.architecture == "compact":
            self.cnn = nn.ModuleList([SteeredDeepLab(inputs, settings, fold_models)])
        else:
            self.cnn = nn.ModuleList(build(inputs, settings) for _ in range(fold_models))

    @classmethod
    def reading(
        cls, features: Standardiser, settings: ModelSettings, fold_models: int
    ) -> FoldNetworks:
        return cls(len(features.for_cnn), settings, fold_models, steered=bool(features.direction))

    @property
    def reach(self) -> int | None:
        """The cells of context that fix the output, or None if it depends on the whole tile."""
        return self.cnn[0].reach if isinstance(self.cnn[0], Compact | SteeredDeepLab) else None

    def forward(self, features: Tensor) -> Tensor:
        """Take (tile, channel, row, col) to (tile, fold, row, col)."""
        if isinstance(self.cnn[0], SteeredDeepLab):
            return self.cnn[0](features).float()
        features = features.contiguous(memory_format=torch.channels_last)
        return torch.cat([network(features) for network in self.cnn], dim=1).float()
