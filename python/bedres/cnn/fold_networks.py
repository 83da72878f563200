"""One network for each fold of the cross-validation, which learns without that fold."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from bedres.cnn.compact import Compact, Together
from bedres.cnn.mlp import MLP
from bedres.cnn.steered import SteeredDeepLab, halved
from bedres.learning.standardising import Standardiser
from bedres.paper.networks import build_network
from bedres.settings import ModelSettings

# Cells that the MLP takes at once for each CPU thread: its activations stay in the cache.
_CPU_CELLS = 1024


class Output(NamedTuple):
    """Each is (tile, fold, row, col). The normalised residual is cnn + mlp."""

    cnn: Tensor
    mlp: Tensor
    log_scale: Tensor


class FoldNetworks(nn.Module):
    """If the `inputs` end with a direction of flow, the compact architecture is `steered` by it."""

    def __init__(
        self,
        inputs: int,
        settings: ModelSettings,
        fold_models: int,
        mlp_width: int,
        *,
        steered: bool = False,
    ) -> None:
        super().__init__()
        self.fold_models = fold_models
        build = Compact if settings.architecture == "compact" else build_network
        if steered and settings.architecture == "compact":
            self.cnn = nn.ModuleList([SteeredDeepLab(inputs, settings, fold_models)])
        else:
            self.cnn = nn.ModuleList(build(inputs, settings) for _ in range(fold_models))
        self.mlp = MLP(inputs, mlp_width, fold_models) if mlp_width else None
        # A method may put trend models here, to be stored with the rest.
        self.trend_models = nn.ModuleDict()

    @classmethod
    def reading(
        cls, features: Standardiser, settings: ModelSettings, fold_models: int, mlp_width: int
    ) -> FoldNetworks:
        steered = bool(features.stack.direction)
        return cls(len(features.for_cnn), settings, fold_models, mlp_width, steered=steered)

    @property
    def reach(self) -> int | None:
        """The cells of context that fix the output, or None if it depends on the whole tile."""
        return self.cnn[0].reach if isinstance(self.cnn[0], Compact | SteeredDeepLab) else None

    def forward(self, features: Tensor, border: int = 0) -> Output:
        """Run on tiles, and leave `border` cells off each side of the output."""
        rows, cols = (slice(border, size - border) for size in features.shape[-2:])
        coarse = halved(features) if isinstance(self.cnn[0], Compact) else features
        cnn = self._cnn(coarse)[..., rows, cols].float()
        if self.mlp is None:
            return Output(cnn, torch.zeros_like(cnn), torch.zeros_like(cnn))
        cells = features[..., rows, cols].transpose(0, 1)
        table = cells.flatten(1)
        size = _CPU_CELLS * torch.get_num_threads() if table.is_cpu else table.shape[1]
        pieces = table.split(size, dim=1)
        mlp, log_scale = (
            torch.cat(part, dim=1).unflatten(1, cells.shape[1:]).transpose(0, 1).float()
            for part in zip(*map(self.mlp, pieces), strict=True)
        )
        return Output(cnn, mlp, log_scale)

    def _cnn(self, features: Tensor) -> Tensor:
        """Small tiles run quicker with all fold models at once, and large ones one at a time."""
        if isinstance(self.cnn[0], SteeredDeepLab):
            return self.cnn[0](features)
        features = features.contiguous(memory_format=torch.channels_last)
        compact = [network for network in self.cnn if isinstance(network, Compact)]
        if compact and (self.training or not features.is_cpu):
            return Together(compact).forward(features)
        return torch.cat([network(features) for network in self.cnn], dim=1)
