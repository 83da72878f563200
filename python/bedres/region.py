"""Reads region.nc: one grid of fields, by window, and the radar picks on it."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import netCDF4
import numpy as np

from bedres.errors import BedresError, check_format
from bedres.grid import Grid, Window

FORMAT_VERSION = 1

REQUIRED_FIELDS = ("surface", "prior", "mask", "cover")
OPTIONAL_FIELDS = ("prior_error", "vx", "vy", "smb", "dhdt", "geoid", "firn")

# Neither netCDF-C nor HDF5 may be entered by two threads at once.
_LIBRARY = threading.Lock()


@dataclass(frozen=True)
class Picks:
    """Radar picks in map coordinates. The bed at a pick is the region's surface less thickness."""

    x: np.ndarray
    y: np.ndarray
    thickness: np.ndarray

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: np.ndarray) -> Picks:
        return Picks(self.x[which], self.y[which], self.thickness[which])


class Region:
    """An open region file.

    Fields read as float32, NaN where there is no value. `mask` is 1 on grounded ice that has both
    a surface and a prior, and 0 elsewhere. `fingerprint` is a digest of the grid, the fields and
    the picks.
    """

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise BedresError(f"{path}: no such file. Make a region with `bedres prepare`.")
        try:
            self._file = netCDF4.Dataset(self.path)
        except OSError as error:
            raise BedresError(
                f"{path}: cannot be read as a region ({error.strerror}). It may be truncated or "
                "another kind of file. Make a region with `bedres prepare`."
            ) from None
        try:
            self._read_header()
        except BaseException:
            self.close()
            raise

    def _read_header(self) -> None:
        file = self._file
        file.set_auto_maskandscale(False)
        version = getattr(file, "bedres_region_version", None)
        check_format(self.path, "region", version, FORMAT_VERSION)
        needed = (*REQUIRED_FIELDS, "x", "y", "mapping", "pick_x", "pick_y", "pick_thickness")
        if missing := [name for name in needed if name not in file.variables]:
            raise BedresError(f"{self.path}: lacks {', '.join(missing)}. Prepare it again.")
        x, y, spacing = file["x"][:], file["y"][:], float(file.spacing)
        if not (np.allclose(np.diff(x), spacing) and np.allclose(np.diff(y), -spacing)):
            raise BedresError(
                f"{self.path}: its coordinates were changed: x must rise and y fall by "
                f"{spacing:g} m a cell. Prepare it again."
            )
        west, north = float(x[0]) - spacing / 2, float(y[0]) + spacing / 2
        self.grid = Grid(file["mapping"].crs_wkt, spacing, west, north, len(y), len(x))
        self.fields = tuple(n for n in REQUIRED_FIELDS + OPTIONAL_FIELDS if n in file.variables)
        self.fingerprint = str(file.fingerprint)
        self.datum = str(getattr(file, "vertical_datum", "unknown"))
        for name in self.fields:
            file[name].set_var_chunk_cache(size=2**24)

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        """Return a field over a window inside the grid, or over the whole grid."""
        return self._load(name, (window or self.grid.window).slices).astype(np.float32, copy=False)

    def read_all(self, names: Iterable[str], window: Window) -> dict[str, np.ndarray]:
        return {name: self.read(name, window) for name in names}

    def picks(self) -> Picks:
        return Picks(*(self._load(f"pick_{name}", slice(None)) for name in ("x", "y", "thickness")))

    def _load(self, name: str, where: slice | tuple[slice, slice]) -> np.ndarray:
        try:
            with _LIBRARY:
                return np.asarray(self._file[name][where])
        except (OSError, RuntimeError) as error:
            raise BedresError(
                f"{self.path}: {name} is damaged ({error}). Prepare the region again."
            ) from None

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
