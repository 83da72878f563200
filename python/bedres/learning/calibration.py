"""What every method takes from spatial cross-validation: its errors, and weights from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy  # Loads `optimize` on first use, which predict never comes to.

from bedres.constants import Z90

_RESAMPLES = 100  # of the block bootstrap


@dataclass(frozen=True)
class DistanceBand:
    """Validation from `near` to `far` metres from radar, where a share `ice` of the ice lies.

    The RMSEs are in metres, at `cells` hidden cells of picks: of the `bed`, of the `prior` as it
    is, and of plain `kriging` from the other picks. Each is None if it could not be measured.
    """

    near: float
    far: float | None
    ice: float
    cells: int
    bed: float | None
    prior: float | None
    kriging: float | None


@dataclass(frozen=True)
class Validated:
    """RMSE in metres at `cells` cells of training picks, each by a network that never saw it.

    `network` is without kriging and `conditioned` with it. `prior` is None if there is no prior.
    """

    cells: int
    prior: float | None
    network: float
    conditioned: float


@dataclass(frozen=True)
class Expected:
    """What of `Validated` a user can expect between flight lines. The rest is None, or left out."""

    cells: int = 0
    prior: float | None = None
    network: float | None = None
    conditioned: float | None = None
    by_distance: Sequence[DistanceBand] = ()

    @classmethod
    def of(cls, validated: Validated, by_distance: Sequence[DistanceBand]) -> Expected:
        """For a validation that no prior can have flattered."""
        return cls(**vars(validated), by_distance=by_distance) if validated.cells else cls()

    def no_better_than(self, without_prior: float, *, prior_is_tested: bool) -> Expected:
        """Allow for a prior that was made from the picks, which a smooth one can hide.

        Only the RMSE `without_prior` is safe from that. The prior's own stands if it `is_tested`.
        """
        if self.conditioned is None or self.network is None:
            return self
        safer = max(self.conditioned, without_prior)
        return Expected(
            cells=self.cells,
            prior=self.prior if prior_is_tested else None,
            network=self.network if self.network >= safer else None,
            conditioned=safer,
            by_distance=self.by_distance if safer == self.conditioned else (),
        )


def shrinkage_weights(columns: np.ndarray, target: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Regress the target on the columns, and shrink each weight towards zero.

        w = b max(0, 1 - var(b) / b^2)

    b is the least-squares weight, bounded to [0, 1], and var(b) its variance in a bootstrap over
    whole blocks. So a weight that is no larger than its standard error becomes zero.
    """
    _, block = np.unique(block, return_inverse=True)
    both = np.column_stack([columns, target])
    moments = np.zeros((block.max() + 1, both.shape[1], both.shape[1]))
    np.add.at(moments, block, both[:, :, None] * both[:, None, :])

    def solve(moment: np.ndarray) -> np.ndarray:
        gram = moment[:-1, :-1] + (1e-6 * moment[-1, -1] + 1e-9) * np.eye(columns.shape[1])
        root = np.linalg.cholesky(gram)
        return scipy.optimize.lsq_linear(
            root.T, np.linalg.solve(root, moment[:-1, -1]), (0, 1), "bvls"
        ).x

    draws = np.random.default_rng(0).integers(len(moments), size=(_RESAMPLES, len(moments)))
    weight_variance = np.var([solve(moments[draw].sum(axis=0)) for draw in draws], axis=0)
    shares = solve(moments.sum(axis=0))
    return shares * np.clip(1 - weight_variance / np.maximum(shares**2, 1e-12), 0, 1)


def coverage_factor(
    error: np.ndarray, variance: np.ndarray | float, weight: np.ndarray | None = None
) -> float:
    """Return the factor on sigma with which the 90% interval holds 90% of the errors, by `weight`.

    factor = (90% quantile of |error| / sigma) / 1.645
    """
    size = np.abs(error) / np.sqrt(variance)
    order = np.argsort(size)
    weight = np.ones(len(size)) if weight is None else weight[order]
    below = np.cumsum(weight) - weight
    return float(size[order[np.searchsorted(below, 0.9 * below[-1])]]) / Z90


def telling_share(variance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return how much a hidden pick's error tells of a map's `variance` V, given its own `noise`.

    It is (V / (V + noise))^2: the Fisher information on log V, over that of an exact pick.
    """
    return np.square(variance / (variance + noise))
