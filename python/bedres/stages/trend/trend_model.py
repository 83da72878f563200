"""The two trend models. Each gives a trend of the thickness, and the covariance of its residuals.

The `surface` model never sees the prior. It starts from a first guess that thins on steep slopes
and towards margins on land. The `prior` model starts from the prior. To each start, an MLP adds
what it has learned, but no steep ice passes a yield stress. Both work on the square root of the
thickness, so that relief and error are smaller where the ice is thin.
"""

from __future__ import annotations

from copy import copy
from math import log
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bedres.constants import GRAVITY, ICE_DENSITY
from bedres.geostats.kriging import AnisotropicCovariance
from bedres.kernels.arguments import as_rows
from bedres.kernels.tables import perceptrons
from bedres.learning.standardising import Standardiser
from bedres.stages.trend.analogues import Analogues
from bedres.stages.trend.features import RAW
from bedres.stages.trend.transform import SqrtTransform, Values

SURFACE = "surface"
PRIOR = "prior"

YIELD_STRESS = 2.5e5  # Pa

# Each physical or geostatistical parameter, with its value before any pick is seen. All but the
# powers, `level` and `prior_share` are logarithms.
DEFAULTS = {
    "short_range": log(6.0),  # lengths
    "long_range": log(50.0),  # lengths
    "short_sigma": -1.0,  # root scale
    "long_sigma": -0.5,  # root scale
    "nugget_sigma": -2.0,  # root scale
    "stretch": 0.3,  # of lengths along the flow
    "margin_width": log(0.5),  # mean thicknesses
    "yield_stress": log(YIELD_STRESS),  # Pa
    "level": 0.0,  # root scale
    "slope_power": 0.5,  # of 1 / slope
    "guess_power": 1.0,  # of a whole glacier's first guess
    "prior_share": 0.8,  # of the prior's departure from the first guess
}
# Between these slopes, ice comes to be bounded by its yield stress. On gentler ones, thick ice
# bridges its steeper patches.
_GENTLE = 0.15  # m/m
_STEEP = 0.4  # m/m
# Cells that a trend model takes at once: on a CPU they stay in the cache.
PIECE = 16384


def plastic_thickness(slope: Values, stress: Values | float) -> Values:
    """Return h = stress / (rho g slope), in metres, of perfectly plastic ice (Nye 1952)."""
    return stress / (ICE_DENSITY * GRAVITY * slope)


class Terms(NamedTuple):
    """Each is (fold, cell), on the root scale. A trend is its `start` plus what the MLP has
    `learned`.

    `amplitude` is the local size of what it leaves, and `gain` what a unit of MLP output adds.
    """

    start: Tensor
    learned: Tensor
    amplitude: Tensor
    gain: Tensor


class TrendModel(nn.Module):
    """One MLP, a linear term plus a perceptron, and one covariance for each fold model."""

    def __init__(
        self,
        name: str,
        inputs: int,
        width: int,
        fold_models: int,
        transform: SqrtTransform,
        nodes: int,
    ) -> None:
        super().__init__()
        self.name, self.inputs, self.transform = name, inputs, transform
        self.hidden = nn.Parameter(torch.randn(fold_models, inputs, width) * 0.6 / inputs**0.5)
        self.bias = nn.Parameter(torch.randn(fold_models, 1, width) * 0.3)
        self.output = nn.Parameter(torch.zeros(fold_models, width, 2))
        self.linear = nn.Parameter(torch.zeros(fold_models, inputs, 2))
        # Departures from _DEFAULTS.
        self.physical = nn.Parameter(torch.zeros(fold_models, len(DEFAULTS)))
        # The mean of the root at each fold model's own picks.
        self.level: Tensor
        self.register_buffer("level", torch.zeros(fold_models, 1))
        # The (fold, node, channel) coefficients of `local_terms`.
        self.local: Tensor
        self.register_buffer("local", torch.zeros(fold_models, nodes, inputs + 1))
        self.analogues = Analogues(fold_models, inputs, 0)

    def values(self) -> dict[str, Tensor]:
        """Return each parameter of _DEFAULTS as (fold, 1)."""
        defaults = self.physical.new_tensor(list(DEFAULTS.values()))
        return dict(zip(DEFAULTS, (self.physical + defaults).split(1, dim=1), strict=True))

    def forward(self, table: Tensor, mean: Tensor) -> Terms:
        """Map a (cell, channel) or (fold, cell, channel) table of features, on the root scale.

            taper = sqrt(1 - exp(-distance to the margin / margin_width))
            guess = (level + z0) (slope / the picks' mean slope)^(-slope_power / 2) - z0
            surface model:  trend = taper (guess + MLP)
            prior model:    trend = prior + (1 - prior_share) (taper guess - prior) + taper MLP

        `mean` is the local mean thickness at each cell, and z0 the transform's `zero`. Shallow ice
        of one driving stress tau has h = tau / (rho g slope) (Nye 1952): a `slope_power` of 1.
        On a whole glacier, the guess of `shallow_ice` takes the place of taper x guess.
        """
        raw = dict(zip(RAW, table[..., -len(RAW) :].mT.contiguous().unbind(-2), strict=True))
        shift, log_amplitude = self.mlp(table[..., : self.inputs].mT).unbind(1)
        transform, values = self.transform, self.values()
        # The valley wall: thickness rises to its full value over a width that grows with it.
        width = mean * values["margin_width"].exp()
        taper = (1 - torch.exp(-raw["raw.margin"] / width)).clamp(min=0.01).sqrt()
        power = -0.5 * values["slope_power"] * (raw["raw.log_slope"] - transform.log_slope)
        zero = transform.zero
        guess = ((self.level + values["level"] + zero) * power.exp() - zero).clamp(min=0)

        unit = transform.prior_unit if self.name == PRIOR else 1.0
        start, learned = taper * guess, taper * unit * shift
        guessed = transform.guessed(raw["raw.whole"])
        if not table.is_cpu or guessed.any():
            start = start + guessed * (self._whole_glacier(raw, values, taper) - start)
        amplitude = unit * log_amplitude.clamp(-2, 2).exp() * (0.2 + 0.8 * taper)
        if self.name == PRIOR:
            prior = transform.root(raw["raw.prior"], mean)
            learned = learned + (1 - values["prior_share"]) * (start - prior)
            learned = learned + taper * unit * values["level"]
            start = prior.expand_as(learned)
        if table.is_cpu and not (raw["raw.steepness"] > _GENTLE).any():
            return Terms(start, learned, amplitude, taper * unit)
        trend, stress = start + learned, values["yield_stress"].exp()
        limit = self.yield_stress_limit(trend, mean, raw["raw.steepness"], stress)
        if self.name == SURFACE:
            start = start * self.yield_stress_limit(start, mean, raw["raw.steepness"], stress)
        return Terms(start, trend * limit - start, amplitude * limit, taper * unit * limit)

    def _whole_glacier(
        self, raw: dict[str, Tensor], values: dict[str, Tensor], taper: Tensor
    ) -> Tensor:
        """Return the guess of `shallow_ice` on the root scale, as the picks have changed it."""
        widening = (values["margin_width"] - DEFAULTS["margin_width"]).exp()
        width = raw["raw.margin_width"].clamp(min=1) * widening
        share = (1 - torch.exp(-raw["raw.margin"] / width)).clamp(min=1e-4).sqrt()
        share = share * raw["raw.guess"].clamp(min=1e-3) ** values["guess_power"]
        return (self.transform.root(share, torch.ones_like(share)) + taper * values["level"]).clamp(
            min=0
        )

    def mlp(self, features: Tensor) -> Tensor:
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

    def yield_stress_limit(
        self, root: Tensor, mean: Tensor, slope: Tensor, stress: Tensor
    ) -> Tensor:
        """Return the factor on z that keeps the driving stress of steep ice under its yield stress.

            h_max = the `plastic_thickness`
            factor = (1 + steep^2 (z / z(h_max))^8)^(-1/8)

        `steep` rises from 0 to 1 between slopes of 0.15 and 0.4.
        """
        steep = ((slope - _GENTLE) / (_STEEP - _GENTLE)).clamp(0, 1)
        most = plastic_thickness(slope.clamp(min=_GENTLE), stress)
        load = (root / self.transform.root(most, mean)).square().square().square()
        return (1 + steep.square() * load).sqrt().sqrt().rsqrt()

    @torch.inference_mode()
    def evaluate(self, table: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the layers of `Terms` for a (cell, channel) table of any length."""
        device, found = self.level.device, []
        for start in range(0, max(len(table), 1), PIECE):
            rows = torch.from_numpy(as_rows("table", table[start : start + PIECE].T).T)
            means = torch.tensor(mean[start : start + PIECE], dtype=torch.float32)
            found.append(torch.stack(self(rows.to(device), means.to(device))).cpu())
        return torch.cat(found, dim=-1).numpy()

    def linear_term(self, table: np.ndarray) -> np.ndarray:
        """Return the (fold, cell) part of the MLP's output that is linear in the features."""
        features = torch.from_numpy(table[:, : self.inputs].T)
        return (self.linear[..., 0].cpu() @ features).numpy()

    @property
    def coefficients(self) -> np.ndarray:
        """The (node, channel) coefficients of `local_terms`, as a mean over the fold models."""
        return self.local.mean(dim=0).cpu().numpy()

    def under(self, transform: SqrtTransform) -> TrendModel:
        """Return a copy with the same weights, and another transform."""
        other = copy(self)
        other.transform = transform
        return other

    def covariance_terms(self, cells_a_length: float) -> dict[str, Tensor]:
        """Return each fold model's nugget, sills, ranges in cells, and stretch, as (fold, 1)."""
        values = self.values()
        terms = {
            name: cells_a_length * values[name].exp() for name in ("short_range", "long_range")
        }
        terms["stretch"] = values["stretch"].exp()
        for name in ("short", "long", "nugget"):
            terms[name] = (2 * values[f"{name}_sigma"]).exp()
        terms["nugget"] = terms["nugget"] + 1e-3
        return terms

    @torch.no_grad()
    def covariance(self, cells_a_length: float) -> AnisotropicCovariance:
        """Return the geometric mean of the fold models' covariances."""
        found = self.covariance_terms(cells_a_length).items()
        terms = {name: term.double().prod().item() ** (1 / len(term)) for name, term in found}
        return AnisotropicCovariance(
            nugget=terms["nugget"],
            sills=(terms["short"], terms["long"]),
            ranges=(terms["short_range"], terms["long_range"]),
            stretch=terms["stretch"],
        )


def build_trend_models(
    features: Standardiser, width: int, fold_models: int, transform: SqrtTransform, nodes: int
) -> dict[str, TrendModel]:
    """The `prior` model exists if there are features beyond the shared ones."""
    inputs = {SURFACE: features.shared}
    if features.standardised > features.shared:
        inputs[PRIOR] = features.standardised
    return {
        name: TrendModel(name, count, width, fold_models, transform, nodes)
        for name, count in inputs.items()
    }
