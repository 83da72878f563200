"""Thickness that is never negative, and still has a given mean and spread."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

# Of the normal value that is cut off at zero: its mean over its sigma. At the first, four members
# in five have no ice and the spread is 2.7 times the mean. At the last, none is ever cut.
_RATIOS = np.linspace(-0.85, 6, 700)


def before_clipping(mean: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and sigma of a normal value whose positive part has this mean and spread.

    Where the ice is so thin that no reasonable value has, the mean is kept and the spread is less.

    >>> np.round(before_clipping(np.array([90.0, 9]), np.array([9.0, 9])), 1).tolist()
    [[90.0, 7.1], [9.0, 11.6]]
    """
    share, density = ndtr(_RATIOS), np.exp(-0.5 * _RATIOS**2) / np.sqrt(2 * np.pi)
    first = _RATIOS * share + density
    deviation = np.sqrt(_RATIOS * first + share - first**2)
    wanted = mean / spread
    ratio = np.interp(wanted, first / deviation, _RATIOS)
    sigma = mean / np.interp(ratio, _RATIOS, first)
    never_cut = ratio >= _RATIOS[-1]
    return np.where(never_cut, mean, ratio * sigma), np.where(never_cut, spread, sigma)
