"""The scores, as plain functions of arrays. A score that is undefined is None."""

from __future__ import annotations

from itertools import pairwise, product

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.special import ndtr, ndtri
from skimage.metrics import structural_similarity

SSIM_WINDOW = 7  # cells

# The bootstrap takes the widest of these blocks, in cells, of which there are plenty.
_BLOCK_SIDES = (80, 40, 20)  # cells
_PLENTY = 24  # blocks
_FEWEST_BLOCKS = 8  # for any interval
_RESAMPLES = 2000  # of the bootstrap

Scores = dict[str, float | None]


def moments(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return sums that add up over windows, and from which `errors` follow."""
    observed = observed.astype(float)
    error = predicted - observed
    parts = (error, np.abs(error), error**2, observed, observed**2)
    return np.array([error.size, *(part.sum() for part in parts)])


def errors(sums: np.ndarray) -> Scores:
    """Return the MAE, RMSE, bias (predicted less observed) and R2.

    >>> errors(moments(np.array([1.0, 5.0]), np.array([0.0, 4.0])))
    {'mae': 1.0, 'rmse': 1.0, 'bias': 1.0, 'r2': 0.75}
    """
    if not sums[0]:
        return dict.fromkeys(("mae", "rmse", "bias", "r2"))
    bias, mae, mse, mean, square = (sums[1:] / sums[0]).tolist()
    variance = square - mean**2
    r2 = 1 - mse / variance if variance > 1e-12 * square else None
    return {"mae": mae, "rmse": mse**0.5, "bias": bias, "r2": r2}


def binned(
    predicted: np.ndarray, observed: np.ndarray, distance: np.ndarray, edges: tuple[int, ...]
) -> np.ndarray:
    """Return the `moments` in each bin of distance. A bin includes its upper edge."""
    which = np.searchsorted(edges, distance)
    bins = (which == index for index in range(len(edges) + 1))
    return np.array([moments(predicted[here], observed[here]) for here in bins])


def bin_names(edges: tuple[int, ...]) -> list[str]:
    """Name the bins of `binned`.

    >>> bin_names((2, 6))
    ['0-2', '2-6', '>6']
    """
    return [*(f"{low}-{high}" for low, high in pairwise((0, *edges))), f">{edges[-1]}"]


def coverage(error: np.ndarray, sigma: np.ndarray, level: float = 0.9) -> float | None:
    """Return the share of errors inside the central normal interval, of those that have a sigma."""
    stated = np.isfinite(sigma)
    inside = np.abs(error[stated]) <= ndtri((1 + level) / 2) * sigma[stated]
    return float(inside.mean()) if stated.any() else None


def crps(error: np.ndarray, sigma: np.ndarray) -> float:
    """Return the mean continuous ranked probability score of normal errors, in their unit.

        CRPS = e (2 Phi(z) - 1) + sigma (2 phi(z) - 1 / sqrt(pi)),      z = e / sigma

    It grows if sigma is too wide as well as too narrow (Gneiting and Raftery 2007). A map that
    states no sigma is taken as sure of itself, which gives its MAE.

    >>> round(crps(np.zeros(1), np.array([10.0])), 2), crps(np.array([-3.0]), np.array([np.nan]))
    (2.34, 3.0)
    """
    stated = sigma > 0
    z = error[stated] / sigma[stated]
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    scores = np.abs(error, dtype=float)
    scores[stated] = sigma[stated] * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi))
    return float(scores.mean())


def psnr(rmse: float | None, span: float) -> float | None:
    """10 log10(span^2 / MSE) in dB, where `span` is the reference's range."""
    return float(20 * np.log10(span / rmse)) if rmse and span else None


def similarity(bed: np.ndarray, reference: np.ndarray, span: float) -> np.ndarray:
    """Return each cell's SSIM, or NaN if its window holds a hole or leaves the array."""
    if min(bed.shape) < SSIM_WINDOW or not span:
        return np.full(bed.shape, np.nan)
    known = np.isfinite(bed + reference)
    pair = (np.where(known, field, 0).astype(float) for field in (bed, reference))
    _, local = structural_similarity(*pair, win_size=SSIM_WINDOW, data_range=span, full=True)
    return np.where(minimum_filter(known, SSIM_WINDOW, mode="constant"), local, np.nan)


def ruggedness(bed: np.ndarray) -> np.ndarray:
    """Riley's terrain ruggedness index: the root of the summed squared steps to 8 neighbours."""
    rows, cols = bed.shape
    padded = np.pad(bed.astype(float), 1, constant_values=np.nan)
    steps = (padded[i : i + rows, j : j + cols] - bed for i, j in product(range(3), repeat=2))
    return np.sqrt(sum(step**2 for step in steps))


def bootstrap_blocks(rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, int]:
    """Group cells into square blocks. Return each cell's block, and the blocks' side."""
    for side in _BLOCK_SIDES:
        number = (rows // side) * (cols.max() + 1) + cols // side
        used, block = np.unique(number, return_inverse=True)
        if len(used) >= _PLENTY:
            break
    return block, side


def change_interval(error: np.ndarray, other: np.ndarray, block: np.ndarray) -> list[float] | None:
    """Return the 95% interval of RMSE(error) - RMSE(other), resampling whole blocks.

    Errors along a flight line are far from independent, so resampling cells would be too sure.
    """
    sums = np.array([np.bincount(block, weights) for weights in (None, error**2, other**2)])
    count = sums.shape[1]
    if count < _FEWEST_BLOCKS:
        return None
    random = np.random.default_rng(0)
    draws = [sums[:, random.integers(count, size=count)].sum(axis=1) for _ in range(_RESAMPLES)]
    cells, first, second = np.transpose(draws)
    return np.percentile(np.sqrt(first / cells) - np.sqrt(second / cells), [2.5, 97.5]).tolist()
