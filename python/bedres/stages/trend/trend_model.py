"""The two trend models. Each gives a trend of the thickness, and the covariance of its residuals.

The `surface` model never sees the prior. It starts from a first guess that thins on steep slopes
and towards margins on land. The `prior` model starts from the prior. To each start, an MLP adds
what it has learned, but no steep ice passes a yield stress. Both work on the square root of the
thickness, so that relief and error are smaller where the ice is thin.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import log
from types import ModuleType
from typing import Any, Generic, NamedTuple

import numpy as np

from bedres.constants import GRAVITY, ICE_DENSITY
from bedres.geostats.kriging import AnisotropicCovariance
from bedres.kernels.arguments import as_rows
from bedres.kernels.tables import linear_sums, perceptrons
from bedres.learning.arrays import Values
from bedres.learning.standardising import Standardiser
from bedres.model.record import Weights
from bedres.stages.trend.analogues import Analogues
from bedres.stages.trend.features import RAW
from bedres.stages.trend.transform import SqrtTransform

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
_DEFAULT_ROW = np.array(list(DEFAULTS.values()), np.float32)
# Between these slopes, ice comes to be bounded by its yield stress. On gentler ones, thick ice
# bridges its steeper patches.
_GENTLE = 0.15  # m/m
_STEEP = 0.4  # m/m
# Cells that a trend model takes at once, which stay in the cache.
PIECE = 16384


def plastic_thickness(slope: Values, stress: Values | float) -> Values:
    """Return h = stress / (rho g slope), in metres, of perfectly plastic ice (Nye 1952)."""
    return stress / (ICE_DENSITY * GRAVITY * slope)


class Terms(NamedTuple, Generic[Values]):
    """Each is (fold, cell), on the root scale. A trend is its `start` plus what the MLP has
    `learned`.

    `amplitude` is the local size of what it leaves, and `gain` what a unit of MLP output adds.
    """

    start: Values
    learned: Values
    amplitude: Values
    gain: Values


_ARRAYS = "hidden", "bias", "output", "linear", "physical", "level", "local"


@dataclass(frozen=True)
class TrendModel:
    """One MLP, a linear term plus a perceptron, and one covariance for each fold model.

    The first axis of each array is the fold model. `physical` holds departures from `DEFAULTS`,
    `level` the mean of the root at the model's own picks, and `local` the (node, channel)
    coefficients of `local_terms`.
    """

    name: str
    transform: SqrtTransform
    hidden: np.ndarray
    bias: np.ndarray
    output: np.ndarray
    linear: np.ndarray
    physical: np.ndarray
    level: np.ndarray
    local: np.ndarray
    analogues: Analogues

    @classmethod
    def zeros(
        cls,
        name: str,
        inputs: int,
        width: int,
        fold_models: int,
        transform: SqrtTransform,
        nodes: int,
    ) -> TrendModel:
        """Return one that has learned nothing, and so gives its start."""
        shapes = (
            [inputs, width],
            [1, width],
            [width, 2],
            [inputs, 2],
            [len(DEFAULTS)],
            [1],
            [nodes, inputs + 1],
        )
        arrays = {
            key: np.zeros((fold_models, *shape), np.float32)
            for key, shape in zip(_ARRAYS, shapes, strict=True)
        }
        return cls(name, transform, **arrays, analogues=Analogues.zeros(fold_models, inputs, 0))

    @property
    def inputs(self) -> int:
        return self.linear.shape[1]

    def weights(self) -> Weights:
        """Return its arrays under the names by which a model stores them."""
        own = {key: getattr(self, key) for key in _ARRAYS}
        own |= {f"analogues.{key}": values for key, values in self.analogues._asdict().items()}
        return {f"trend_models.{self.name}.{key}": values for key, values in own.items()}

    def with_weights(self, weights: Weights) -> TrendModel:
        found = [weights[name] for name in self.weights()]
        own: dict[str, Any] = dict(zip(_ARRAYS, found, strict=False))
        return replace(self, **own, analogues=Analogues(*found[len(_ARRAYS) :]))

    def only(self, fold_model: int) -> TrendModel:
        """Return a view that has just one of the fold models."""
        own = slice(fold_model, fold_model + 1)
        return self.with_weights({name: values[own] for name, values in self.weights().items()})

    def terms(
        self, table: Values, mean: Values, outputs: Values, physical: Values, library: ModuleType
    ) -> Terms[Values]:
        """Map a (cell, channel) or (fold, cell, channel) table of features, on the root scale.

            taper = sqrt(1 - exp(-distance to the margin / margin_width))
            guess = (level + z0) (slope / the picks' mean slope)^(-slope_power / 2) - z0
            surface model:  trend = taper (guess + MLP)
            prior model:    trend = prior + (1 - prior_share) (taper guess - prior) + taper MLP

        `mean` is the local mean thickness at each cell, and z0 the transform's `zero`. Shallow ice
        of one driving stress tau has h = tau / (rho g slope) (Nye 1952): a `slope_power` of 1.
        On a whole glacier, the guess of `shallow_ice` takes the place of taper x guess.

        The MLP's (fold, 2, cell) `outputs` and the `physical` parameters are arrays of a `library`:
        NumPy to map, and PyTorch to learn.
        """
        raw = {name: table[..., index] for index, name in enumerate(RAW, -len(RAW))}
        transform, values, exp = self.transform, _values(physical, library), library.exp
        # The valley wall: thickness rises to its full value over a width that grows with it.
        width = mean * exp(values["margin_width"])
        taper = (1 - exp(-raw["raw.margin"] / width)).clip(min=0.01) ** 0.5
        power = -0.5 * values["slope_power"] * (raw["raw.log_slope"] - transform.log_slope)
        level, zero = library.asarray(self.level) + values["level"], transform.zero
        guess = ((level + zero) * exp(power) - zero).clip(min=0)

        unit = transform.prior_unit if self.name == PRIOR else 1.0
        start, gain = taper * guess, taper * unit
        learned, guessed = gain * outputs[:, 0], transform.guessed(raw["raw.whole"])
        if guessed.any():
            start = start + guessed * (self._whole_glacier(raw, values, taper, library) - start)
        amplitude = unit * exp(outputs[:, 1].clip(-2, 2)) * (0.2 + 0.8 * taper)
        if self.name == PRIOR:
            prior = transform.root(raw["raw.prior"], mean)
            learned = learned + (1 - values["prior_share"]) * (start - prior)
            learned = learned + gain * values["level"]
            start = library.broadcast_to(prior, learned.shape)
        if not (raw["raw.steepness"] > _GENTLE).any():
            return Terms(start, learned, amplitude, gain)
        trend, stress = start + learned, exp(values["yield_stress"])
        limit = self._yield_stress_limit(trend, mean, raw["raw.steepness"], stress)
        if self.name == SURFACE:
            start = start * self._yield_stress_limit(start, mean, raw["raw.steepness"], stress)
        return Terms(start, trend * limit - start, amplitude * limit, gain * limit)

    def _whole_glacier(
        self, raw: dict[str, Values], values: dict[str, Values], taper: Values, library: ModuleType
    ) -> Values:
        """Return the guess of `shallow_ice` on the root scale, as the picks have changed it."""
        widening = library.exp(values["margin_width"] - DEFAULTS["margin_width"])
        width = raw["raw.margin_width"].clip(min=1) * widening
        share = (1 - library.exp(-raw["raw.margin"] / width)).clip(min=1e-4) ** 0.5
        share = share * library.exp(
            values["guess_power"] * library.log(raw["raw.guess"].clip(min=1e-3))
        )
        return (self.transform.root(share, 1.0) + taper * values["level"]).clip(min=0)

    def _yield_stress_limit(
        self, root: Values, mean: Values, slope: Values, stress: Values
    ) -> Values:
        """Return the factor on z that keeps the driving stress of steep ice under its yield stress.

            h_max = the `plastic_thickness`
            factor = (1 + steep^2 (z / z(h_max))^8)^(-1/8)

        `steep` rises from 0 to 1 between slopes of 0.15 and 0.4. Squares and roots are quicker
        than other powers.
        """
        steep = ((slope - _GENTLE) / (_STEEP - _GENTLE)).clip(0, 1)
        most = plastic_thickness(slope.clip(min=_GENTLE), stress)
        load = (((root / self.transform.root(most, mean)) ** 2) ** 2) ** 2
        return 1 / (((1 + steep**2 * load) ** 0.5) ** 0.5) ** 0.5

    def mlp(self, features: np.ndarray) -> np.ndarray:
        """Take (channel, cell) features to (fold, 2, cell) outputs."""
        return perceptrons(features, self.hidden, self.bias[:, 0], self.output, self.linear)

    def evaluate(self, table: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the layers of `Terms` for a (cell, channel) table of any length."""
        found = np.empty((len(Terms._fields), len(self.level), len(table)), np.float32)
        for start in range(0, len(table), PIECE):
            piece = slice(start, start + PIECE)
            rows, means = as_rows("table", table[piece].T), mean[piece].astype(np.float32)
            terms = self.terms(rows.T, means, self.mlp(rows[: self.inputs]), self.physical, np)
            for layer, values in zip(found, terms, strict=True):
                layer[:, piece] = values
        return found

    def linear_term(self, table: np.ndarray) -> np.ndarray:
        """Return the (fold, cell) part of the MLP's output that is linear in the features."""
        return linear_sums(table[:, : self.inputs].T, self.linear[..., 0])

    @property
    def coefficients(self) -> np.ndarray:
        """The (node, channel) coefficients of `local_terms`, as a mean over the fold models."""
        return self.local[0] if len(self.local) == 1 else self.local.mean(axis=0)

    def covariance(self, cells_a_length: float) -> AnisotropicCovariance:
        """Return the geometric mean of the fold models' covariances."""
        found = covariance_terms(self.physical, cells_a_length, np).items()
        terms = {name: term.prod(dtype=float).item() ** (1 / len(term)) for name, term in found}
        return AnisotropicCovariance(
            nugget=terms["nugget"],
            sills=(terms["short"], terms["long"]),
            ranges=(terms["short_range"], terms["long_range"]),
            stretch=terms["stretch"],
        )


def _values(physical: Values, library: ModuleType) -> dict[str, Values]:
    """Return each parameter of `DEFAULTS` as (fold, 1)."""
    defaults = library.asarray(_DEFAULT_ROW)
    return dict(zip(DEFAULTS, (physical + defaults).T[..., None], strict=True))


def covariance_terms(
    physical: Values, cells_a_length: float, library: ModuleType
) -> dict[str, Values]:
    """Return each fold model's nugget, sills, ranges in cells, and stretch, as (fold, 1)."""
    values, exp = _values(physical, library), library.exp
    terms = {name: cells_a_length * exp(values[name]) for name in ("short_range", "long_range")}
    terms["stretch"] = exp(values["stretch"])
    for name in ("short", "long", "nugget"):
        terms[name] = exp(2 * values[f"{name}_sigma"])
    terms["nugget"] = terms["nugget"] + 1e-3
    return terms


def stored_weights(trend_models: Mapping[str, TrendModel]) -> Weights:
    return {name: one for model in trend_models.values() for name, one in model.weights().items()}


def build_trend_models(
    features: Standardiser, width: int, fold_models: int, transform: SqrtTransform, nodes: int
) -> dict[str, TrendModel]:
    """The `prior` model exists if there are features beyond the shared ones."""
    inputs = {SURFACE: features.shared}
    if features.standardised > features.shared:
        inputs[PRIOR] = features.standardised
    return {
        name: TrendModel.zeros(name, count, width, fold_models, transform, nodes)
        for name, count in inputs.items()
    }
