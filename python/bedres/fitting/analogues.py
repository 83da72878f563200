"""Fits the `Analogues`, by kriging among the features (Rasmussen and Williams 2006, chapter 2).

What the surface model's start leaves at the picks, on the root scale, is a Gaussian process with

    mean       = g response . x
    covariance = g g' (0.3 + (spread x) . (spread x') + likeness^2 k(x, x'))
               + a a' (short^2 exp(-d / short_range) + long^2 exp(-d / long_range) + nugget^2)
    k(x, x')   = exp(-|relevance (x - x')|^2 / 2)

x are the standardised features less their mean at the picks, d is the distance in lengths, g the
`gain` of the trend, and a = 0.2 + 0.8 g. The first line of the covariance is the trend. The second
is left to the map's own kriging, and only keeps neighbouring picks from counting twice.

The numbers are those of a `Start`. A survey rescales each term by maximum likelihood.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bedres.fitting.start import Start
from bedres.fitting.training_data import TrainingData
from bedres.learning.optimiser import AdamW
from bedres.learning.training_picks import FEWEST_CELLS
from bedres.stages.lengths import survey_weight
from bedres.stages.trend.analogues import Analogues
from bedres.stages.trend.trend_model import TrendModel

_MOST = 512  # analogues
# So many analogues are too thin a sample of a survey between these sizes.
_PHASED_OUT = 2000.0, 4000.0  # soundings
_LEVEL_VARIANCE = 0.3
_LEAST_NUGGET = 1e-3
_STEPS = 8
_RATE = 0.25
_FIRMNESS = 3.0  # of the log of each term's scale


def analogue_share(picks: TrainingData) -> float:
    """Return the share of their weight that the analogues get, from 0 to 1.

    It rises from nothing at the fewest picks that can be validated.
    """
    fading = np.interp(picks.soundings, _PHASED_OUT, [1, 0])
    return float(fading * survey_weight(max(len(picks.cells) - FEWEST_CELLS, 0)))


class Places(NamedTuple):
    """Their centred `features`, their `points` in lengths, and the `gain` of the trend."""

    features: Tensor
    points: Tensor
    gain: Tensor


class Covariances(NamedTuple):
    """The terms of the covariance between two sets of places, but for the nugget."""

    level: Tensor
    linear: Tensor
    alike: Tensor
    short: Tensor
    long: Tensor


def likeness(first: Tensor, second: Tensor) -> Tensor:
    """Return exp(-|a - b|^2 / 2) for each row a of the first and each row b of the second."""
    exponent = torch.addmm(-0.5 * second.square().sum(dim=1), first, second.T)
    return exponent.sub_(0.5 * first.square().sum(dim=1, keepdim=True)).exp_()


def process_mean(start: Start, places: Places) -> Tensor:
    return places.gain * (places.features @ start.response)


def nugget(start: Start, places: Places) -> Tensor:
    return (start.nugget * (0.2 + 0.8 * places.gain)).square() + _LEAST_NUGGET


def covariances(start: Start, first: Places, second: Places) -> Covariances:
    gains = torch.outer(first.gain, second.gain)
    sizes = torch.outer(0.2 + 0.8 * first.gain, 0.2 + 0.8 * second.gain)
    distance = torch.cdist(first.points, second.points, compute_mode="donot_use_mm_for_euclid_dist")
    alike = likeness(first.features * start.relevance, second.features * start.relevance)
    return Covariances(
        level=_LEVEL_VARIANCE * gains,
        linear=gains * (first.features * start.spread**2 @ second.features.T),
        alike=gains * start.likeness**2 * alike,
        short=sizes * start.short**2 * torch.exp(-distance / start.short_range),
        long=sizes * start.long**2 * torch.exp(-distance / start.long_range),
    )


def fit_analogues(model: TrendModel, picks: TrainingData) -> Analogues:
    """Return those of the surface `model`. Each fold model weighs only its own picks."""
    chosen = _chosen(picks)
    found = Analogues.zeros(picks.fold_models, model.inputs, len(chosen))
    if not len(chosen):
        return found
    start = Start.shipped(picks.features.names[: model.inputs], picks.settings.train.start)
    first, _, _, gain = model.evaluate(picks.table[chosen], picks.mean[chosen])
    left = torch.from_numpy(picks.root[chosen] - first).double()
    features = torch.from_numpy(picks.table[chosen, : model.inputs]).double()
    centre, points = features.mean(dim=0), picks.points[chosen] / picks.cells_a_length
    places = Places(
        features - centre, torch.from_numpy(points), torch.from_numpy(gain.mean(axis=0)).double()
    )
    terms, mean = torch.stack(covariances(start, places, places)), process_mean(start, places)
    own, stated = nugget(start, places), torch.from_numpy(picks.root_error[chosen]).square()
    scales, nugget_scale, mean_scale = _adapted(terms, own, stated, mean, left.mean(dim=0))
    system = torch.tensordot(scales, terms, 1) + torch.diag(nugget_scale * own + stated)

    relevance, centres, own_weights, own_linear, constant = map(torch.from_numpy, found)
    relevance[:], centres[:] = start.relevance, features * start.relevance
    for fold_model in range(picks.fold_models):
        seen = torch.from_numpy(picks.fold[chosen] != fold_model)
        weights = torch.zeros_like(mean)
        missed = (left[fold_model] - mean_scale * mean)[seen]
        weights[seen] = torch.linalg.solve(system[seen][:, seen], missed) * places.gain[seen]
        linear = scales[1] * start.spread**2 * (weights @ places.features)
        linear += mean_scale * start.response
        own_weights[fold_model] = scales[2] * start.likeness**2 * weights
        own_linear[fold_model] = linear
        constant[fold_model] = scales[0] * _LEVEL_VARIANCE * weights.sum() - linear @ centre
    return found


def _chosen(picks: TrainingData) -> np.ndarray:
    """Draw the analogues among the cells of picks, each as often as it counts."""
    if not (analogue_share(picks) > 0 and picks.settings.loss.radar > 0):
        return np.empty(0, int)
    counts = picks.share * picks.emphasis(picks.points) * ~picks.outlier
    random = np.random.default_rng(picks.settings.train.seed)
    count = min(_MOST, int(np.count_nonzero(counts)))
    return np.sort(random.choice(len(counts), count, replace=False, p=counts / counts.sum()))


def _adapted(
    terms: Tensor, own: Tensor, stated: Tensor, mean: Tensor, left: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the factors on the `terms` of the covariance C, on the picks' `own` nugget, and on the
    `mean`. The picks' `stated` variance stays. With u the logs of the factors, they lower

        n / 2 log(r' C^-1 r) + log det(C) / 2 + 3 |u|^2,      r = left - mean,

    which leaves the size of the whole free. The mean's factor is 1 + u / 2, and may change sign.
    """
    terms, own, stated, mean, left = (part.float() for part in (terms, own, stated, mean, left))
    logs = torch.zeros(len(terms) + 2, requires_grad=True)
    optimiser = AdamW([logs])
    for _ in range(_STEPS):
        system = torch.tensordot(logs[:-2].exp(), terms, 1)
        root = torch.linalg.cholesky(system + torch.diag(logs[-2].exp() * own + stated))
        missed = (left - (1 + logs[-1] / 2) * mean)[:, None]
        size = torch.linalg.solve_triangular(root, missed, upper=False).square().sum()
        loss = len(left) / 2 * torch.log(size + 1e-9) + root.diagonal().log().sum()
        (loss + _FIRMNESS * logs.square().sum()).backward()
        optimiser.step(_RATE)
        optimiser.zero_grad()
    found = logs.detach().double()
    return found[:-2].exp(), found[-2].exp(), 1 + found[-1] / 2
