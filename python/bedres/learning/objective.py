"""The training objective: which loss terms are on, their weights over time, and their inputs."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from bedres.grids.physics import MASS_FIELDS
from bedres.learning import losses
from bedres.learning.patches import TileBatch
from bedres.learning.training_set import TrainingSet
from bedres.settings import LossSettings

TERMS = ("radar", "mass", "flow_tv", "laplacian", "nonnegative", "prior")
NEEDS = {"mass": MASS_FIELDS, "flow_tv": ("vx", "vy")}

# Ice slower than this, in m/yr, says little about its thickness through continuity.
_SLOW = 50.0  # m/yr


def active_terms(settings: LossSettings, fields: Collection[str]) -> list[str]:
    """Return the terms that have a weight and the fields that they need."""
    return [
        term
        for term in TERMS
        if getattr(settings, term) > 0 and all(name in fields for name in NEEDS.get(term, ()))
    ]


def ramp(progress: float, start: float, end: float) -> float:
    """Rise linearly from 0 at `start` to 1 at `end`.

    >>> ramp(0.6, 0.2, 1.0) == (0.6 - 0.2) / 0.8, ramp(0.1, 0.3, 0.9), ramp(0.0, 0.0, 0.0)
    (True, 0.0, 1.0)
    """
    return 1.0 if progress >= end else max(0.0, progress - start) / max(end - start, 1e-12)


@dataclass(frozen=True)
class Objective:
    """Residuals are `offset` + `scale` times a network's output, in metres."""

    settings: LossSettings
    active: list[str]
    offset: float
    scale: float
    spacing: float

    @classmethod
    def of(cls, training_set: TrainingSet) -> Objective:
        region, settings = training_set.region, training_set.settings.loss
        active = active_terms(settings, region.fields)
        return cls(settings, active, training_set.offset, training_set.scale, region.grid.spacing)

    def weight(self, term: str, progress: float) -> float:
        span = {"mass": self.settings.mass_ramp, "prior": self.settings.prior_ramp}.get(term)
        weight = getattr(self.settings, term) * (ramp(progress, *span) if span else 1.0)
        return weight / len(self.settings.mass_pooling) if term == "mass" else weight

    def terms(
        self, cnn: Tensor, mlp: Tensor, batch: TileBatch, progress: float
    ) -> list[tuple[str, losses.Mean]]:
        """Evaluate the terms on (tile, fold, row, col) outputs; "mass" comes once a scale."""
        settings = self.settings
        scale: Tensor | float
        if batch.trend is None:
            scale, correction = self.scale, cnn + mlp
            residual = self.offset + scale * correction
            thickness = batch.thickness + residual
        else:
            scale = batch.trend.sigma.clamp(min=1e-3)
            correction = batch.trend.gain * cnn - batch.trend.replaced
            residual = scale * correction
            thickness = batch.trend.thickness + residual
        unit = scale if settings.normalised else 1.0
        counted, smooth = batch.counted, batch.counted * losses.interior(batch.ice)
        picked = batch.picked * counted
        found: list[tuple[str, losses.Mean]] = []
        if "radar" in self.active and batch.hidden is not None:
            found.append(("radar", losses.in_gaps(correction, batch.hidden, settings.radar_delta)))
        elif "radar" in self.active:
            # The MLP meets the radar at the picks themselves, not at their splat.
            error = self.offset + scale * (cnn + mlp.detach()) - batch.target
            term = losses.radar(error / unit, picked, batch.confidence, settings.radar_delta)
            found.append(("radar", term))
        if "mass" in self.active:
            found += [("mass", term) for term in self._mass(thickness, scale, batch, progress)]
        if "flow_tv" in self.active:
            speed = torch.hypot(batch.flow.vx, batch.flow.vy) + 1e-6
            ux, uy = batch.flow.vx / speed, batch.flow.vy / speed
            # Smoothing the whole thickness would wear down the prior's own relief.
            field = residual / unit if settings.normalised else thickness
            term = losses.flow_tv(field, ux, uy, smooth, settings.tv_across, settings.tv_along)
            found.append(("flow_tv", term))
        if "laplacian" in self.active:
            found.append(("laplacian", losses.laplacian(correction, smooth)))
        if "nonnegative" in self.active:
            found.append(("nonnegative", losses.nonnegative(thickness / unit, counted)))
        if "prior" in self.active:
            change = correction if settings.normalised else residual
            term = losses.prior(
                change, picked, batch.confidence, batch.flatness, counted, settings.prior_delta
            )
            found.append(("prior", term))
        return found

    def _mass(
        self, thickness: Tensor, scale: Tensor | float, batch: TileBatch, progress: float
    ) -> list[losses.Mean]:
        settings, flow = self.settings, batch.flow
        kernels = settings.mass_kernels
        kernel = kernels[min(int(progress * len(kernels)), len(kernels) - 1)]
        found = []
        for pooling in settings.mass_pooling:
            residual, valid = losses.mass_residual(thickness, flow, self.spacing, pooling, kernel)
            if settings.normalised:
                # The change of thickness, over one smoothing length, that would explain it.
                speed = losses.pool(torch.hypot(flow.vx, flow.vy), pooling)
                speed = losses.smooth(speed, valid, kernel) + _SLOW
                unit = losses.pool(scale, pooling) if isinstance(scale, Tensor) else scale
                residual = residual * (kernel[1] * pooling * self.spacing / unit) / speed
            counted = valid * losses.pool(batch.counted, pooling)
            confidence = losses.pool(batch.confidence, pooling)
            found.append(losses.mass(residual, counted, confidence, settings.mass_delta))
        return found
