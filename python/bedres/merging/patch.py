"""A bed of bedres, as it lies on a product's grid and datum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pyproj import CRS

from bedres.constants import GROUNDED
from bedres.errors import BedresError, check_format
from bedres.files.signatures import read_tags
from bedres.grids.grid import Window
from bedres.merging.product import Product
from bedres.output import bed_file
from bedres.sources import crs
from bedres.sources.formats.kinds import format_of
from bedres.sources.manifest.schema import FieldSpec
from bedres.sources.quantities import QUANTITIES
from bedres.sources.rasters.layouts import spread
from bedres.sources.rasters.opener import RasterOpener
from bedres.sources.rasters.overlap import enclosing
from bedres.sources.rasters.raster import Raster
from bedres.sources.rasters.resample import Resampler

BLOCK = 1024  # cells a side
_SAMPLE = 20  # the datum is judged at every so many cells of ice
_SAME_HEIGHT = 5.0  # m, between the medians of two grids on one datum


@dataclass(frozen=True)
class Patch:
    """A bed's `layers`, which reach a `window` of the `product`. Its ice has a mean `thickness`.

    If it is `on_ellipsoid`, its heights lose the geoid: the product's, or else its own.
    """

    path: Path
    product: Product
    window: Window
    layers: dict[str, Resampler]
    thickness: float
    on_ellipsoid: bool = False

    @classmethod
    def open(cls, path: Path, product: Product, opener: RasterOpener) -> Patch:
        tags = read_tags(path)
        if "bedres_bed_version" not in tags or "mean_thickness_m" not in tags:
            raise BedresError(f"{path}: is not a bed that `bedres predict` wrote. Name that first.")
        check_format(path, "bed", tags["bedres_bed_version"], bed_file.FORMAT_VERSION)
        rasters = _rasters(path, opener)
        window = _window(rasters["bed"], product)
        layers = {
            name: Resampler(raster, product.grid, nearest=name == "mask")
            for name, raster in rasters.items()
        }
        patch = cls(path, product, window, layers, float(tags["mean_thickness_m"]))
        datum = tags.get("vertical_datum")
        if datum == "ellipsoid" and not patch._has_geoid:
            raise BedresError(
                f"{path}: its heights are above the ellipsoid, and those of {product.path} above a "
                "geoid that neither file holds. Add [geoid] to the manifest, and map again."
            )
        is_stated = datum in ("geoid", "ellipsoid")
        return replace(patch, on_ellipsoid=datum == "ellipsoid" if is_stated else patch._seems_so())

    @property
    def _has_geoid(self) -> bool:
        return "geoid" in self.product.rasters or "geoid" in self.layers

    def _geoid(self, window: Window) -> np.ndarray:
        if "geoid" in self.product.rasters:
            return self.product.read("geoid", window)
        return self.read("geoid", window) if self._has_geoid else np.full(window.shape, np.nan)

    def read(self, name: str, window: Window) -> np.ndarray:
        values = self.layers[name].read(window).astype(float)
        return values - self._geoid(window) if name == "bed" and self.on_ellipsoid else values

    def _seems_so(self) -> bool:
        """Tell whether heights of no stated datum are on the ellipsoid.

        Either the prior of the bed or its surface must match the product's, on one of the datums.
        """
        product, found = self.product, []
        for block in self.window.blocks(BLOCK):
            ice = (self.read("mask", block) == GROUNDED) & (product.cover(block) == GROUNDED)
            prior = self.read("bed", block) - self.read("correction", block)
            layers = (
                prior - product.read(product.names.bed, block),
                self.read("surface", block) - product.read(product.names.surface, block),
                self._geoid(block),
            )
            found.append(np.array([layer[ice][::_SAMPLE] for layer in layers]))
        prior, surface, geoid = np.hstack(found)
        for difference in (prior, surface):
            for on_ellipsoid, left in ((False, difference), (True, difference - geoid)):
                known = left[np.isfinite(left)]
                if len(known) and np.median(np.abs(known)) < _SAME_HEIGHT:
                    return on_ellipsoid
        if not len(surface):
            raise no_common_ice(self.path, product)
        raise BedresError(
            f"{self.path}: states no vertical datum, and its surface differs from that of "
            f"{product.path} by a median of {np.nanmedian(surface):+.0f} m. Set datum under "
            "[surface] in the manifest, and map again."
        )


def no_common_ice(path: Path, product: Product) -> BedresError:
    return BedresError(
        f"{path}: has no grounded ice where {product.path} has. Check that the product covers this "
        "glacier."
    )


def _rasters(path: Path, opener: RasterOpener) -> dict[str, Raster]:
    names = bed_file.variables("bedmachine")
    if format_of(path) != "netcdf":
        specs = {name: FieldSpec(path=path.name, band=n) for n, name in enumerate(names, 1)}
    elif set(names) <= (held := opener.container(path).variables.keys()):
        names += list({"geoid"} & held)
        specs = {name: FieldSpec(path=path.name, variable=name) for name in names}
    else:
        raise BedresError(f"{path}: has no errbed. Write the bed again, without --layout.")
    return {
        n: opener.raster(path, spec, "the bed", QUANTITIES["prior"]) for n, spec in specs.items()
    }


def _window(raster: Raster, product: Product) -> Window:
    """Return the cells of the product that a raster covers, and a few more."""
    layout, grid = raster.layout, product.grid
    move = crs.transform(layout.crs, CRS(grid.crs))
    rows, cols = grid.locate(*move(*layout.coordinates(*spread(layout.shape, 33))))
    window = enclosing(rows, cols).clip(grid.window)
    if window.empty:
        raise no_common_ice(raster.path, product)
    return window
