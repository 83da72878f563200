"""A `TrendModel` as PyTorch learns it, with all its fold models side by side."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import functional

from bedres.stages.trend.features import RAW
from bedres.stages.trend.trend_model import DEFAULTS, Terms, TrendModel

# How firmly each parameter is held at its default.
FIRMNESS = {
    "short_range": 1.0,
    "long_range": 1.0,
    "short_sigma": 0.1,
    "long_sigma": 1.0,
    "nugget_sigma": 0.1,
    "stretch": 4.0,
    "margin_width": 1.0,
    "yield_stress": 4.0,
    "level": 1.0,
    "slope_power": 8.0,
    "guess_power": 1.0,
    "prior_share": 4.0,
}
# The penalty on the hidden layer's and the amplitude's weights, over that on the linear term's.
_FIRMER = 3.0


class Learner:
    """Its tensors share the memory of the `model`'s arrays, so a step of descent changes those."""

    def __init__(self, model: TrendModel) -> None:
        self.model = model
        arrays = model.hidden, model.bias, model.output, model.linear, model.physical
        *self.mlp, self.physical = (torch.from_numpy(one).requires_grad_() for one in arrays)

    def __call__(self, table: Tensor, mean: Tensor) -> Terms[Tensor]:
        """Take a (cell, channel) or (fold, cell, channel) table to `TrendModel.terms`."""
        hidden, bias, output, linear = self.mlp
        first, features = torch.cat([hidden, linear], dim=-1).mT, table[..., : self.model.inputs].mT
        sums = torch.baddbmm(
            functional.pad(bias, (0, 2)).mT, first, features.expand(len(first), -1, -1)
        )
        units, straight = sums.split([bias.shape[-1], 2], dim=1)
        outputs = torch.baddbmm(straight, output.mT, functional.silu(units))
        raw = table[..., -len(RAW) :].mT.contiguous().mT
        return self.model.terms(raw, mean, outputs, self.physical, torch)

    def penalties(self) -> tuple[Tensor, Tensor]:
        """Return the squared size of the MLP, and of the parameters' departures from defaults."""
        _, _, output, linear = self.mlp
        trend, amplitude = linear.unbind(-1)
        rest = amplitude.square().sum() + output.square().sum()
        firm = torch.tensor([FIRMNESS[name] for name in DEFAULTS])
        return trend.square().sum() + _FIRMER * rest, (firm * self.physical.square()).sum()
