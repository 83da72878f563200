"""The networks of stored models that blend several corrections to the prior, as release 0.1's
default does. They map as the paper's one network does.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from bedres.cnn.fold_networks import FoldNetworks
from bedres.learning.checkpoint import with_weights
from bedres.model.record import Model, Weights
from bedres.paper.mapping import PaperFit
from bedres.paper.settings import PaperSettings
from bedres.runtime.ranks import Ranks

# The novelty at which half of the learned correction is kept.
_HALF_NOVELTY = 0.2  # squared standard deviations


@dataclass(frozen=True)
class Blend:
    """The metres in a unit of the `cnn`'s output, and of the `mlp`'s."""

    cnn: float
    mlp: float
    mlp_width: Annotated[int, Field(ge=0, le=1024)]
    fades_novel: bool


@dataclass(frozen=True, kw_only=True)
class BlendFit(PaperFit):
    blend: Blend


BlendModel = Model[PaperSettings, BlendFit]


def networks(model: BlendModel, weights: Weights, ranks: Ranks) -> nn.Module:
    return with_weights(lambda: BlendNetwork(model), weights, ranks.device)


class BlendNetwork(FoldNetworks):
    """Gives the fold models' mean correction to the thickness, in metres:

        (cnn x the CNN's output + mlp x the MLP's) / (1 + (novelty / 0.2)^3)

    The novelty is that of `Standardiser`, or 0 unless the blend `fades_novel`.
    """

    def __init__(self, model: BlendModel) -> None:
        features, self.blend = model.features, model.calibration.blend
        inputs, width = len(features.names), self.blend.mlp_width
        super().__init__(inputs, model.settings.model, model.fold_models)
        self.mlp = MLP(inputs, width, model.fold_models) if width else None
        self._seen = features.low, features.high

    def forward(self, features: Tensor) -> Tensor:
        correction = self.blend.cnn * super().forward(features)
        if self.mlp is not None:
            correction += self.blend.mlp * self.mlp(features.flatten(2)).view(correction.shape)
        if self.blend.fades_novel:
            low, high = features.new_tensor(self._seen)[..., None, None]
            novelty = (features - features.clamp(low, high)).square().mean(dim=1, keepdim=True)
            correction /= 1 + (novelty / _HALF_NOVELTY) ** 3
        return correction.mean(dim=1, keepdim=True)


class MLP(nn.Module):
    """For each fold model, a linear term plus a two-layer perceptron on one cell's features."""

    def __init__(self, inputs: int, width: int, fold_models: int) -> None:
        super().__init__()
        shapes = ((width, inputs), (width, width), (2, width))
        self.weights = nn.ParameterList(torch.zeros(fold_models, *shape) for shape in shapes)
        self.biases = nn.ParameterList(torch.zeros(fold_models, size, 1) for size, _ in shapes)
        self.linear = nn.Parameter(torch.zeros(fold_models, 1, inputs))

    def forward(self, cells: Tensor) -> Tensor:
        """Take (tile, channel, cell) to (tile, fold, cell). The second output is not used."""
        x = functional.silu(torch.einsum("foc,tcn->tfon", self.weights[0], cells) + self.biases[0])
        x = functional.silu(self.weights[1] @ x + self.biases[1])
        return (self.weights[2] @ x + self.biases[2])[:, :, 0] + self.linear[:, 0] @ cells
