"""What the CNN is trained to do: predict picks across gaps, under the paper's physical losses."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from bedres.fitting.cnn.task import HiddenPicks
from bedres.fitting.cnn.tiles import GapBatch
from bedres.learning.step import Mean
from bedres.paper import losses
from bedres.paper.objective import Schedule
from bedres.paper.tiles import flow_of
from bedres.stages.settings import DefaultLoss

# Ice slower than this says little about its thickness through continuity.
_SLOW = 50.0  # m/yr


def in_gaps(correction: Tensor, hidden: HiddenPicks[Tensor], delta: float) -> Mean:
    """E[5/2 log(1 + (e / delta)^2 / 4)], the surprise of Student's t with 4 degrees of freedom.

    e is what the corrected trend and kriging miss at a hidden pick, in sigmas.
    """
    at_picks = correction.flatten(2).gather(2, hidden.cell.flatten(2)).view_as(hidden.factor)
    missed = (hidden.error - (hidden.factor * at_picks).sum(-1)) / delta
    surprise = 2.5 * torch.log1p(missed.square() / 4)
    # Over the count of gaps: a sum of weights would tell each fold model of the others' picks.
    return Mean.of(hidden.weight * surprise, (hidden.weight > 0).to(surprise.dtype))


@dataclass(frozen=True)
class GapObjective(Schedule):
    """The CNN corrects a trend, in units of the sigma of that trend's residuals.

    If the settings are `normalised`, every term is in those units, and otherwise in metres.
    `spacing` is that of the grid, in metres.
    """

    settings: DefaultLoss
    spacing: float

    def terms(self, output: Tensor, batch: GapBatch, progress: float) -> list[tuple[str, Mean]]:
        """Return the unweighted terms. "mass" comes once for each of its scales."""
        settings, counted = self.settings, batch.counted
        sigma = batch.trend.sigma.clamp(min=1e-3)
        correction = batch.trend.gain * output - batch.trend.replaced
        metres = sigma * correction
        thickness = batch.trend.thickness + metres
        unit = sigma if settings.normalised else 1.0
        inland = counted * losses.interior(batch.ice.grounded)
        found = []
        if "radar" in self.active:
            found.append(("radar", in_gaps(correction, batch.hidden, settings.radar_delta)))
        if "mass" in self.active:
            found += [("mass", term) for term in self._mass(thickness, sigma, batch, progress)]
        if "flow_tv" in self.active:
            east, north = losses.direction(flow_of(batch.ice))
            # Smoothing the whole thickness would wear down the trend's own relief.
            field = metres / unit if settings.normalised else thickness
            term = losses.flow_tv(field, east, north, inland, settings.tv_across, settings.tv_along)
            found.append(("flow_tv", term))
        if "laplacian" in self.active:
            found.append(("laplacian", losses.laplacian(correction, inland)))
        if "nonnegative" in self.active:
            found.append(("nonnegative", losses.nonnegative(thickness / unit, counted)))
        if "prior" in self.active:
            change, picked = correction if settings.normalised else metres, batch.picked * counted
            term = losses.prior(change, picked, batch.confidence, 1, counted, settings.prior_delta)
            found.append(("prior", term))
        return found

    def _mass(
        self, thickness: Tensor, sigma: Tensor, batch: GapBatch, progress: float
    ) -> list[Mean]:
        settings, flow, kernel = self.settings, flow_of(batch.ice), self.mass_kernel(progress)
        found = []
        for factor in settings.mass_pooling:
            excess, valid = losses.mass_residual(thickness, flow, self.spacing, factor, kernel)
            if settings.normalised:
                # The change of thickness, over one smoothing length, that would explain it.
                speed = losses.pool(torch.hypot(flow.vx, flow.vy), factor)
                speed = losses.smooth(speed, valid, kernel) + _SLOW
                length = kernel[1] * factor * self.spacing
                excess = excess * (length / losses.pool(sigma, factor)) / speed
            counted = valid * losses.pool(batch.counted, factor)
            confidence = losses.pool(batch.confidence, factor)
            found.append(losses.mass(excess, counted, confidence, settings.mass_delta))
        return found
