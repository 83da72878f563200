"""Outputs that appear whole or not at all.

Work on `NAME` happens in the folder `NAME.partial` beside it, under a lock, and the result is
renamed into place.
"""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from bedres.errors import BedresError
from bedres.runtime.console import log

_NEARLY_FULL = 2**20


@dataclass(frozen=True)
class Workspace:
    """Where a run on the output `target` keeps its files."""

    target: Path

    @property
    def folder(self) -> Path:
        return self.target.with_name(self.target.name + ".partial")

    @property
    def staged(self) -> Path:
        """Write the result here, as a file or a folder."""
        return self.folder / "unfinished"

    @property
    def saved(self) -> Path:
        """A folder whose contents outlive a failed run, for --resume."""
        return self.folder / "saved"

    @property
    def identity(self) -> Path:
        """Says which inputs and settings the saved work belongs to."""
        return self.saved / "run.json"

    @property
    def previous(self) -> Path:
        """Holds an earlier output folder for the moment in which the new one takes its name."""
        return self.folder / "previous"

    def has_progress(self) -> bool:
        return any(path != self.identity for path in self.saved.glob("[!.]*"))


@contextmanager
def claim(
    target: Path,
    *,
    overwrite: bool,
    resume: bool = False,
    marker: str | None = None,
    inputs: Iterable[Path] = (),
) -> Iterator[Workspace]:
    """Reserve `target`, and publish the workspace's `staged` under that name on success.

    An output that is a folder gives as `marker` the name of a file that it always holds: no other
    folder is ever replaced. Nor is one of the `inputs`.
    """
    space = Workspace(Path(os.path.realpath(target)))
    if not space.target.name:
        raise BedresError(f"{target}: cannot be an output. Name a file or a new folder.")
    _check_target(target, overwrite, marker, inputs)
    with _disk_errors(target), _locked(space, target):
        if space.previous.exists() and not space.target.exists():
            space.previous.rename(space.target)
        _check_target(target, overwrite, marker, inputs)
        if space.has_progress() and not (resume or overwrite):
            raise BedresError(
                f"{target}: an unfinished run is saved in {space.folder.name}. "
                "Add --resume to continue it, or --overwrite to start again."
            )
        _remove(space.staged, space.previous)
        if not resume:
            _remove(space.saved)
        space.saved.mkdir(exist_ok=True)
        try:
            with _disk_errors(target):
                yield space
                _publish(space)
            _remove(space.saved, space.previous)
        finally:
            _remove(space.staged)
    if not any(parent.suffix == ".partial" for parent in space.target.parents):
        log.info("Wrote %s.", target)


def tidy(target: Path) -> None:
    """Remove what a run left behind if it was killed just after it published `target`."""
    space = Workspace(Path(os.path.realpath(target)))
    with _disk_errors(target), _locked(space, target):
        _remove(space.saved, space.previous, space.staged)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which replaces the file `path` once it is whole and on disk."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        yield draft
        _flush(draft)
        draft.replace(path)
    except Exception as error:
        raise _out_of_space(path, error) or error from error.__cause__
    finally:
        draft.unlink(missing_ok=True)


def _check_target(path: Path, overwrite: bool, marker: str | None, inputs: Iterable[Path]) -> None:
    if not path.exists():
        return
    if any(source.resolve().is_relative_to(path.resolve()) for source in inputs):
        raise BedresError(f"{path}: this is or holds an input of the run. Choose another output.")
    if path.is_dir() != (marker is not None):
        found, wanted = ("folder", "file") if path.is_dir() else ("file", "folder")
        raise BedresError(f"{path}: is a {found}, and this output is a {wanted}. Choose another.")
    if not (path.is_dir() or path.is_file()):
        raise BedresError(f"{path}: is not an ordinary file. Choose another output.")
    if marker is not None and not (path / marker).exists():
        if not any(path.iterdir()):
            return
        raise BedresError(
            f"{path}: this folder holds other files (it has no {marker}), so it is never "
            "replaced. Choose another output."
        )
    if not overwrite:
        raise BedresError(f"{path}: already exists. Add --overwrite to replace it.")


@contextmanager
def _locked(space: Workspace, target: Path) -> Iterator[None]:
    space.folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(space.folder / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise BedresError(
            f"{target}: another bedres run is writing it. Wait for it, or choose another output."
        ) from None
    except NotImplementedError:
        log.warning("%s: this file system has no locks, so a second run would go unseen.", target)
    try:
        yield
    finally:
        if not space.has_progress():
            _remove(space.saved, space.folder / "lock")
        lock.release()
        with suppress(OSError):
            space.folder.rmdir()


def _publish(space: Workspace) -> None:
    for path in space.staged.rglob("*") if space.staged.is_dir() else [space.staged]:
        if path.is_file():
            _flush(path)
    if space.target.is_dir():
        space.target.rename(space.previous)
    space.staged.replace(space.target)
    # What the user kept in the earlier folder is theirs.
    for entry in list(space.previous.glob("*")):
        if not (space.target / entry.name).exists():
            entry.rename(space.target / entry.name)


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _remove(*paths: Path) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _out_of_space(path: Path, error: Exception) -> BedresError | None:
    """Recognise a full disk, which HDF5, GDAL and safetensors report without an errno."""
    if isinstance(error, BedresError):
        return None
    codes = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    named = any(os.strerror(code) in str(error) for code in codes)
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if named or "NetCDF: HDF error" in str(error) or shutil.disk_usage(folder).free < _NEARLY_FULL:
        return BedresError(
            f"{path}: could not be written ({error}). The disk is full, or a quota or size limit "
            "was reached. Free some space and run again; any earlier output is unchanged."
        )
    return None


@contextmanager
def _disk_errors(target: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if full := _out_of_space(target, error):
            raise full from error
        if isinstance(error, OSError):
            raise BedresError(f"{target}: could not be written: {error}") from error
        raise
