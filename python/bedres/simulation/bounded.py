"""Turns normal deviates into thicknesses that have a given mean and spread, and lie in bounds.

    thickness = U cdf((x + sqrt(rho) z) / sqrt(1 - rho)),      U = max(2.1 mean, mean + 2 sigma)

for a standard normal z. With cdf(x) = mean / U it has that mean, and rho gives it the variance
sigma^2, which is U^2 (cdf(x) cdf(-x) - 2 T(x, sqrt((1 - rho) / (1 + rho)))) with Owen's T (Owen
1956).

A small sigma leaves it nearly normal. A lognormal would do as well below, but somewhere on a
glacier its tail gives ice three times as thick as any map has it.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy

# The widest sigma, over the mean. If it were wider, a few members would hold all of the ice.
WIDEST = 1.5
_THICKEST = 2.1  # means
_HEADROOM = 2.0  # sigmas
_HALVINGS = 40


def _upper(relative: np.ndarray) -> np.ndarray:
    return np.maximum(_THICKEST, 1 + _HEADROOM * relative)


@cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Return values of sigma over the mean, and sqrt(rho) for each, found by bisection."""
    relative = np.linspace(0, WIDEST, 151)
    share = 1 / _upper(relative)
    x, root = scipy.special.ndtri(share), np.zeros_like(relative)
    for step in 0.5 ** np.arange(1, _HALVINGS):
        rho = np.square(root + step)
        variance = share * (1 - share) - 2 * scipy.special.owens_t(
            x, np.sqrt((1 - rho) / (1 + rho))
        )
        root += step * (variance < np.square(relative * share))
    return relative, root


class Bounded:
    def __init__(self, mean: np.ndarray, sigma: np.ndarray) -> None:
        relative = np.minimum(sigma / np.maximum(mean, 1e-3), WIDEST)
        upper, root = _upper(relative), np.interp(relative, *_table()).astype(np.float32)
        self._upper, rest = upper * mean, np.sqrt(1 - root**2)
        self._shift, self._gain = scipy.special.ndtri(1 / upper) / rest, root / rest

    def thickness(self, normal: np.ndarray) -> np.ndarray:
        return self._upper * scipy.special.ndtr(self._shift + self._gain * normal)
