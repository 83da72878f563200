"""The polygons of an outline, from all its files, each with its identity."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyproj import CRS

from bedres.errors import BedresError
from bedres.sources import crs
from bedres.sources.fields.outline_file import SECTION, OutlineFile, read_outline
from bedres.sources.fields.polygons import moved
from bedres.sources.formats.archives import unpacked
from bedres.sources.formats.kinds import format_of
from bedres.sources.formats.vectors import layer_names, which_layer
from bedres.sources.manifest.schema import MaskSpec
from bedres.sources.notes import Notes, listing

_SUFFIXES = (".shp", ".gpkg", ".geojson", ".kml", ".fgb", ".parquet")


class Polygons(NamedTuple):
    """Each of the `shapes` has the place of its `glacier` in the outline's `ids`, and a `date`."""

    shapes: np.ndarray
    glacier: np.ndarray
    date: np.ndarray

    def select(self, which: np.ndarray) -> Polygons:
        return Polygons(*(column[which] for column in self))


def is_outline(path: Path) -> bool:
    if path.suffix.lower() == ".gpkg":  # It may hold a grid instead.
        try:
            return bool(layer_names(path))
        except RuntimeError:
            return False
    return format_of(path) in ("vector", "parquet", "archive")


class Outline:
    def __init__(self, paths: Sequence[Path], spec: MaskSpec, notes: Notes) -> None:
        self.path, self.spec = paths[0], spec
        own = {"path", "url", "sha256", "parts", "crs", "layer", "id", "where"}
        given = spec.model_dump(exclude_none=True, exclude=own)
        if given and given != {"ice": [1]}:
            raise BedresError(
                f"{self.path}: every polygon of an outline counts as ice. Remove "
                f"{' and '.join(given)} from {SECTION}."
            )
        self._files = [file for path in paths for file in _layers(path, spec, notes)]
        if not any(len(file.ice) for file in self._files):
            raise BedresError(
                f"{self.path}: holds no polygons, and {SECTION} needs them. If the outline is "
                "drawn as lines or points, convert them to polygons. Check any where, too."
            )
        # A GIS gives a new shapefile a field "id", which is often left at one value.
        serial = [text for file in self._files if file.serial for text in file.ids]
        is_unique = len(set(serial)) == len(serial)
        # Features that share an id are one glacier. One that has none goes by its number.
        ids = [
            text if is_unique or not one.serial else "" for one in self._files for text in one.ids
        ]
        taken = set(ids)
        place: dict[str, int] = {}
        for number, text in enumerate(ids, 1):
            if not text:
                ids[number - 1] = f"no id {number}" if str(number) in taken else str(number)
            place.setdefault(ids[number - 1], len(place))
        self.ids, self.names = list(place), [""] * len(place)
        for text, name in zip(ids, (n for file in self._files for n in file.names), strict=True):
            self.names[place[text]] = self.names[place[text]] or name
        self._glacier = np.array([place[text] for text in ids])
        self.termini, self.nominal = np.zeros((2, len(place)), int)
        np.maximum.at(self.termini, self._glacier, np.concatenate([f.termini for f in self._files]))
        np.maximum.at(self.nominal, self._glacier, np.concatenate([f.nominal for f in self._files]))

    def shelves(self, system: CRS) -> np.ndarray:
        """Return the polygons that their fields call floating, in the coordinates of `system`."""
        return np.concatenate([moved(file.shelves, file.system, system)[0] for file in self._files])

    def check_datums(self, system: CRS, notes: Notes) -> None:
        for file in self._files:
            crs.check_datums(file.system, system, SECTION, notes)

    def polygons(self, system: CRS) -> Polygons:
        """Return the polygons of ice that `system` can hold, in its coordinates."""
        found, first = [], 0
        for file in self._files:
            shapes, kept = moved(file.ice, file.system, system)
            feature = file.feature[kept]
            found.append((shapes, self._glacier[first + feature], file.dates[feature]))
            first += len(file.ids)
        return Polygons(*map(np.concatenate, zip(*found, strict=True)))


def _layers(path: Path, spec: MaskSpec, notes: Notes) -> list[OutlineFile]:
    """Read a file, or those of an archive's files that are the ice: they may be lakes or basins."""
    with unpacked(path, _SUFFIXES) as members:
        if len(members) > 1 and (named := [one for one in members if one.stem == spec.layer]):
            members, spec = named, spec.model_copy(update={"layer": None})
        elif len(members) > 1 and spec.layer and members[0].suffix.lower() != ".gpkg":
            raise which_layer(path, [member.stem for member in members], SECTION)
        files = [file for member in members if (file := read_outline(member, spec, notes))]
    if len(files) < 2:
        return files
    if inventories := [file for file in files if file.is_inventory]:
        read = listing((file.path.stem for file in inventories), 5)
        notes.say(
            f"{SECTION} of the {len(files)} layers in {path.name}, the glaciers are in {read}"
        )
        return inventories
    raise which_layer(path, [file.path.stem for file in files], SECTION)
