"""Time axes: which steps fall in a period, and how long a step lasts."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import netCDF4
import numpy as np

from bedres.constants import DAYS_A_YEAR
from bedres.errors import BedresError
from bedres.sources.rasters.hdf import Variable, attributes_of, units_of

_USUAL_STEPS_A_YEAR = (1.0, 2.0, 4.0, 12.0, DAYS_A_YEAR)
_DATE_IN_NAME = re.compile(
    r"(?<![\dv])((?:19|20)\d\d)(?:[-_.]?(0[1-9]|1[0-2])[-_.]?([0-3]\d))?(?!\d)"
)
_DAYS_BEFORE = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])


@dataclass(frozen=True)
class Timeline:
    """Steps in decimal years, and the number in a year if they all last equally long.

    `lengths` are in years, if the files say when each step starts and ends.
    """

    years: np.ndarray
    steps_a_year: float | None
    lengths: np.ndarray | None = None

    @classmethod
    def between(cls, edges: np.ndarray) -> Timeline:
        """`edges` are (step, 2) decimal years."""
        lengths = edges[:, 1] - edges[:, 0]
        return cls(edges.mean(axis=1), _steps_a_year(lengths), lengths)

    @property
    def in_years(self) -> bool:
        """Whether each step is known to last a year or more."""
        if self.lengths is not None:
            return bool(self.lengths.min() > 0.9)
        return bool(self.steps_a_year and self.steps_a_year <= 1)

    def select(self, steps: list[int]) -> Timeline:
        lengths = None if self.lengths is None else self.lengths[steps]
        return Timeline(self.years[steps], self.steps_a_year, lengths)

    def weights(self, steps: np.ndarray) -> np.ndarray:
        """Return what each step counts for in a mean over time. Months count alike."""
        if self.steps_a_year or self.lengths is None:
            return np.ones(len(steps))
        return self.lengths[steps]

    def doubt(self, steps: np.ndarray) -> str | None:
        """Say why the mean of these steps may not be the mean over their time."""
        if self.lengths is None:
            even = self.steps_a_year or _steps_a_year(np.diff(np.sort(self.years[steps])))
            return None if even or len(steps) < 2 else "the time steps are uneven, and count alike"
        steps = steps[np.argsort(self.years[steps])]
        apart, lengths = np.diff(self.years[steps]), self.lengths[steps]
        overlap = (lengths[1:] + lengths[:-1]) / 2 - apart
        twice = (overlap > 0.2 * np.minimum(lengths[1:], lengths[:-1])).any()
        return "the periods of its steps overlap, so some time counts twice" if twice else None

    def within(self, period: list[int | date], where: str) -> np.ndarray:
        """Return the steps from the start of the first year or day to the end of the last."""
        first, last = period
        start, end = _edges(period)
        chosen = np.flatnonzero((self.years >= start - 1e-6) & (self.years < end - 1e-6))
        if not len(chosen):
            raise BedresError(
                f"{where} no time step falls in the period {first} to {last}. The data runs from "
                f"{self.span()}. Change period."
            )
        return chosen

    def shortfall(self, steps: np.ndarray, period: list[int | date]) -> str | None:
        """Say so if the steps leave a year or more of the period uncovered."""
        start, end = _edges(period)
        covered = float(len(np.unique(np.floor(self.years[steps] + 1e-6))))
        if self.steps_a_year and self.steps_a_year < 1:
            covered = len(steps) / self.steps_a_year
        elif self.lengths is not None and self.lengths[steps].max() > 1.5:
            covered = float(self.lengths[steps].sum())
        if end - start - covered < 0.95:
            return None
        return f"only {covered:.3g} of the period's {end - start:.3g} years have data"

    def seasonal_bias(self, steps: np.ndarray) -> str | None:
        """Say why a mean of these steps may not be that of whole years."""
        if self.steps_a_year and self.steps_a_year > 1:
            years = len(steps) / self.steps_a_year
        elif not self.steps_a_year and self.lengths is not None:
            years = float(self.lengths[steps].sum())
        else:
            return None
        whole = abs(years - max(1, round(years))) <= 0.02 * max(1, years)
        return None if whole else f"the time steps cover {years:.2f} years"

    def span(self, steps: np.ndarray | slice = slice(None)) -> str:
        return f"{self.years[steps].min():.2f} to {self.years[steps].max():.2f}"


def joined(timelines: list[Timeline]) -> Timeline:
    """Return the steps of several files, in the files' order."""
    years = np.concatenate([timeline.years for timeline in timelines])
    rates = {timeline.steps_a_year for timeline in timelines}
    known = [
        np.full(len(one.years), 1 / (one.steps_a_year or np.nan))
        if one.lengths is None
        else one.lengths
        for one in timelines
    ]
    lengths = np.concatenate(known) if np.isfinite(np.concatenate(known)).all() else None
    if rates != {None} or lengths is not None:
        return Timeline(years, rates.pop() if len(rates) == 1 else None, lengths)
    # Steps two years apart are more likely to lack a file than to last two years.
    rate = _steps_a_year(np.diff(np.sort(years)))
    return Timeline(years, rate if rate in _USUAL_STEPS_A_YEAR else None)


def in_name(name: str) -> Timeline | None:
    """Date a map by a name such as smb_2010, vx_2015_2016 or dhdt_2000-01-01_2005-01-01.

    >>> in_name("dhdt_2000-01-01_2005-01-01.tif").lengths, in_name("smb_2010.tif").years
    (array([5.]), array([2010.5]))
    """
    found = [[int(part or 1) for part in parts] for parts in _DATE_IN_NAME.findall(name)]
    if not found:
        return None
    times = [year + (_DAYS_BEFORE[month - 1] + day - 1) / 366 for year, month, day in found]
    start, end = min(times), max(times)
    if end == start:
        return Timeline(np.array([start // 1 + 0.5]), 1.0)
    timeline = Timeline.between(np.array([[start, end]]))
    # A name does not say whether a mass balance is the total of its years, or their mean.
    usual = timeline.steps_a_year in _USUAL_STEPS_A_YEAR
    return timeline if usual else replace(timeline, steps_a_year=None)


def _edges(period: list[int | date]) -> tuple[float, float]:
    first, last = period
    start = first if isinstance(first, int) else _decimal(first)
    return start, last + 1 if isinstance(last, int) else _decimal(last) + 1 / 366


def is_time(dimension: str, axis: Variable | None) -> bool:
    unit = units_of(axis).lower() if axis is not None else ""
    return " since " in unit or dimension.lower() in ("time", "t", "year", "years")


def read_timeline(axis: Variable | None, around: dict[str, Variable]) -> Timeline | None:
    """Decode a time axis. Return None if it does not say when its steps are."""
    if axis is None or axis.ndim != 1:
        return None
    attributes = attributes_of(axis)
    bounds = around.get(str(attributes.get("bounds")))
    try:
        if bounds is not None and bounds.shape == (axis.size, 2):
            edges = _years(np.ravel(bounds[...]), attributes).reshape(-1, 2)
            if (edges[:, 1] > edges[:, 0]).all():
                return Timeline.between(edges)
        years = _years(np.asarray(axis[...]), attributes)
    except (ValueError, OverflowError, TypeError):
        return None
    return Timeline(years, _steps_a_year(np.abs(np.diff(years))))


def _years(stored: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    values, unit = stored.astype(float), str(attributes.get("units", "")).lower().strip()
    if not np.isfinite(values).all():
        raise ValueError("a time is missing")
    # UDUNITS and cftime have no calendar months or years.
    if counted := re.match(r"(month|year)s? since (\d+)(?:-(\d+))?(?:-(\d+))?", unit):
        year, month, day = (int(part or 1) for part in counted.groups()[1:])
        months = month - 1 + values * (1 if counted[1] == "month" else 12)
        return year + months / 12 + (day - 1) / 366
    if " since " in unit:
        calendar = str(attributes.get("calendar", "standard")).lower()
        times = np.asarray(netCDF4.num2date(values, unit, calendar))
        return np.array([_decimal(time) for time in times])
    if unit in ("", "a", "yr", "year", "years") and ((values > 1000) & (values < 3000)).all():
        return values
    raise ValueError(f"unknown time unit {unit}")


def _decimal(time: Any) -> float:
    """Return a decimal year in which every year has 366 days, so that dates keep their place."""
    clock = timedelta(hours=getattr(time, "hour", 0), minutes=getattr(time, "minute", 0))
    return float(
        time.year + (_DAYS_BEFORE[time.month - 1] + time.day - 1 + clock / timedelta(1)) / 366
    )


def _steps_a_year(lengths: np.ndarray) -> float | None:
    if not len(lengths) or not lengths.min() > 0:
        return None
    usual = float(np.median(lengths))
    # A step may span the 29 February that its year lacks.
    if (np.abs(lengths - usual) > 0.12 * usual + 1.01 / 366).any():
        return None
    return next((n for n in _USUAL_STEPS_A_YEAR if abs(n * usual - 1) < 0.08), 1 / usual)
