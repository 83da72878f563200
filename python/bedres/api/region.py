"""`bedres.Region`: the grids and the picks of one area, checked and on one grid."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyproj import CRS

from bedres.api.arrays import as_inputs
from bedres.api.scratch import scratch
from bedres.errors import BedresError
from bedres.grids.crs_label import crs_label
from bedres.region.description import describe
from bedres.region.file import RegionFile
from bedres.runtime import outputs
from bedres.workflows.prepare import write_region

_REMEDY = 'Give the keys of a manifest by section, as manifest={"surface": {"units": "m"}}.'


class Region:
    """What region.nc holds. Make one with `from_xarray`, or `open` one."""

    def __init__(self, path: Path, *, in_memory: bool) -> None:
        with RegionFile(path) as region:
            self._summary = f"{describe(region)}, in {crs_label(CRS(region.grid.crs))}"
        self._content = path.read_bytes() if in_memory else path.absolute()

    @classmethod
    def from_xarray(
        cls,
        grids: Any,
        picks: Any = None,
        crs: Any = None,
        *,
        manifest: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> Region:
        """Check grids and picks as `prepare` checks files, and put them on one grid.

        Args:
            grids: A Dataset, or a dict of DataArrays that may each have their own cells. They are
                named as a manifest's sections are: surface, prior, mask, vx and so on. A layer of
                your own is covariate_NAME.
            picks: A table with columns such as x, y and thickness, or lon, lat and thickness.
            crs: The CRS of grids that name none by rioxarray or CF. The picks' x and y share it.
            manifest: Further keys of a manifest, by section, such as those that a refusal asks for.

        Returns:
            The region. It shares no memory with the arrays.

        Raises:
            BedresError: If an input cannot be used. The message names the variable and the cause.

        Example:
            region = bedres.Region.from_xarray(grids, picks, crs="EPSG:3413")
        """
        with scratch() as folder:
            inputs = as_inputs(grids, picks, crs, manifest or {}, folder)
            try:
                write_region(inputs, folder / "region", overwrite=False)
            except BedresError as error:
                if "[" not in str(error):
                    raise
                raise BedresError(f"{error} {_REMEDY}") from None
            return cls(folder / "region", in_memory=True)

    @classmethod
    def open(cls, path: Path | str) -> Region:
        """Open a region.nc. It is read as it is needed, so the file must stay."""
        return cls(Path(path), in_memory=False)

    def save(self, path: Path | str, *, overwrite: bool = False) -> Path:
        """Write a region.nc for the commands, and return its path."""
        with outputs.claim(Path(path), overwrite=overwrite) as space:
            if isinstance(self._content, Path):
                shutil.copyfile(self._content, space.staged)
            else:
                space.staged.write_bytes(self._content)
        return Path(path)

    def __repr__(self) -> str:
        return f"<bedres.Region: {self._summary}>"


def file_of(region: Region | Path | str, folder: Path) -> Path:
    """Return a file that holds a region. One that is in memory is written to a `folder`."""
    if isinstance(region, Path | str):
        return Path(region)
    if not isinstance(region, Region):
        raise BedresError(
            f"region: is a {type(region).__name__}. Make one with bedres.Region.from_xarray."
        )
    if isinstance(region._content, Path):
        return region._content
    (path := folder / "region").write_bytes(region._content)
    return path
