"""`bedres merge`: set a bed into a copy of BedMachine or Bedmap3."""

from __future__ import annotations

import shutil
from pathlib import Path

import numpy as np

from bedres import __version__
from bedres.errors import BedresError
from bedres.files import netcdf
from bedres.files.checksum import sha256_of
from bedres.merging.patch import BLOCK, Patch, no_common_ice
from bedres.merging.product import OUR_SOURCE, Product
from bedres.merging.taper import change_in, taper_width
from bedres.output.bed_file import is_netcdf
from bedres.runtime import outputs
from bedres.runtime.console import log, progress
from bedres.sources.notes import Notes
from bedres.sources.rasters.opener import RasterOpener


def merge(
    bed: Path | str, product: Path | str, output: Path | str, *, overwrite: bool = False
) -> Path:
    """Write a copy of BedMachine or Bedmap3 with a bed set into it, tapered at its edge.

    Args:
        bed: A file made by `predict`, in its default layout or as a GeoTIFF.
        product: The product's NetCDF file, or a cut-out of it. It is never changed.
        output: The NetCDF file to write.
        overwrite: Replace an earlier result of `merge`.

    Returns:
        The path of the new file.

    Raises:
        BedresError: If the two do not overlap, or their datums cannot be matched.

    Example:
        new = bedres.merge("bed.nc", "BedMachineGreenland-v6.nc", "new.nc")
    """
    bed, product, output = Path(bed), Path(product), Path(output)
    for path in (bed, product):
        netcdf.check_spelling(path)
        if not path.is_file():
            raise BedresError(f"{path}: no such file.")
    if not is_netcdf(output):
        raise BedresError(f"{output}: the output's name must end in .nc.")
    with (
        outputs.claim(output, overwrite=overwrite, inputs=[bed, product]) as space,
        RasterOpener(Notes(silent=True)) as opener,
    ):
        patch = Patch.open(bed, Product.open(product, opener), opener)
        datum = ", taken from the ellipsoid to the geoid" if patch.on_ellipsoid else ""
        log.info("Read %s: %s%s.", bed, patch.layers["bed"], datum)
        shutil.copyfile(product, space.staged)
        _set_in(patch, space.staged)
    return output


def _set_in(patch: Patch, copy: Path) -> None:
    product, blocks = patch.product, list(patch.window.blocks(BLOCK))
    cells = held = squares = 0
    with netcdf.open_file(copy, "a") as file, progress("Merging", len(blocks)) as advance:
        product.declare_source(file)
        file.set_auto_maskandscale(False)
        for block in blocks:
            change = change_in(patch, block, product.step(file))
            if change.ours.any():
                product.write(file, block, change.ours, change.layers)
            cells, held = cells + change.ours.sum(), held + change.held.sum()
            squares += np.square(change.moved).sum()
            advance()
        if not cells:
            raise no_common_ice(patch.path, product)
        line = f"{patch.path.name}, sha256 {sha256_of(patch.path)}, by bedres {__version__}"
        lines = [*getattr(file, "bedres_merged", "").splitlines(), line]
        netcdf.set_attributes(file, {"bedres_merged": "\n".join(lines)})
    log.info(
        "%s cells now have source %d. Their bed moved by %.0f m RMS, tapered over %.2g km.",
        f"{cells:,}",
        OUR_SOURCE,
        (squares / cells) ** 0.5,
        taper_width(patch) * product.grid.spacing / 1000,
    )
    if held:
        log.info("On %s of them it moved less, so that the product's mask stays true.", f"{held:,}")
