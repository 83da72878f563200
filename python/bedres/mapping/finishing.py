"""The last steps of every trained model's map: mass conservation, and an error off the ice."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bedres.grid import Window
from bedres.mapping import mass_conservation
from bedres.mapping.bed import Estimate, base_thickness
from bedres.physics import MASS_FIELDS
from bedres.region import Region
from bedres.runtime.console import log
from bedres.settings import Settings

_LEAST_SIGMA = 1.0


class Kriged(NamedTuple):
    """The change with kriging, its one-sigma error, and the variance that radar leaves free."""

    change: np.ndarray
    sigma: np.ndarray
    free_variance: np.ndarray


def conserves_mass(region: Region, settings: Settings) -> bool:
    return settings.predict.balance > 0 and set(MASS_FIELDS) <= set(region.fields)


def conserved(kriged: Kriged, region: Region, window: Window, settings: Settings) -> np.ndarray:
    """Return the change after mass conservation, over the window that `kriged` covers."""
    fields, base = region.read_all((*MASS_FIELDS, "mask"), window), base_thickness(region, window)
    thickness = mass_conservation.conserve_mass(
        np.maximum(base + kriged.change, 0),
        kriged.free_variance,
        fields,
        region.grid.spacing,
        settings.loss.velocity_factor,
        settings.predict.balance,
        fade=settings.learns_from_gaps,
    )
    return thickness - base


def finish(
    read: Callable[[Window], Kriged],
    region: Region,
    window: Window,
    settings: Settings,
    prior_rmse: float,
) -> Estimate:
    conserves = conserves_mass(region, settings)
    wide = window.grow(mass_conservation.HALO if conserves else 0).clip(region.grid.window)
    kriged, inner = read(wide), window.within(wide)
    change, sigma = kriged.change[inner], kriged.sigma[inner]
    if conserves and np.isfinite(change).any():
        change = conserved(kriged, region, wide, settings)[inner]
    # Where the bed is the prior, so is the error: as stated, or as measured at the picks.
    others = np.full(window.shape, prior_rmse, np.float32)
    if "prior_error" in region.fields:
        stated = region.read("prior_error", window)
        others = np.where(np.isfinite(stated), stated, others)
    return Estimate(change, np.maximum(np.where(np.isfinite(sigma), sigma, others), _LEAST_SIGMA))


def warn_if_unfamiliar(familiarity: Iterable[np.ndarray]) -> None:
    unfamiliar = ice = 0
    for block in familiarity:
        unfamiliar += int((block < 0.5).sum())
        ice += int(np.isfinite(block).sum())
    if unfamiliar > 0.1 * ice:
        log.warning(
            "On %.0f%% of the ice the inputs are unlike those at any training pick. There the bed "
            "falls back towards its first guess and kriging.",
            100 * unfamiliar / ice,
        )
