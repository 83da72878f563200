"""The training objective: the terms of the loss, and their weights over the run."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from bedres.learning.step import Mean
from bedres.paper import losses
from bedres.paper.tiles import Batch, flow_of
from bedres.settings import LossSettings


def ramp(progress: float, start: float, end: float) -> float:
    """Rise linearly from 0 at `start` to 1 at `end`.

    >>> ramp(0.6, 0.2, 1.0) == (0.6 - 0.2) / 0.8, ramp(0.1, 0.3, 0.9), ramp(0.0, 0.0, 0.0)
    (True, 0.0, 1.0)
    """
    return 1.0 if progress >= end else max(0.0, progress - start) / max(end - start, 1e-12)


@dataclass(frozen=True)
class Schedule:
    """The `active` terms, and what changes with `progress`, the share of the run that is done."""

    settings: LossSettings
    active: list[str]

    def weight(self, term: str, progress: float) -> float:
        """The mass term is the mean of its scales."""
        span = {"mass": self.settings.mass_ramp, "prior": self.settings.prior_ramp}.get(term)
        weight = getattr(self.settings, term) * (ramp(progress, *span) if span else 1.0)
        return weight / len(self.settings.mass_pooling) if term == "mass" else weight

    def mass_kernel(self, progress: float) -> tuple[int, float]:
        kernels = self.settings.mass_kernels
        return kernels[min(int(progress * len(kernels)), len(kernels) - 1)]


@dataclass(frozen=True)
class Objective(Schedule):
    """The output r of the network corrects the prior's thickness by `mu` + `sigma` r metres.

    The misfit to the radar is measured in sigmas. In metres it would be a hundred times the other
    terms, which then would hardly fall. `spacing` is that of the grid, in metres.
    """

    mu: float
    sigma: float
    spacing: float

    def terms(self, output: Tensor, batch: Batch, progress: float) -> list[tuple[str, Mean]]:
        """Return the unweighted terms. "mass" comes once for each of its scales."""
        settings, bed, counted = self.settings, batch.bed, batch.counted
        output, flow = output.float(), flow_of(batch.ice)
        correction = self.mu + self.sigma * output
        thickness = bed.prior_thickness + correction
        picked, inland = bed.picked * counted, counted * losses.interior(batch.ice.grounded)
        found = []
        if "radar" in self.active:
            misfit = (correction - bed.target) / self.sigma
            term = losses.radar(misfit, picked, bed.confidence, settings.radar_delta)
            found.append(("radar", term))
        if "mass" in self.active:
            kernel = self.mass_kernel(progress)
            for factor in settings.mass_pooling:
                excess, valid = losses.mass_residual(thickness, flow, self.spacing, factor, kernel)
                valid = valid * losses.pool(counted, factor)
                confidence = losses.pool(bed.confidence, factor)
                found.append(("mass", losses.mass(excess, valid, confidence, settings.mass_delta)))
        if "flow_tv" in self.active:
            east, north = losses.direction(flow)
            across, along = settings.tv_across, settings.tv_along
            found.append(("flow_tv", losses.flow_tv(thickness, east, north, inland, across, along)))
        if "laplacian" in self.active:
            found.append(("laplacian", losses.laplacian(output, inland)))
        if "nonnegative" in self.active:
            found.append(("nonnegative", losses.nonnegative(thickness, counted)))
        if "prior" in self.active:
            delta = settings.prior_delta
            term = losses.prior(correction, picked, bed.confidence, bed.flatness, counted, delta)
            found.append(("prior", term))
        return found
