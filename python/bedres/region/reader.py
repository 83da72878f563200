"""Reads region.nc: one grid of fields, by window, and the radar picks on it."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from bedres.errors import BedresError, check_format
from bedres.files import chunks
from bedres.files.chunk_reader import ChunkReader
from bedres.files.netcdf import check_spelling, open_file
from bedres.grids.grid import Grid, Window
from bedres.region import fingerprint, resaved
from bedres.region.inventory import GLACIER, VARIABLES, Inventory
from bedres.region.provenance import Provenance

FORMAT_VERSION = 4

REQUIRED_FIELDS = ("surface", "prior", "mask", "cover")
OPTIONAL_FIELDS = ("prior_error", "vx", "vy", "smb", "dhdt", "geoid", "firn")
# The prior product's own thickness where the ice is not grounded, and NaN elsewhere.
THICKNESS_OFF_GROUNDED = "thickness_off_grounded"
# 1 where the prior product says that it had a sounding, and 0 elsewhere.
PRIOR_RADAR = "prior_radar"
# BedMachine's codes of how it made each cell, and of the data there, under its names for them.
PRIOR_CODES = {"prior_source": "source", "prior_dataid": "dataid"}
_FIELDS = (
    *REQUIRED_FIELDS,
    *OPTIONAL_FIELDS,
    THICKNESS_OFF_GROUNDED,
    PRIOR_RADAR,
    *PRIOR_CODES,
    GLACIER,
)

# Neither netCDF-C nor HDF5 may be entered by two threads at once.
_LIBRARY = threading.Lock()


@dataclass(frozen=True)
class Picks:
    """Radar picks in map coordinates. The bed at a pick is the region's surface less thickness.

    `error` is one sigma in metres, and NaN where the survey states none.
    """

    x: np.ndarray
    y: np.ndarray
    thickness: np.ndarray
    error: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not len(self.error):
            object.__setattr__(self, "error", np.full(len(self.x), np.nan))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, which: np.ndarray) -> Picks:
        return Picks(self.x[which], self.y[which], self.thickness[which], self.error[which])


class Region:
    """An open region file.

    Fields read as float32, NaN where there is no value. `mask` is 1 on grounded ice that has a
    surface and, if the region `has_prior`, a prior; it is 0 elsewhere. Without a prior, the field
    `prior` is the surface on bare land and NaN elsewhere. There is an `inventory` if the mask came
    from polygons. The `prior_error_is_calibrated` if it is the errbed of a bed that bedres wrote.
    It `is_ice_equivalent` if the air in the firn is out of its surface and its thicknesses.
    `legends` say what the `PRIOR_CODES` mean, where it has them.
    """

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        check_spelling(self.path)
        if not self.path.is_file():
            raise BedresError(f"{path}: no such file. Make a region with `bedres prepare`.")
        try:
            with ExitStack() as opened:
                # First, since two libraries cannot always hold one file open.
                self._chunks = opened.enter_context(closing(ChunkReader(self.path, _FIELDS)))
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
        needed = (*REQUIRED_FIELDS, "x", "y", "mapping", "pick_x", "pick_y", "pick_thickness")
        outlined = (GLACIER, *VARIABLES) if {GLACIER, *VARIABLES} & set(file.variables) else ()
        if missing := [name for name in (*needed, *outlined) if name not in file.variables]:
            raise BedresError(f"{self.path}: lacks {', '.join(missing)}. Prepare it again.")
        self.fields = tuple(name for name in _FIELDS if name in file.variables)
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
        self._pick_columns = [
            name
            for name in ("pick_x", "pick_y", "pick_thickness", "pick_error")
            if name in file.variables
        ]
        with self._damage("the inventory"):
            self.inventory = Inventory.read(file) if outlined else None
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
        """A digest of the grid, the fields and the picks.

        The stored one holds while the `seal` does. Otherwise every field is read.
        """
        if (seal := self.seal()) and getattr(self._file, "seal", None) == seal:
            return str(self._file.fingerprint)
        digests = fingerprint.of_lists(vars(self.picks()), self.inventory)
        for block in chunks.windows(self.grid):
            fields = self.read_all(self.fields, block)
            resaved.check_values(self.path, fields, self.has_prior)
            for name, values in fields.items():
                stored = values.astype(np.int8) if name in resaved.CODES else values
                for chunk, part in fingerprint.chunks_with_data(block, stored):
                    digests[name, chunk.top, chunk.left] = fingerprint.digest(part)
        # The corner was rounded so, before it was stored as the centre of a cell.
        grid = replace(self.grid, west=round(self.grid.west, 6), north=round(self.grid.north, 6))
        return fingerprint.whole(grid, self.datum, digests, self.prior_error_is_calibrated)

    def seal(self) -> str:
        """Return a digest that any edit changes, from the checksums that the chunks carry.

        It is empty if a field is not stored as `prepare` stores it.
        """
        parts = (
            getattr(self._file, "fingerprint", None),
            self.grid,
            self.datum,
            self.fields,
            fingerprint.of_lists(vars(self.picks()), self.inventory),
            {name: self._chunks.checksums(name) for name in self._chunks.fields},
            *fingerprint.marks(self.prior_error_is_calibrated),
        )
        readable = self._chunks.fields.keys() == set(self.fields)
        return hashlib.sha256(repr(parts).encode()).hexdigest() if readable else ""

    def read(self, name: str, window: Window | None = None) -> np.ndarray:
        """Return a field over a window inside the grid, or over the whole grid."""
        window = (window or self.grid.window).clip(self.grid.window)
        if name in self._chunks.fields and not window.empty:
            with self._damage(name):
                return self._chunks.read(name, window)
        return self._load(name, window.slices).astype(np.float32, copy=False)

    def read_all(self, names: Iterable[str], window: Window) -> dict[str, np.ndarray]:
        return {name: self.read(name, window) for name in names}

    def with_ice(self, windows: Iterable[Window]) -> list[Window]:
        """Return those of the windows that hold grounded ice."""
        return [window for window in windows if self.read("mask", window).any()]

    def picks(self) -> Picks:
        columns = (self._load(name, (slice(None),)) for name in self._pick_columns)
        picks = Picks(*(column.astype(float, copy=False) for column in columns))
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
