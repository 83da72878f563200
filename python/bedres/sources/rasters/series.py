"""Averages the time steps of one piece of ground, whether they are in one file or in many."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.sources import units
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import Notes, listing
from bedres.sources.quantities import Quantity
from bedres.sources.rasters.joining import Stack
from bedres.sources.rasters.raster import Raster, Read
from bedres.sources.rasters.timeline import Timeline, in_name, joined


class Unjoinable(Exception):
    """The files of a glob do not make one field. The message gives the cause."""

    def explained(self, manifest: Path, section: str, files: int) -> BedresError:
        return BedresError(
            f"{manifest}: {section} path matches {files} files that are not the tiles or years of "
            f"one map: {self}. Narrow path."
        )


@dataclass(frozen=True)
class Series:
    """A file's raster, a reader for each of its time steps, and their dates if it gives them."""

    raster: Raster
    steps: list[Read]
    timeline: Timeline | None = None


def mean_over_time(
    files: list[Series], spec: FieldSpec, quantity: Quantity, notes: Notes
) -> Raster:
    """Return the mean of the steps in the section's period. `files` cover the same cells."""
    raster = files[0].raster
    steps = [step for file in files for step in file.steps]
    timeline = files[0].timeline
    if len(files) > 1:
        timeline = _timeline_of(files, bool(spec.period), quantity)
        raster = replace(raster, remarks=(*raster.remarks, f"{len(files)} files in time"))
    chosen = _choose(raster, len(steps), timeline, spec, quantity, notes)
    raster = replace(raster, steps_a_year=timeline.steps_a_year if timeline else None)
    if len(chosen) == 1:
        return replace(raster, read=steps[chosen[0]])
    weights = timeline.weights(chosen) if timeline else np.ones(len(chosen))
    if np.ptp(weights):
        notes.say(f"{raster.section} each time step counts by its length")
    # A mass balance that lacks a season is not a smaller sample but another number. A month
    # without snow or melt is a true 0.
    is_balance = quantity.kind == "balance"
    keeps_zeros = is_balance and not (timeline and timeline.in_years)
    zero_is_fill = raster.zero_is_fill

    def read(window: Window) -> np.ndarray:
        stack, total = Stack(window.shape), np.zeros(window.shape)
        for index, weight in zip(chosen, weights, strict=True):
            values = steps[index](window)
            values = np.where(values == 0, np.nan, values) if zero_is_fill else values
            total += weight * values.astype(float)
            if not keeps_zeros:
                stack.add(values, weight)
        if keeps_zeros:
            return total / weights.sum()
        if stack.zeros_replaced:
            notes.say(f"{raster.section} where one time step has exactly 0, the others are used")
        return np.where(is_balance & np.isnan(total), np.nan, stack.values())

    return replace(raster, read=read, steps=len(chosen), zero_is_fill=False)


def _timeline_of(files: list[Series], has_period: bool, quantity: Quantity) -> Timeline:
    names = listing((file.raster.path.name for file in files), 3)
    if quantity.kind == "class" or (quantity.kind in ("length", "any") and not has_period):
        raise Unjoinable(f"{names} cover the same ground")
    if len({units.parse(file.raster.units) or file.raster.units for file in files}) > 1:
        raise Unjoinable(f"{names} differ in their units")
    own = [
        file.timeline or (in_name(file.raster.path.name) if len(file.steps) == 1 else None)
        for file in files
    ]
    timelines = [timeline for timeline in own if timeline]
    if len(timelines) < len(files):
        raise Unjoinable(
            f"{names} cover the same ground, and have no time axis or year in their names"
        )
    timeline = joined(timelines)
    if len(np.unique(timeline.years)) < len(timeline.years):
        raise Unjoinable(f"{names} cover the same ground at the same time")
    return timeline


def _choose(
    raster: Raster,
    count: int,
    timeline: Timeline | None,
    spec: FieldSpec,
    quantity: Quantity,
    notes: Notes,
) -> np.ndarray:
    section, where = raster.section, f"{raster.path}: {raster.section}"
    chosen = np.arange(count)
    if spec.period:
        if timeline is None:
            raise BedresError(
                f"{where} has a period, but {raster.name} has no dated time axis. Remove it."
            )
        chosen = timeline.within(spec.period, where)
        if shortfall := timeline.shortfall(chosen, spec.period):
            notes.refuse(
                f"{section} {shortfall} ({timeline.span(chosen)}). Add the other years' files with "
                "a glob, or change period."
            )
    if len(chosen) > 1 and (
        quantity.kind == "class" or (quantity.kind in ("length", "any") and not spec.period)
    ):
        mean = "" if quantity.kind == "class" else ", or a mean with period = [first, last]"
        raise BedresError(
            f"{raster.path}: {raster.name} has {len(chosen)} time steps. Under {section}, choose "
            f"one with band = 1{mean}."
        )
    if count > 1:
        span = f", {timeline.span(chosen)}" if timeline else ""
        notes.say(f"{section} mean of {len(chosen)} of its {count} time steps{span}")
    if timeline and (doubt := timeline.doubt(chosen)):
        remedy = "Choose steps with period = [first, last], or average them"
        notes.refuse(f"{section} {doubt}. {remedy}.", unless=spec.period)
    by_days = spec.period if spec.period and isinstance(spec.period[0], date) else None
    if quantity.kind == "balance" and timeline and (cause := timeline.seasonal_bias(chosen)):
        notes.refuse(
            f"{section} {cause}, so some seasons would count more than others. Choose whole years "
            "with period = [first, last], or give two dates there if these seasons are meant.",
            unless=by_days,
        )
    return chosen
