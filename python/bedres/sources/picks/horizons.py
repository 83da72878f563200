"""A radar program may export a row for each horizon that was picked. Only the bed's are picks."""

from __future__ import annotations

import re

import numpy as np

from bedres.sources.manifest.schema import PicksSpec
from bedres.sources.notes import Notes, listing
from bedres.sources.picks.repeats import sharing_a_place
from bedres.sources.where import plain

# What the column that names a row's horizon is called. A GIS also calls the file that a row was
# merged from its "layer".
COLUMNS = re.compile(
    r"(layer|horizon|reflector|interface|interpretation)(_?(name|id|no|nr|number|type))?|pick_name"
)
OTHER = "of another horizon"

_BED = re.compile(
    r"(ice|glacier)?\W*(bed(rock)?|base|basal|bottom)(\W*(of\W*)?(ice|glacier|echo|pick|reflect\w*|\d+))?"
)
_MOST_NAMES = 1000
# Soundings of the bed at one place agree within this, in metres and as a share of the thickness.
_AGREEMENT, _AGREEMENT_SHARE = 10.0, 0.15
# The share of a file's picks that disagree all the same: as a rule, and if its GPS often stuck.
_USUAL_SHARE, _MOST_SHARE = 0.02, 0.1


class Horizons:
    """Numbers the names in a `column`, as they are read."""

    def __init__(self, column: str) -> None:
        self.column, self._codes = column, dict[str, int]()

    def __call__(self, cell: str) -> float:
        name = plain(cell)
        if name in self._codes or len(self._codes) < _MOST_NAMES:
            return self._codes.setdefault(name, len(self._codes))
        return _MOST_NAMES

    def of_the_bed(self, wanted: str | None, file: str, notes: Notes) -> list[int] | None:
        """Return the codes of the `wanted` horizon, or else of the bed, or None to keep all."""
        names = [name for name in self._codes if name]
        line = f"{file} has the horizons {listing(names, 8)} in its column {self.column}"
        if wanted:
            if plain(wanted) not in self._codes:
                notes.warn(f"{line}, and no horizon {wanted!r}.")
            return [code for name, code in self._codes.items() if name == plain(wanted)]
        beds = [name for name in names if _BED.fullmatch(name)]
        if beds and len(beds) < len(names):
            notes.say(f"{line}: only {listing(beds)} is taken as the bed")
            return [self._codes[name] for name in beds]
        if len(names) > 1 and not beds and not self.column.startswith("layer"):
            notes.refuse(f'{line}. Choose the bed with horizon = "...", or with where.')
        return None


def check_one_depth(rows: np.ndarray, spec: PicksSpec, file: str, notes: Notes) -> None:
    """Catch a file that gives unlike depths at the very same places, whatever its columns say."""
    depth = np.where(np.isnan(rows["thickness"]), -rows["bed"], rows["thickness"])
    some = sharing_a_place(rows["x"], rows["y"])
    order = some[np.lexsort((depth[some], rows["y"][some], rows["x"][some]))]
    same = (np.diff(rows["x"][order]) == 0) & (np.diff(rows["y"][order]) == 0)
    allowed = _AGREEMENT + _AGREEMENT_SHARE * np.nan_to_num(rows["thickness"][order][1:])
    unlike = np.count_nonzero(same & (np.diff(depth[order]) > allowed))
    line = f"{file} has {unlike:,} rows at the same place as another, but at another depth"
    if unlike > max(_MOST_SHARE * len(rows), 4) and spec.where is None:
        notes.refuse(
            f"{line}. If they are several horizons or years, keep one with where = "
            '{ COLUMN = "..." }. If all are of the bed, set where = {}.'
        )
    elif unlike > max(_USUAL_SHARE * len(rows), 4):
        notes.warn(f"{line}, and all are taken as the bed.")
