"""Tells the formats of input files apart, and names the file when reading fails."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bedres.errors import BedresError
from bedres.runtime.memory import shortage

_SIGNATURES = {
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "matlab": (b"MATLAB 5.0", b"MATLAB 7.3"),
    "parquet": (b"PAR1",),
    "vector": (b"SQLite format", b"\x00\x00\x27\x0a"),
    "gdal": (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+", b"<VRTDataset"),
    "archive": (b"PK\x03\x04", b"\x1f\x8b"),
    "old spreadsheet": (b"\xd0\xcf\x11\xe0",),
}
_WORKBOOKS = (".xlsx", ".xlsm", ".ods")
SUFFIXES = {
    "netcdf": (".nc", ".nc4", ".h5", ".hdf5"),
    "matlab": (".mat",),
    "parquet": (".parquet",),
    "vector": (".gpkg", ".shp", ".geojson", ".json", ".kml", ".fgb"),
    "gdal": (".tif", ".tiff", ".vrt"),
}
_SHORTAGES = {
    errno.EMFILE: "Too many files are open. Narrow path, or raise the limit with ulimit -n.",
    errno.ENOSPC: "The temporary folder is too full to unpack it. Unpack it, or set TMPDIR.",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame `path` for whatever a library raises: on a damaged file they raise nearly anything."""
    try:
        yield
    except BedresError:
        raise
    except PermissionError:
        raise BedresError(f"{path}: permission to read it was denied. Change that.") from None
    except ImportError as error:
        raise BedresError(
            f"{path}: reading it needs {error.name}, which is missing. Install bedres again."
        ) from error
    except Exception as error:
        if message := shortage(error):
            raise BedresError(f"{path}: cannot be read. {message}") from error
        for code, remedy in _SHORTAGES.items():
            if os.strerror(code) in str(error):
                raise BedresError(f"{path}: cannot be read. {remedy}") from error
        cause = getattr(error, "strerror", None) or str(error.__cause__ or error) or repr(error)
        raise BedresError(
            f"{path}: cannot be read ({' '.join(cause.split()):.200}). It may be truncated, "
            "damaged or of another format. Download or export it again."
        ) from error


def truncated(path: Path) -> BedresError:
    return BedresError(f"{path}: the file is truncated. Download or export it again.")


def format_of(path: Path) -> str:
    """Return a file's kind, by content, else by name.

    It is netcdf (any HDF5), matlab, parquet, vector, gdal, archive, workbook or text.
    """
    with reading(path), path.open("rb") as file:
        head = file.read(64)
    if not head:
        raise BedresError(f"{path}: the file is empty. Download or export it again.")
    by_content = (kind for kind, marks in _SIGNATURES.items() if head.startswith(marks))
    by_name = (kind for kind, ends in SUFFIXES.items() if path.suffix.lower() in ends)
    kind = next(by_content, None) or next(by_name, "text")
    if kind == "old spreadsheet":
        raise BedresError(f"{path}: the old .xls format is not read. Save it as .xlsx or CSV.")
    if kind == "archive" and path.suffix.lower() in _WORKBOOKS:
        return "workbook"
    return kind
