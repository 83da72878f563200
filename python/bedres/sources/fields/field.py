"""A section of the manifest as values on the region's grid, in the region's units."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pyproj import CRS

from bedres.grids.grid import Grid, Window
from bedres.sources import crs
from bedres.sources.impossible_values import RangeCheck
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.notes import Notes
from bedres.sources.quantities import Quantity, conversion
from bedres.sources.rasters import mosaic, overlap
from bedres.sources.rasters.joining import Overlaps, giving_way
from bedres.sources.rasters.raster import Raster
from bedres.sources.rasters.resample import Resampler, mean


class Field:
    """`rasters` are the section's tiles, joined where their cells line up, that meet the grid.

    `resamplers` holds one for each.
    """

    def __init__(
        self,
        tiles: Sequence[Raster],
        quantity: Quantity,
        spec: FieldSpec,
        grid: Grid,
        notes: Notes,
    ) -> None:
        section, self._quantity, self._spec = tiles[0].section, quantity, spec
        self._range, self._overlaps = (
            RangeCheck(section, quantity, spec),
            Overlaps(section, quantity),
        )
        lattices = mosaic.lattices(tiles)
        wholes = [replace(own[0], layout=mosaic.layout_of(own)) for own in lattices]
        lattices = [lattices[number] for number in overlap.meeting(wholes, grid)]
        factors = [conversion(quantity, own[0], spec.units, notes) for own in lattices]
        self.rasters = [
            mosaic.join(own, self._overlaps, factor)
            for own, factor in zip(lattices, factors, strict=True)
        ]
        self.resamplers, self._sign = [], -1 if getattr(spec, "reversed", None) else 1
        for raster, factor in zip(self.rasters, factors, strict=True):
            others = [other for other in self.rasters if other is not raster]
            if others and quantity.kind != "class":
                raster = giving_way(raster, others, self._overlaps)
            converted = replace(raster, read=partial(self._converted, raster, factor))
            resampler = Resampler(converted, grid, nearest=quantity.kind == "class")
            self.resamplers.append(resampler)
            stored = f" ({', '.join(raster.remarks)})" if raster.remarks else ""
            notes.say(f"{section} {raster.path.name}, {raster.name}{stored}: {resampler}")
            if quantity.kind in ("length", "class"):
                crs.check_datums(raster.layout.crs, CRS(grid.crs), section, notes)

    @property
    def copies(self) -> bool:
        return all(resampler.copies for resampler in self.resamplers)

    @property
    def cell_size(self) -> float:
        return min(resampler.cell_size for resampler in self.resamplers)

    def _converted(self, raster: Raster, factor: float, window: Window) -> np.ndarray:
        return self._range.convert(raster.read_strictly(window), self._sign * factor)

    def read(self, window: Window) -> np.ndarray:
        if len(self.resamplers) == 1:
            return self.resamplers[0].read(window)
        return self.combine(resampler.sums(window) for resampler in self.resamplers)

    def combine(self, layers: Iterable[np.ndarray]) -> np.ndarray:
        """Join the `Resampler.sums` of each of the `rasters` over one window."""
        total = greatest = whole = np.array(np.nan)
        for raster, sums in zip(self.rasters, layers, strict=True):
            values = mean(sums)
            # A cell that is partly off a tile holds the value of another place.
            inner = np.where(sums[1] > 0.999, values, np.nan)
            self._overlaps.compare(raster, inner, np.broadcast_to(whole, inner.shape))
            whole, greatest = np.where(np.isnan(whole), inner, whole), np.fmax(greatest, values)
            total = np.nan_to_num(total) + sums
        if self._quantity.kind == "class":
            return greatest
        if self._quantity.zero_off_ice:
            return np.where(np.isnan(greatest), mean(total), greatest)
        return mean(total)

    def report(self, notes: Notes, *, has_sea: bool = False) -> None:
        """Tell what reading has shown. `has_sea` says that the sea is known to reach the grid."""
        self._range.report(notes, has_sea=has_sea)
        self._overlaps.report(notes, self._spec.blend)
        quantity = self._quantity
        # A thickness may well be whole metres, but hardly up to the very top of a byte.
        doubted = quantity.is_elevation or quantity.units != "m" or self._range.greatest >= 254
        for raster in self.rasters if doubted and quantity.kind != "class" else ():
            if raster.in_bytes:
                notes.refuse(
                    f"{raster.section} {raster.path.name} holds 8-bit numbers from 0 to 255, as a "
                    'picture does. Export the raw data or, if these are it, set units = "...".',
                    unless=self._spec.units,
                )


class SharpField(Field):
    """A field whose exact zeros lie beyond the ice, as the sea does, and are not blended into it.

    A cell is 0 if most of it is, and otherwise takes the mean of the rest.
    """

    def __init__(
        self, tiles: Sequence[Raster], quantity: Quantity, spec: FieldSpec, grid: Grid, notes: Notes
    ) -> None:
        super().__init__(tiles, quantity, spec, grid, notes)
        self._has_zeros, self._nonzero = False, None
        if not self.copies:
            holed = [replace(tile, zero_is_fill=True) for tile in tiles]
            self._nonzero = Field(holed, quantity, spec, grid, Notes(silent=True))

    def _converted(self, raster: Raster, factor: float, window: Window) -> np.ndarray:
        values = super()._converted(raster, factor, window)
        self._has_zeros |= bool((values == 0).any())
        return values

    def read(self, window: Window) -> np.ndarray:
        self._has_zeros = False
        values = super().read(window)
        if self._nonzero and self._has_zeros:
            return np.where(np.isnan(values), np.nan, np.nan_to_num(self._nonzero.read(window)))
        return values
