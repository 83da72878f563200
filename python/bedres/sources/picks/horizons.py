"""A radar program may export a row for each horizon that was picked. Only the bed's are picks."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from bedres.sources.notes import Notes, listing

# What the column that names a row's horizon is called. A GIS also calls the file that a row was
# merged from its "layer".
COLUMNS = re.compile(
    r"(layer|horizon|reflector|interface)(_?(name|id|no|nr|number|type))?|pick_name"
)
OTHER = "of another horizon"

_BED = re.compile(
    r"(ice|glacier)?\W*(bed(rock)?|base|basal|bottom)(\W*(of\W*)?(ice|glacier|echo|pick|reflect\w*|\d+))?"
)
_MOST_NAMES = 1000
# Soundings of the bed at one place agree within this, in metres and as a share of the thickness.
_AGREEMENT, _AGREEMENT_SHARE = 10.0, 0.15
_USUAL_SHARE = 0.02  # of a file's picks, that may disagree all the same


class Horizons:
    """Numbers the names in a `column`, as they are read."""

    def __init__(self, column: str) -> None:
        self.column, self._codes = column, dict[str, int]()

    def __call__(self, cell: str) -> float:
        name = _plain(cell)
        if name in self._codes or len(self._codes) < _MOST_NAMES:
            return self._codes.setdefault(name, len(self._codes))
        return _MOST_NAMES

    def of_the_bed(self, wanted: str | None, where: str, notes: Notes) -> list[int] | None:
        """Return the codes of the `wanted` horizon, or else of the bed, or None to keep all."""
        names = [name for name in self._codes if name]
        if wanted:
            if _plain(wanted) not in self._codes:
                notes.warn(f"{where} has no horizon {wanted!r}. It has {listing(names, 8)}.")
            return [code for name, code in self._codes.items() if name == _plain(wanted)]
        beds = [name for name in names if _BED.fullmatch(name)]
        if len(names) < 2 or len(beds) == len(names):
            return None
        if beds or not self.column.startswith("layer"):
            used = f"Only {listing(beds)} is" if beds else "All are"
            notes.warn(
                f"{where} has the horizons {listing(names, 8)} in its column {self.column}. "
                f'{used} taken as the bed. Choose with horizon = "...".'
            )
        return [self._codes[name] for name in beds] or None


def _plain(name: str) -> str:
    """Return a name in small letters and digits, with single spaces.

    >>> _plain(" Ice_Base\\0"), _plain("2.0")
    ('ice base', '2')
    """
    folded = unicodedata.normalize("NFKC", name).casefold().strip()
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"\.0*$", "", folded)))


def check_one_depth(rows: np.ndarray, where: str, notes: Notes) -> None:
    """Warn if a file gives unlike depths at the very same places, whatever its columns say."""
    depth = np.where(np.isnan(rows["thickness"]), -rows["bed"], rows["thickness"])
    order = np.lexsort((depth, rows["y"], rows["x"]))
    same = (np.diff(rows["x"][order]) == 0) & (np.diff(rows["y"][order]) == 0)
    allowed = _AGREEMENT + _AGREEMENT_SHARE * np.nan_to_num(rows["thickness"][order][1:])
    unlike = np.count_nonzero(same & (np.diff(depth[order]) > allowed))
    if unlike > max(_USUAL_SHARE * len(rows), 4):
        notes.warn(
            f"{where} has {unlike:,} rows at the same place as another, but at another depth, and "
            "all are taken as the bed. If they are several horizons or years, keep one."
        )
