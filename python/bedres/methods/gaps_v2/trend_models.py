"""The two trend models. Each gives a trend of the thickness, and the covariance of its residuals.

The `surface` model never sees the prior. It starts from a first guess that thins on steep slopes
and towards margins on land. The `prior` model starts from the prior. To each start, an MLP adds
what it has learned, but no steep ice passes a yield stress. Both work on the square root of the
thickness, so that relief and error are smaller where the ice is thin.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import log
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bedres.constants import GRAVITY, ICE_DENSITY
from bedres.geostats.kriging import AnisotropicCovariance
from bedres.kernels.tables import perceptrons
from bedres.methods.gaps_v2.features import RAW

SURFACE = "surface"
PRIOR = "prior"

Values = TypeVar("Values", np.ndarray, Tensor)

# Each physical or geostatistical parameter: its value before any pick is seen, and how firmly it
# is held there. All but `slope_power` and `prior_share` are logarithms.
_DEFAULTS = {
    "short_length": (log(6.0), 1.0),  # cells
    "long_length": (log(50.0), 1.0),  # cells
    "short_sigma": (-1.0, 0.1),  # root scale
    "long_sigma": (-0.5, 0.1),  # root scale
    "nugget_sigma": (-2.0, 0.1),  # root scale
    "stretch": (0.3, 4.0),  # of lengths along the flow
    "margin_width": (log(0.5), 1.0),  # mean thicknesses
    "yield_stress": (log(2.5e5), 4.0),  # Pa
    "level": (0.0, 1.0),  # root scale
    "slope_power": (0.5, 8.0),  # of 1 / slope
    "prior_share": (0.8, 4.0),  # of the prior's departure from the first guess
}
# Between these slopes, ice comes to be bounded by its yield stress. On gentler ones, thick ice
# bridges its steeper patches.
_GENTLE = 0.15  # m/m
_STEEP = 0.4  # m/m
_LEAST_NUGGET = 1e-3  # variance on the root scale
# Cells that a trend model takes at once: on a CPU they stay in the cache.
PIECE = 8192


@dataclass(frozen=True)
class SqrtTransform:
    """The square-root (Box-Cox) transform of a thickness h in metres: the "root scale".

        z = (sqrt(h + offset) - sqrt(offset)) / unit,      offset = mean / 10

    `mean` and `spread` are those of the picks, in metres. `log_slope` is the mean at the picks, and
    `prior_unit` the size, on this scale, of the prior's residual there.
    """

    mean: float
    spread: float
    unit: float
    log_slope: float = 0.0
    prior_unit: float = 1.0

    @property
    def offset(self) -> float:
        return self.mean / 10

    def root(self, thickness: Values) -> Values:
        return ((thickness + self.offset) ** 0.5 - self.offset**0.5) / self.unit

    def thickness(self, root: np.ndarray) -> np.ndarray:
        return np.square(np.maximum(root, 0) * self.unit + self.offset**0.5) - self.offset

    def metres_per_unit(self, root: np.ndarray) -> np.ndarray:
        """Return dh/dz = 2 unit sqrt(h + offset), in metres."""
        return 2 * self.unit * (np.maximum(root, 0) * self.unit + self.offset**0.5)


class Trend(NamedTuple):
    """Each is (fold, cell), on the root scale. `scale` is the local size of what is left."""

    start: Tensor
    learned: Tensor
    scale: Tensor


class TrendModel(nn.Module):
    """One MLP, a linear term plus a perceptron, and one covariance for each fold model."""

    def __init__(
        self, name: str, inputs: int, width: int, fold_models: int, scale: SqrtTransform
    ) -> None:
        super().__init__()
        self.name, self.inputs, self.scale = name, inputs, scale
        self.hidden = nn.Parameter(torch.randn(fold_models, inputs, width) * 0.6 / inputs**0.5)
        self.bias = nn.Parameter(torch.randn(fold_models, 1, width) * 0.3)
        self.output = nn.Parameter(torch.zeros(fold_models, width, 2))
        self.linear = nn.Parameter(torch.zeros(fold_models, inputs, 2))
        # Departures from _DEFAULTS.
        self.physical = nn.Parameter(torch.zeros(fold_models, len(_DEFAULTS)))
        # The mean of the root at each fold model's own picks.
        self.level: Tensor
        self.register_buffer("level", torch.zeros(fold_models, 1))

    def values(self) -> dict[str, Tensor]:
        """Return each parameter of _DEFAULTS as (fold, 1)."""
        defaults = self.physical.new_tensor([default for default, _ in _DEFAULTS.values()])
        return dict(zip(_DEFAULTS, (self.physical + defaults).split(1, dim=1), strict=True))

    def forward(self, table: Tensor) -> Trend:
        """Map a (cell, channel) or (fold, cell, channel) table of features, on the root scale.

            taper = sqrt(1 - exp(-distance to the margin / margin_width))
            guess = (level + z0) (slope / the picks' mean slope)^(-slope_power / 2) - z0
            surface model:  trend = taper (guess + MLP)
            prior model:    trend = prior + (1 - prior_share) (taper guess - prior) + taper MLP

        z0 = sqrt(offset) / unit. Shallow ice of one driving stress tau has h = tau / (rho g slope)
        (Nye 1952), which is a `slope_power` of 1.
        """
        raw = dict(zip(RAW, table[..., -len(RAW) :].mT.contiguous().unbind(-2), strict=True))
        shift, log_spread = self._mlp(table[..., : self.inputs].mT).unbind(1)
        scale, values = self.scale, self.values()
        # The valley wall: thickness rises to its full value over a width that grows with it.
        width = scale.mean * values["margin_width"].exp()
        taper = (-torch.expm1(-raw["raw.margin"] / width)).clamp(min=0.01).sqrt()
        power = -0.5 * values["slope_power"] * (raw["raw.log_slope"] - scale.log_slope)
        zero = scale.offset**0.5 / scale.unit
        guess = ((self.level + values["level"] + zero) * power.exp() - zero).clamp(min=0)

        unit = scale.prior_unit if self.name == PRIOR else 1.0
        start, learned = taper * guess, taper * unit * shift
        spread = unit * log_spread.clamp(-2, 2).exp() * (0.2 + 0.8 * taper)
        if self.name == PRIOR:
            prior = scale.root(raw["raw.prior"])
            learned = learned + (1 - values["prior_share"]) * (start - prior)
            learned = learned + taper * unit * values["level"]
            start = prior.expand_as(learned)
        if table.is_cpu and not (raw["raw.steepness"] > _GENTLE).any():
            return Trend(start, learned, spread)
        trend, stress = start + learned, values["yield_stress"].exp()
        limit = self.yield_stress_limit(trend, raw["raw.steepness"], stress)
        if self.name == SURFACE:
            start = start * self.yield_stress_limit(start, raw["raw.steepness"], stress)
        return Trend(start, trend * limit - start, spread * limit)

    def _mlp(self, features: Tensor) -> Tensor:
        """Take ([fold,] channel, cell) features to (fold, 2, cell) outputs."""
        if features.is_cpu and torch.is_inference_mode_enabled():
            weights = self.hidden, self.bias[:, 0], self.output, self.linear
            found = perceptrons(features.numpy(), *(part.detach().numpy() for part in weights))
            return torch.from_numpy(found)
        first = torch.cat([self.hidden, self.linear], dim=-1).mT
        bias = functional.pad(self.bias, (0, 2)).mT
        sums = torch.baddbmm(bias, first, features.expand(len(first), -1, -1))
        hidden, linear = sums.split([self.bias.shape[-1], 2], dim=1)
        return torch.baddbmm(linear, self.output.mT, functional.silu(hidden))

    def yield_stress_limit(self, root: Tensor, slope: Tensor, stress: Tensor) -> Tensor:
        """Return the factor on z that keeps the driving stress of steep ice under its yield stress.

            h_max = stress / (rho g slope)          perfect plasticity (Nye 1952); Pa and m
            factor = (1 + steep^2 (z / z(h_max))^8)^(-1/8)

        `steep` rises from 0 to 1 between slopes of 0.15 and 0.4.
        """
        steep = ((slope - _GENTLE) / (_STEEP - _GENTLE)).clamp(0, 1)
        most = stress / (ICE_DENSITY * GRAVITY * slope.clamp(min=_GENTLE))
        load = (root / self.scale.root(most)).square().square().square()
        return (1 + steep.square() * load).sqrt().sqrt().rsqrt()

    @torch.inference_mode()
    def evaluate(self, table: np.ndarray) -> np.ndarray:
        """Return the layers of `Trend` for a (cell, channel) table of any length."""
        pieces = torch.from_numpy(table).split(PIECE)
        device = self.level.device
        found = [torch.stack(self(piece.to(device))).cpu() for piece in pieces]
        return torch.cat(found, dim=-1).numpy()

    def covariance_terms(self) -> dict[str, Tensor]:
        """Return each fold model's nugget, sills, lengths and stretch, as (fold, 1)."""
        values = self.values()
        terms = {name: values[name].exp() for name in ("short_length", "long_length", "stretch")}
        for name in ("short", "long", "nugget"):
            terms[name] = (2 * values[f"{name}_sigma"]).exp()
        terms["nugget"] = terms["nugget"] + _LEAST_NUGGET
        return terms

    @torch.no_grad()
    def covariance(self) -> AnisotropicCovariance:
        """Return the geometric mean of the fold models' covariances."""
        terms = {k: float(v.log().mean().exp()) for k, v in self.covariance_terms().items()}
        return AnisotropicCovariance(
            nugget=terms["nugget"],
            sills=(terms["short"], terms["long"]),
            lengths=(terms["short_length"], terms["long_length"]),
            stretch=terms["stretch"],
        )


def build_trend_models(
    shared: int, standardised: int, width: int, fold_models: int, scale: SqrtTransform
) -> dict[str, TrendModel]:
    """The `prior` model exists if the stack has channels beyond the `shared` ones."""
    trend_models = {SURFACE: TrendModel(SURFACE, shared, width, fold_models, scale)}
    if standardised > shared:
        trend_models[PRIOR] = TrendModel(PRIOR, standardised, width, fold_models, scale)
    return trend_models
