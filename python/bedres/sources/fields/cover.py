"""What covers each cell: ocean, bare land, grounded ice or floating ice."""

from __future__ import annotations

import re

import numpy as np

from bedres.constants import FLOATING, GROUNDED, ICE_DENSITY, LAND, OCEAN, SEA_DENSITY
from bedres.errors import BedresError
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import Notes, listing
from bedres.sources.rasters.hdf import numbers_in
from bedres.sources.rasters.raster import Raster

LEAST_THICKNESS = 0.5  # m
# Tides, sea ice and a DEM's errors lift open water by up to this. A shelf stands higher.
HIGHEST_SEA = 3.0  # m
# Ice in a mask floats only if it would with a surface this much higher.
_FLOATS_SURELY = 5.0  # m
# A shelf's own thickness puts it just at flotation, where rounding would otherwise decide.
SHELF_MARGIN = 2.0  # m
# Antarctic products float their shelves on denser water, which lifts them by this share more.
SHELF_SHARE = ICE_DENSITY / SEA_DENSITY - ICE_DENSITY / 1027

# The first that matches decides.
_MEANINGS = (
    (r"float|shel[fv]|vostok|subglacial|transient", FLOATING),
    (r"ocean|\bsea\b|water", OCEAN),
    (r"free|rock|bare|tundra|\bno[nt]?\b", LAND),
    (r"ground|glaci|\bice\b", GROUNDED),
    (r"land", LAND),
)


def afloat(surface: np.ndarray, bed: np.ndarray) -> np.ndarray:
    """Tell where ice that reached from the surface to the bed would be too thin to rest there."""
    return (bed < 0) & (ICE_DENSITY * (surface - bed) < SEA_DENSITY * -bed)


def from_heights(
    surface: np.ndarray, bed: np.ndarray, margin: np.ndarray | float = 0.0
) -> np.ndarray:
    """Ice floats unless its surface is `margin` above the height at which it would."""
    ice = surface - bed > LEAST_THICKNESS
    cover = np.where(ice, np.int8(GROUNDED), np.int8(LAND))
    cover[ice & afloat(surface - margin, bed)] = FLOATING
    cover[(bed < 0) & ~(surface > LEAST_THICKNESS)] = OCEAN
    cover[afloat(surface, bed) & (surface <= HIGHEST_SEA)] = OCEAN
    return cover


class Legend:
    """What the values of a mask mean: by the manifest's `ice`, then by the file's own words.

    A mask without codes holds the share of each cell that is ice. So does an outline, which has no
    `raster`.
    """

    def __init__(self, raster: Raster | None, spec: FieldSpec | None, notes: Notes) -> None:
        self._raster, ice = raster, getattr(spec, "ice", None)
        if raster and getattr(spec, "id", None):
            raise BedresError(
                f"{raster.path}: is a grid, and id under [mask] is for polygons. Remove it."
            )
        words = words_of(raster) if raster else {}
        self._codes = {
            code: kind for code, text in words.items() if (kind := meaning_of(text)) is not None
        }
        self.tells_floating = FLOATING in self._codes.values()
        self.tells_ocean = OCEAN in self._codes.values()
        own_ice = [code for code, kind in self._codes.items() if kind == GROUNDED]
        self._codes = {code: kind for code, kind in self._codes.items() if kind != GROUNDED}
        self._ice, self._whole = ice or own_ice, 1.0
        # Otherwise it says only where there is ice, which may be afloat.
        self.means_grounded = self.tells_floating or bool(ice)
        if raster is None:
            return
        # "Over 50% ice" describes a mask of 0 and 1.
        description = re.sub(r"\b\d\d ?(%|per ?cent)", "", raster.description)
        label = (spec and spec.units) or f"{raster.units} {description}"
        if self._ice:
            named = (f"{c:g} ({words[c]})" if c in words else f"{c:g}" for c in self._ice)
            notes.say(f"[mask] grounded ice is {listing(named)}")
        elif re.search(r"%|per ?cent", label.lower()):
            self._whole = 100.0
            notes.say("[mask] grounded ice is 50% or more")
        else:
            notes.say("[mask] grounded ice is 1, or a share of 0.5 or more")

    def is_ice(self, codes: np.ndarray) -> np.ndarray:
        if self._ice:
            return np.isin(codes, self._ice)
        others = codes[(codes < 0) | (codes > 1.001 * self._whole)]
        if others.size and self._raster:
            raise BedresError(
                f"{self._raster.path}: {self._raster.name} holds "
                f"{listing((f'{code:g}' for code in np.unique(others)), 8)}, and does not say what "
                "its codes mean. Under [mask], list those of grounded ice, as in ice = [2], or "
                'set units = "%" if it is in per cent.'
            )
        return codes >= self._whole / 2

    def cover(
        self, codes: np.ndarray, surface: np.ndarray, bed: np.ndarray, is_true_bed: bool
    ) -> np.ndarray:
        """A bed that is only the surface less a thickness cannot show water under the ice."""
        cover = from_heights(surface, bed)
        cover[cover == GROUNDED] = LAND
        for code, kind in self._codes.items():
            cover[codes == code] = kind
        ice = self.is_ice(codes)
        if is_true_bed and not self.means_grounded:
            ice &= ~afloat(surface + _FLOATS_SURELY, bed)
        cover[ice] = GROUNDED
        return cover


def words_of(raster: Raster) -> dict[float, str]:
    attributes = raster.attributes
    meanings = str(attributes.get("flag_meanings", "")).lower().split()
    values = attributes.get("flag_values")
    codes = numbers_in(attributes, "flag_values")
    if isinstance(values, str):
        codes = [float(code) for code in re.findall(r"-?\d+", values)]
    if meanings and len(meanings) == len(codes):
        return {code: text.replace("_", " ") for code, text in zip(codes, meanings, strict=True)}
    for text in (raster.description, str(attributes.get("legend", ""))):
        if pairs := re.findall(r"(\d+) ?[=:] ?([a-z][a-z _-]*)", text):
            return {float(code): words.replace("_", " ").strip() for code, words in pairs}
    return {}


def meaning_of(text: str) -> int | None:
    return next((kind for pattern, kind in _MEANINGS if re.search(pattern, text)), None)
