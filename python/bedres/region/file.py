"""Reads region.nc: one grid of fields, by window, and the radar picks on it."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from bedres.errors import BedresError, check_format
from bedres.files.chunk_reader import ChunkReader
from bedres.files.netcdf import check_spelling, open_file
from bedres.grids.grid import Grid, Window
from bedres.region import fingerprint, resaved
from bedres.region.inventory import GLACIER, VARIABLES, Inventory
from bedres.region.provenance import Provenance
from bedres.region.region import (
    COVARIATE,
    NO_PICKS,
    OPTIONAL_FIELDS,
    PRIOR_CODES,
    PRIOR_RADAR,
    REQUIRED_FIELDS,
    SURFACE_ERROR,
    THICKNESS_OFF_GROUNDED,
    Picks,
    Region,
    columns_of,
)
from bedres.runtime.workers import readers

FORMAT_VERSION = 4

_FIELDS = (
    *REQUIRED_FIELDS,
    *OPTIONAL_FIELDS,
    THICKNESS_OFF_GROUNDED,
    SURFACE_ERROR,
    PRIOR_RADAR,
    *PRIOR_CODES,
    GLACIER,
)

# Neither netCDF-C nor HDF5 may be entered by two threads at once.
_LIBRARY = threading.Lock()


def _is_field(name: str) -> bool:
    return name in _FIELDS or name.startswith(COVARIATE)


class RegionFile(Region):
    """An open region.nc."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        check_spelling(self.path)
        if not self.path.is_file():
            raise BedresError(f"{path}: no such file. Make a region with `bedres prepare`.")
        try:
            with ExitStack() as opened:
                # First, since two libraries cannot always hold one file open.
                reader = ChunkReader(self.path, _is_field, readers())
                self._chunks = opened.enter_context(closing(reader))
                self._file = open_file(self.path)
                opened.pop_all()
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
        needed = [*REQUIRED_FIELDS, "x", "y", "mapping", "pick_x", "pick_y", "pick_thickness"]
        outlined = (GLACIER, *VARIABLES) if {GLACIER, *VARIABLES} & set(file.variables) else ()
        bounds = ("at_least_x", "at_least_y", "at_least_thickness")
        needed += bounds if set(bounds) & set(file.variables) else ()
        if missing := [name for name in (*needed, *outlined) if name not in file.variables]:
            raise BedresError(f"{self.path}: lacks {', '.join(missing)}. Prepare it again.")
        self.fields = tuple(name for name in _FIELDS if name in file.variables)
        self.fields += tuple(sorted(name for name in file.variables if name.startswith(COVARIATE)))
        resaved.check_storage(self.path, file, self.fields)
        x, y, spacing = file["x"][:], file["y"][:], float(file.spacing)
        if not (np.allclose(np.diff(x), spacing) and np.allclose(np.diff(y), -spacing)):
            raise BedresError(
                f"{self.path}: its coordinates were changed: x must rise and y fall by "
                f"{spacing:g} m a cell. Prepare it again."
            )
        west, north = float(x[0]) - spacing / 2, float(y[0]) + spacing / 2
        self.grid = Grid(file["mapping"].crs_wkt, spacing, west, north, len(y), len(x))
        self.has_prior = bool(getattr(file, "has_prior", 1))
        self.prior_error_is_calibrated = bool(getattr(file, "prior_error_is_calibrated", 0))
        with self._damage("the inventory"):
            self.inventory = Inventory.read(file) if outlined else None
        self.at_least = self._points("at_least") if "at_least_x" in file.variables else NO_PICKS
        self.datum = str(getattr(file, "vertical_datum", "unknown"))
        coded = (name for name in PRIOR_CODES if name in self.fields)
        self.legends = {name: str(getattr(file[name], "comment", "")) for name in coded}
        attributes = {name: file.getncattr(name) for name in file.ncattrs()}
        self.is_ice_equivalent = attributes.get("ice_equivalent") == "true" or "firn" in self.fields
        try:
            self.provenance = Provenance.of(attributes)
        except (ValueError, TypeError):
            raise BedresError(f"{self.path}: its `inputs` are damaged. Prepare it again.") from None
        for name in self.fields:
            if not resaved.is_as_written(file[name]):
                self._chunks.fields.pop(name, None)
            if file.data_model.startswith("NETCDF4"):
                file[name].set_var_chunk_cache(size=2**24)

    @cached_property
    def fingerprint(self) -> str:
        """The stored one holds while the `seal` does. Otherwise every field is read."""
        if (seal := self.seal()) and getattr(self._file, "seal", None) == seal:
            return str(self._file.fingerprint)
        return super().fingerprint

    def seal(self) -> str:
        """Return a digest that any edit changes, from the checksums that the chunks carry.

        It is empty if a field is not stored as `prepare` stores it.
        """
        parts = (
            getattr(self._file, "fingerprint", None),
            self.grid,
            self.datum,
            self.fields,
            fingerprint.of_lists(columns_of(self.picks(), self.at_least), self.inventory),
            {name: self._chunks.checksums(name) for name in self._chunks.fields},
            *fingerprint.marks(self.prior_error_is_calibrated),
        )
        readable = self._chunks.fields.keys() == set(self.fields)
        return hashlib.sha256(repr(parts).encode()).hexdigest() if readable else ""

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        window = (window or self.grid.window).clip(self.grid.window)
        if name in self._chunks.fields and not window.empty:
            with self._damage(name):
                return self._chunks.read(name, window)
        return self._load(name, window.slices).astype(np.float32, copy=False)

    def picks(self) -> Picks:
        return self._points("pick")

    def _points(self, kind: str) -> Picks:
        def column(name: str) -> np.ndarray:
            if f"{kind}_{name}" not in self._file.variables:
                return np.empty(0)
            return self._load(f"{kind}_{name}", (slice(None),)).astype(float, copy=False)

        x, y, thickness, error = map(column, ("x", "y", "thickness", "error"))
        picks = Picks(x, y, thickness, error, column("second_hand") > 0)
        known = np.isfinite(picks.x + picks.y + picks.thickness)
        return picks if known.all() else picks[known]

    def _load(self, name: str, where: tuple[slice, ...]) -> np.ndarray:
        with self._damage(name), _LIBRARY:
            variable = self._file[name]
            if variable.dimensions == ("x", "y"):
                values = np.ascontiguousarray(np.asarray(variable[where[::-1]]).T)
            else:
                values = np.asarray(variable[where])
            fills = resaved.fills(variable)
        return np.where(np.isin(values, fills), np.nan, values) if fills else values

    @contextmanager
    def _damage(self, name: str) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError, ValueError) as error:
            raise BedresError(
                f"{self.path}: {name} is damaged ({error}). Prepare the region again."
            ) from None

    def close(self) -> None:
        self._chunks.close()
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
