"""Each member predicts the fold that it never saw. That decides trust, and the size of errors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from bedres.constants import SIGMA_PER_MAD
from bedres.gap_kriging import Neighbours, PickTree, hiding_squares
from bedres.learning.calibration import covering_factor, supported_shares
from bedres.learning.gaps.error_model import GROWTH_CELLS, ExpertTrust, GapCalibration, prior_weight
from bedres.learning.gaps.experts import PRIOR, SURFACE, Expert
from bedres.learning.gaps.pick_table import PickTable
from bedres.learning.gaps.prior_check import PriorCheck, check_prior, seen_picks
from bedres.learning.gaps.trends import parts_of
from bedres.learning.networks.ensemble import Ensemble
from bedres.learning.standardising import Standardiser
from bedres.learning.validation import at_picks
from bedres.physics import rms, smoothstep
from bedres.regional import RegionalField
from bedres.tiling import blocks

_MOST_HELD, _RANGE_SAMPLES = 100_000, 20_000
# Trust and the error's scale vary between nodes this many cells apart, where so many cells of picks
# outweigh the value for the whole region.
_NODE_CELLS, _TRUST_CAUTION, _SCALE_CAUTION = 96, 3000.0, 500.0
# One member, which lacks a fold, is noisier than the mean of all, and so earns less trust.
_ENSEMBLE_GAIN = 1.25
# Kriging from so many neighbours is fully trusted if it earns this share of its weight.
_FEW_NEIGHBOURS, _ENOUGH_SHARED = 18, 0.7
_GROWTHS = np.linspace(0, 0.6, 13)
# With this many squares of picks, errors are set halfway to those of untested ice.
_FEW_SQUARES = 2.0
# How far from 1, before any pick is seen, the trust in the surface expert and in its fine path lie.
_SURFACE_DOUBT, _FINE_DOUBT = 0.5, 0.12


@dataclass(frozen=True)
class Missed:
    """What kriging from the other folds misses at each held-out pick, on the root scale.

    It misses `start` of the picks less the expert's start, and `learned` and `deep` of those parts,
    which are what they can add. `sigma` is the size that the expert expects of what is left.
    """

    start: np.ndarray
    learned: np.ndarray
    deep: np.ndarray
    sigma: np.ndarray


class OutOfFold:
    """`held` indexes the picks that are predicted, member after member."""

    def __init__(self, picks: PickTable, experts: Mapping[str, Expert]) -> None:
        self.picks, self.experts, self.training_set = picks, experts, picks.training_set
        members, count = self.training_set.members, self.training_set.settings.predict.neighbours
        step = 1 + len(picks.fold) // _MOST_HELD
        self._held = [
            np.flatnonzero((picks.fold == member) & ~picks.suspect)[::step]
            for member in range(members)
        ]
        self.held = np.concatenate(self._held)
        self._near: list[Neighbours] = [
            PickTree(picks.points, picks.grid, picks.fold != member).query(picks.points[own], count)
            for member, own in enumerate(self._held)
        ]
        self.distance = np.concatenate([near.distance for near in self._near])
        self._last: tuple[torch.Tensor, np.ndarray] | None = None

    @cached_property
    def features(self) -> list[Standardiser]:
        """For each member, the standardiser with the range of inputs that it has seen."""
        table, step = self.training_set.table, 1 + len(self.picks.fold) // _RANGE_SAMPLES
        return [
            self.training_set.features.ranged(
                table[np.flatnonzero(self.picks.fold != member)[::step]].T
            )
            for member in range(self.training_set.members)
        ]

    def deep_at_picks(self, network: Ensemble) -> np.ndarray:
        """Return the deep branch's (member, pick) metres, which are NaN off the studied patches.

        The last result is remembered: calibration asks for it again, after the last epoch has.
        """
        weights = torch.cat([weight.detach().flatten() for weight in network.deep.parameters()])
        if self._last is None or not weights.equal(self._last[0]):
            self._last = weights, self._run_deep(network)
        return self._last[1]

    def _run_deep(self, network: Ensemble) -> np.ndarray:
        training_set = self.training_set
        chosen = np.zeros(len(training_set.cells), bool)
        chosen[training_set.sampled] = True
        which, outputs = at_picks(network, training_set, training_set.studied, chosen)
        deep = np.full((training_set.members, len(self.picks.root)), np.nan, np.float32)
        deep[:, np.searchsorted(training_set.sampled, which)] = training_set.scale * outputs.deep
        return deep

    def missed(self, name: str, deep: np.ndarray) -> Missed:
        picks, expert, found = self.picks, self.experts[name], []
        for member, (held, near) in enumerate(zip(self._held, self._near, strict=True)):
            # Only the held-out picks and their neighbours need a trend.
            used = np.union1d(held, near.picks[near.picks >= 0])
            parts = parts_of(
                expert,
                self.features[member],
                self.training_set.table[used],
                np.nan_to_num(deep[:, used]),
                wary=self.training_set.settings.train.shrink,
                member=member,
            )
            index = np.where(near.picks < 0, -1, np.searchsorted(used, near.picks))
            own, covariance = np.searchsorted(used, held), expert.covariance(member)
            noise = np.square(picks.root_error[used] / parts.scale)
            weights = covariance.weights(
                picks.points[used],
                noise,
                picks.points[held],
                picks.flow[held],
                near._replace(picks=index),
            )
            scale, left = parts.scale[own], picks.root[used] - parts.start
            columns = [
                part[own] - scale * weights.apply(part / parts.scale)
                for part in (left, parts.learned, parts.deep)
            ]
            sigma = scale * np.sqrt(weights.variance + noise[own])
            found.append([*columns, sigma])
        return Missed(*np.hstack(found))

    def metres(self, error: np.ndarray) -> np.ndarray:
        """Take the held-out picks' errors from the root scale to metres."""
        root, scale = self.picks.root[self.held], self.picks.scale
        return scale.thickness(root) - scale.thickness(root - error)

    def monitor(self, network: Ensemble) -> tuple[float, float]:
        """Return the surface expert's RMSE with all of the deep branch, and the prior's RMSE."""
        missed = self.missed(SURFACE, self.deep_at_picks(network))
        error = self.metres(missed.start - missed.learned - missed.deep)
        return rms(error), rms(self.picks.cells.residual[self.held])

    def calibrate(self, deep: np.ndarray) -> GapCalibration:
        """`deep` is the trained network's `deep_at_picks`."""
        picks = self.picks
        studied = np.isfinite(deep[0, self.held])
        trusts, errors, sigmas = {}, {}, {}
        for name in self.experts:
            trusts[name], error, sigma = self._trust(name, self.missed(name, deep), studied)
            errors[name] = self.metres(error)
            sigmas[name] = sigma * picks.scale.metres_per_unit(picks.root[self.held] - error)
        tested = float(np.percentile(self.distance, 95))
        calibration = GapCalibration(
            method="gaps",
            scale=picks.scale,
            deep_scale=self.training_set.scale,
            experts=trusts,
            prior=self._check_prior() if PRIOR in self.experts else None,
            tested=tested,
            untested_ice=float(np.mean(picks.ice_distance > tested)),
            caution=1 / (1 + ((picks.square.max() + 1.0) / _FEW_SQUARES) ** 2),
            without_prior=rms(errors[SURFACE]),
        )
        if PRIOR in self.experts:
            calibration = replace(calibration, surface_trust=self._surface_trust(errors, sigmas))
        return calibration

    def _trust(
        self, name: str, missed: Missed, studied: np.ndarray
    ) -> tuple[ExpertTrust, np.ndarray, np.ndarray]:
        """Return an expert's trust, and the errors and their expected sizes under it."""
        grid, points = self.picks.grid, self.picks.points[self.held]
        fine, deep = RegionalField(1.0), 1.0
        if self.training_set.settings.train.shrink:
            square = self.picks.square[self.held]
            weight = _robust_weight(missed.start - missed.learned, missed.sigma)
            learned, target = weight * missed.learned, weight * missed.start
            # A prior is changed only on evidence. A first guess is so crude that the fine path,
            # which its penalties hold back, is believed unless validation speaks against it.
            if name == PRIOR:
                usual = float(supported_shares(learned[:, None], target, square)[0])
            else:
                usual = _slope_near_one(learned, target, square, _FINE_DOUBT)
            usual = min(_ENSEMBLE_GAIN * usual, 1.0)
            caution = _TRUST_CAUTION * np.mean(learned**2) + 1e-9
            fine = RegionalField.pooled(
                grid,
                points,
                _ENSEMBLE_GAIN * learned * target,
                learned**2,
                side=_NODE_CELLS,
                usual=usual,
                caution=caution,
            )
            fine = replace(fine, values=np.clip(fine.values, 0, min(1, 2 * usual)).tolist())
            target = target - fine.at(grid, points) * learned
            column = (weight * missed.deep)[studied, None]
            deep = (
                float(supported_shares(column, target[studied], square[studied])[0])
                if studied.any()
                else 0.0
            )
        error = missed.start - fine.at(grid, points) * missed.learned - deep * missed.deep

        reach = 1 + self.distance / GROWTH_CELLS
        growth = float(
            min(_GROWTHS, key=lambda power: _laplace_cost(error, missed.sigma * reach**power))
        )
        sigma = missed.sigma * reach**growth
        # Squares, held back from the wildest, tell a rough district from a smooth one.
        size = np.square(error / sigma)
        size = np.minimum(size, np.percentile(size, 98)) + 1e-9
        usual = covering_factor(error, sigma**2) ** 2
        local = size * usual / size.mean()
        factor = RegionalField.pooled(
            grid,
            points,
            local,
            np.ones(len(size)),
            side=_NODE_CELLS,
            usual=usual,
            caution=_SCALE_CAUTION,
        )
        trust = ExpertTrust(fine, deep, self._kriging_trust(name), factor, growth)
        return trust, error, sigma * np.sqrt(factor.at(grid, points))

    def _kriging_trust(self, name: str) -> float:
        """Krige the prior's misfit only as far as neighbouring picks share it: it may be noise."""
        picks, expert = self.picks, self.experts[name]
        if name != PRIOR or not self.training_set.settings.train.shrink:
            return 1.0
        left = picks.root - picks.scale.root(np.maximum(picks.cells.prior_thickness, 0))
        kriged, tested = np.zeros(len(left)), np.zeros(len(left), bool)
        noise = np.square(picks.root_error / picks.scale.prior_unit)
        for hidden, near in hiding_squares(
            picks.grid, picks.points, 1, _FEW_NEIGHBOURS, _MOST_HELD
        ):
            weights = expert.covariance().weights(
                picks.points, noise, picks.points[hidden], picks.flow[hidden], near
            )
            kriged[hidden], tested[hidden] = weights.apply(left), ~picks.suspect[hidden]
        if not tested.any():
            return 1.0
        share = supported_shares(kriged[tested, None], left[tested], picks.square[tested])[0]
        return float(smoothstep(share, 0, _ENOUGH_SHARED))

    def _surface_trust(self, errors: dict[str, np.ndarray], sigmas: dict[str, np.ndarray]) -> float:
        """Regress the prior expert's error on what the surface expert would add.

        Picks that the prior has seen do not count, and the result is drawn towards 1 by its doubt.
        """
        seen = np.zeros(len(self.picks.root))
        which, shares = seen_picks(self.picks.grid, self.picks.cells)
        seen[which] = shares
        share = 1 - prior_weight(sigmas[SURFACE], sigmas[PRIOR])
        weight = _robust_weight(errors[PRIOR], sigmas[PRIOR]) * np.sqrt(1 - seen[self.held])
        added, target = weight * share * (errors[PRIOR] - errors[SURFACE]), weight * errors[PRIOR]
        return min(
            _slope_near_one(added, target, self.picks.square[self.held], _SURFACE_DOUBT), 1.5
        )

    def _check_prior(self) -> PriorCheck:
        picks, region = self.picks, self.training_set.region
        stated = None
        if picks.ice_stated is not None:
            stated = np.full(len(picks.root), np.nan)
            for block in blocks(region.grid, 1024):
                if len(here := picks.cells.inside(block)):
                    stated[here] = picks.cells.sample(
                        region.read("prior_error", block), block, here
                    )
        return check_prior(picks.grid, picks.cells, stated, picks.ice_stated, picks.ice_distance)


def _slope_near_one(
    column: np.ndarray, target: np.ndarray, square: np.ndarray, leeway: float
) -> float:
    """Regress the target on the column, believing beforehand that the slope is 1 within `leeway`.

    The data count by how well their squares agree on the slope.
    """
    power = np.sum(column**2) + 1e-12
    slope = np.sum(column * target) / power
    by_square = np.bincount(square, column * (target - slope * column))
    spare = np.count_nonzero(by_square) - 3
    doubt = np.sum(by_square**2) / power**2 * (spare + 3) / spare if spare > 0 else np.inf
    return max(float(1 + (slope - 1) * leeway**2 / (leeway**2 + doubt)), 0.0)


def _robust_weight(error: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return factors that make errors alike in size, and hold those past three sigma to that."""
    sigma = np.maximum(sigma, 1e-9)
    size = np.abs(error) / sigma
    limit = 3 * SIGMA_PER_MAD * np.median(size) + 1e-9
    return np.sqrt(limit / np.maximum(size, limit)) / sigma


def _laplace_cost(error: np.ndarray, sigma: np.ndarray) -> float:
    return float(np.log(np.mean(np.abs(error) / sigma) + 1e-9) + np.log(sigma).mean())
