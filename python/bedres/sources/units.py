"""The one table of units. Lengths become metres, and rates metres of ice a year."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

from bedres.constants import DAYS_A_YEAR, ICE_DENSITY, WATER_DENSITY

_METRES = {
    "m|meters?|metres?": 1.0,
    "km|kilomet(?:er|re)s?": 1000.0,
    "dm|decimet(?:er|re)s?": 0.1,
    "cm|centimet(?:er|re)s?": 0.01,
    "mm|millimet(?:er|re)s?": 0.001,
    "ft|feet|foot": 0.3048,
    "us[ -](?:survey )?(?:ft|feet|foot)|ft ?us|foot us": 1200 / 3937,
}
_PER_YEAR = {
    "a|y|yrs?|years?|annum": 1.0,
    "mo|mon|months?": 12.0,
    "d|days?": DAYS_A_YEAR,
    "h|hrs?|hours?": DAYS_A_YEAR * 24,
    "s|secs?|seconds?": DAYS_A_YEAR * 86400,
}
_WATER = r"w\.? ?e\.?(?:q\.?)?|water(?: eq(?:uivalent|uiv)?\.?)?"
_ICE = r"i\.? ?e\.?(?:q\.?)?|ice(?: eq(?:uivalent|uiv)?\.?)?"
_TIME = "|".join(_PER_YEAR)
_GRAMMAR = re.compile(
    rf"(?:(?P<mass>kg[ .]?(?:m-2|/ ?m2|per m2))|(?P<length>{'|'.join(_METRES)}))"
    rf"(?:[ .]?(?:of )?(?:(?P<water>{_WATER})|(?P<ice>{_ICE})))?"
    rf"(?: ?(?:/|per) ?(?P<per>{_TIME})|[ .]?(?P<inverse>{_TIME})-1)?"
    rf"(?: (?:of )?(?:(?P<water_last>{_WATER})|(?P<ice_last>{_ICE})))?"
)
_SPELLING = str.maketrans("\u207b\u2212\u00b9\u00b2_*\u00b7", "--12   ", "^{}()[]")
_REFERENCE = r" ?(a\.? ?s\.? ?l\.?|a?msl|hae|(above|relative to|wgs ?84|ellipsoid|geoid).*)$"
_NOT_GIVEN = ("-", "1", "?", "none", "no unit", "n/a", "unknown", "unspecified")


@dataclass(frozen=True)
class Unit:
    """A length, perhaps of water or ice, perhaps per some period."""

    metres: float
    per_year: float | None = None
    substance: Literal["water", "ice"] | None = None

    @property
    def factor(self) -> float:
        """What turns a value into metres, of ice and a year where those apply."""
        density = WATER_DENSITY / ICE_DENSITY if self.substance == "water" else 1.0
        return self.metres * density * (self.per_year or 1.0)


LENGTHS = "m, km, cm, mm or ft"


def label(text: object) -> str:
    """Return a file's label of units, or nothing if it only holds the place of one."""
    plain = str(text).strip()
    return "" if plain.lower() in _NOT_GIVEN else plain


def parse(text: str) -> Unit | None:
    """Return the unit that `text` spells, or None.

    >>> parse("mm w.e. yr-1")
    Unit(metres=0.001, per_year=1.0, substance='water')
    """
    plain = " ".join(text.lower().replace("**", "").translate(_SPELLING).split())
    match = _GRAMMAR.fullmatch(re.sub(_REFERENCE, "", plain))
    if not match:
        return None
    period = match["per"] or match["inverse"]
    per_year = _look_up(_PER_YEAR, period) if period else None
    if match["mass"]:
        return Unit(0.001, per_year, "water")
    metres = _look_up(_METRES, match["length"])
    if match["water"] or match["water_last"]:
        return Unit(metres, per_year, "water")
    return Unit(metres, per_year, "ice" if match["ice"] or match["ice_last"] else None)


def length(text: str) -> float | None:
    """Return the metres in a plain unit of length, or None if `text` is something else."""
    unit = parse(text)
    return unit.metres if unit and unit.per_year is None and unit.substance != "water" else None


def _look_up(table: dict[str, float], word: str) -> float:
    return next(value for pattern, value in table.items() if re.fullmatch(pattern, word))
