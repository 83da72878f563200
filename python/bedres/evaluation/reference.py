"""Another map of the bed to score against, read onto the region's grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from bedres.errors import BedresError
from bedres.grids.grid import Window
from bedres.region.region import Region
from bedres.sources.datum import UNKNOWN, Datums, datum_of
from bedres.sources.fields.field import Field
from bedres.sources.manifest.locations import find
from bedres.sources.manifest.schema import PriorSpec, load
from bedres.sources.notes import Notes
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.rasters.series import Unjoinable

_SECTION = "[reference]"


@dataclass(frozen=True)
class Reference:
    """Without a `path`, it is the region's prior."""

    path: Path | None
    read: Callable[[Window], np.ndarray]


class _Description(BaseModel):
    reference: PriorSpec | None = None


@contextmanager
def open_reference(path: Path | str | None, region: Region) -> Iterator[Reference]:
    """Open a grid, or a TOML file whose [reference] describes one as a manifest's [prior] does."""
    if path is None:
        yield Reference(None, partial(region.read, "prior"))
        return
    path, notes = Path(path), Notes()
    files, spec = _locate(path)
    file = files[0]
    is_thickness = spec.quantity == "thickness"
    quantity = QUANTITIES["thickness" if is_thickness else "prior"]
    with RasterOpener(notes) as opener:
        try:
            tiles = opener.rasters(files, spec, _SECTION, quantity)
            field = Field(tiles, quantity, spec, region.grid, notes)
        except Unjoinable as error:
            raise error.explained(path, _SECTION, len(files)) from None
        except BedresError as error:
            if file != path or _SECTION not in str(error):
                raise
            raise BedresError(
                f"{error} To do so, give --reference a TOML file with {_SECTION} and path."
            ) from None
        datum = region.datum if is_thickness else datum_of(tiles, spec.datum, notes)
        shift = Datums(region.datum, region.datum, "geoid" in region.fields).shift(datum)
        if shift is None and region.datum == UNKNOWN:
            notes.warn(
                f"{file.name} is above the {datum}. The region gives no datum: taken as that."
            )
        elif shift is None:
            raise BedresError(
                f"{file}: its heights are above the {datum}, and those of {region.path} above the "
                f"{region.datum}. Add [geoid] to the region's manifest."
            )

        def read(window: Window) -> np.ndarray:
            values = field.read(window)
            if is_thickness:
                return region.read("surface", window) - values
            return values + shift * region.read("geoid", window) if shift else values

        with notes.refusing(path):
            for block in region.grid.window.blocks(1024):
                field.read(block)
            field.report(notes)
        yield Reference(path, read)


def _locate(path: Path) -> tuple[list[Path], PriorSpec]:
    if not path.is_file():
        raise BedresError(f"{path}: no such file. Name a NetCDF or GeoTIFF of the bed.")
    if path.suffix.lower() != ".toml":
        return [path], PriorSpec(path=path.name)
    spec = load(path, _Description).reference
    if spec is None:
        raise BedresError(f'{path}: names no grid. Add {_SECTION} with path = "...".')
    return find(spec, path, _SECTION), spec
