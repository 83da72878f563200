"""Unpacks .zip and .gz files for as long as they are being read."""

from __future__ import annotations

import gzip
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from bedres.errors import BedresError
from bedres.sources.formats.kinds import format_of, reading

# No table or outline packs better than this, unless it is small.
_MOST_GROWTH = 200  # unpacked over packed size
_SMALL = 2**28  # bytes
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")


@contextmanager
def scratch_for(path: Path) -> Iterator[Path]:
    """Yield a temporary folder for a file's contents. Errors name them as lying in that file."""
    with TemporaryDirectory() as scratch:
        folder = Path(scratch) / path.name
        folder.mkdir()
        try:
            yield folder
        except BedresError as error:
            raise type(error)(str(error).replace(str(folder), str(path))) from error.__cause__


@contextmanager
def unpacked(path: Path, suffixes: tuple[str, ...]) -> Iterator[list[Path]]:
    """Yield the file itself, the content of a .gz, or the members of a .zip with these suffixes."""
    if format_of(path) != "archive":
        yield [path]
        return
    with scratch_for(path) as folder:
        with reading(path):
            with path.open("rb") as file:
                is_zip = file.read(2) == b"PK"
            members = _unzip(path, folder, suffixes) if is_zip else [_gunzip(path, folder)]
        yield members


def _check_size(path: Path, size: int) -> None:
    if size > max(_SMALL, _MOST_GROWTH * path.stat().st_size):
        raise BedresError(
            f"{path}: unpacks to more than the limit of {_MOST_GROWTH} times its size. If it is "
            "sound, unpack it yourself."
        )


def _gunzip(path: Path, folder: Path) -> Path:
    if path.name.lower().endswith((".tar.gz", ".tgz")):
        raise BedresError(f"{path}: tar archives are not read. Unpack it.")
    member = folder / path.stem
    with gzip.open(path) as packed, member.open("wb") as plain:
        while block := packed.read(2**20):
            plain.write(block)
            _check_size(path, plain.tell())
    return member


def _unzip(path: Path, folder: Path, suffixes: tuple[str, ...]) -> list[Path]:
    with zipfile.ZipFile(path) as archive:
        entries = [
            entry
            for entry in archive.infolist()
            if entry.filename.lower().endswith(suffixes + _SIDECARS)
            and not Path(entry.filename).name.startswith(".")
        ]
        _check_size(path, sum(entry.file_size for entry in entries))
        files = [Path(archive.extract(entry, folder)) for entry in entries]
    if members := sorted(file for file in files if file.suffix.lower() in suffixes):
        return members
    raise BedresError(
        f"{path}: the archive holds no {', '.join(suffixes)} file. Unpack it, and name the file."
    )
