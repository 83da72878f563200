"""What fitting does with the fold models that a `TrendModel` holds side by side."""

from __future__ import annotations

from copy import deepcopy

from torch import Tensor

from bedres.stages.trend.trend_model import DEFAULTS, TrendModel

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


def only(model: TrendModel, fold_model: int) -> TrendModel:
    """Return a copy that has just one of the fold models."""
    # The memo keeps the transform, which is large and never changes, from being copied.
    one = deepcopy(model, {id(model.transform): model.transform})
    for tensor in (*one.parameters(), *one.buffers()):
        tensor.data = tensor.data[fold_model : fold_model + 1]
    return one


def penalties(model: TrendModel) -> tuple[Tensor, Tensor]:
    """Return the squared size of the MLP, and of the parameters' departures from their defaults."""
    trend, amplitude = model.linear.unbind(-1)
    rest = amplitude.square().sum() + model.output.square().sum()
    firm = model.physical.new_tensor([FIRMNESS[name] for name in DEFAULTS])
    return trend.square().sum() + _FIRMER * rest, (firm * model.physical.square()).sum()
