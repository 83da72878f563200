"""Tells the formats of input files apart, and names the file when reading fails."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bedres.errors import BedresError

_SIGNATURES = {
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "matlab": (b"MATLAB 5.0", b"MATLAB 7.3"),
    "parquet": (b"PAR1",),
    "vector": (b"SQLite format", b"\x00\x00\x27\x0a"),
    "gdal": (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+", b"<VRTDataset"),
    "archive": (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"),
}
_SUFFIXES = {
    "netcdf": (".nc", ".nc4", ".h5", ".hdf5"),
    "matlab": (".mat",),
    "parquet": (".parquet",),
    "vector": (".gpkg", ".shp", ".geojson"),
    "gdal": (".tif", ".tiff", ".vrt"),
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
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error.__cause__ or error) or repr(error)
        raise BedresError(
            f"{path}: cannot be read ({' '.join(cause.split()):.200}). It may be truncated, "
            "damaged or of another format. Download or export it again."
        ) from error


def truncated(path: Path) -> BedresError:
    return BedresError(f"{path}: the file is truncated. Download or export it again.")


def format_of(path: Path) -> str:
    """Return netcdf (any HDF5), matlab, parquet, vector, gdal or text, by content, else by name."""
    with reading(path), path.open("rb") as file:
        head = file.read(64)
    if not head:
        raise BedresError(f"{path}: the file is empty. Download or export it again.")
    by_content = (kind for kind, marks in _SIGNATURES.items() if head.startswith(marks))
    by_name = (kind for kind, ends in _SUFFIXES.items() if path.suffix.lower() in ends)
    kind = next(by_content, None) or next(by_name, "text")
    if kind == "archive":
        raise BedresError(f"{path}: is an archive or a spreadsheet. Unpack it, or save it as CSV.")
    return kind
