"""A second opinion beside the MLP: ice that looks like the ice at a pick has a bed like that one.

    y(x) = constant + linear . x + sum_i weight_i exp(-|relevance (x - x_i)|^2 / 2)

x are a cell's standardised features, and x_i those at some picks, its *analogues*. This is the mean
of a Gaussian process over the features, which `fitting/analogues.py` finds.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bedres.kernels.tables import likeness_sums, linear_sums


class Analogues(NamedTuple):
    """Each fold model has its own `weights`, `linear` term and `constant`. The `centres` are
    relevance x_i, and are the same for all of them.
    """

    relevance: np.ndarray
    centres: np.ndarray
    weights: np.ndarray
    linear: np.ndarray
    constant: np.ndarray

    @classmethod
    def zeros(cls, fold_models: int, inputs: int, count: int) -> Analogues:
        shapes = (inputs,), (count, inputs), (count,), (inputs,), ()
        return cls(*(np.zeros((fold_models, *shape), np.float32) for shape in shapes))

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    def evaluate(self, table: np.ndarray) -> np.ndarray:
        """Return y for a (cell, channel) table, as a mean over the fold models."""
        if not self.size:
            return np.zeros(len(table), np.float32)
        features = table[:, : self.relevance.shape[1]].T
        alike = likeness_sums(
            features, self.relevance[0], self.centres[0], self.weights.mean(axis=0)
        )
        (linear,) = linear_sums(features, self.linear.mean(axis=0, keepdims=True))
        return self.constant.mean() + linear + alike
