"""Outputs that appear whole or not at all.

Work on `NAME` happens in the folder `NAME.partial` beside it, under a lock, and the result is
renamed into place.
"""

from __future__ import annotations

import errno
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from bedres.errors import BedresError
from bedres.runtime.console import log
from bedres.runtime.memory import memory_errors, shortage

_NEARLY_FULL = 2**20  # bytes
# How Lustre, NFS and Cray DVS refuse a lock. 524 is ENOTSUPP, which has no name outside the kernel.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524}
_NOT_ALLOWED = "You may not write in that folder. Change its permissions, or choose another output"
_IN_THE_WAY = "A file stands where a folder of that path should be. Choose another output"
_CAUSES = {
    errno.ENOSPC: "The disk is full. Free some space and run again",
    errno.EDQUOT: "Your disk quota is used up. Free some space and run again",
    errno.EFBIG: "A file may not take so much space (ulimit -f). Raise that size limit",
    errno.EROFS: "That file system is read-only. Choose another output",
    errno.EACCES: _NOT_ALLOWED,
    errno.EPERM: _NOT_ALLOWED,
    errno.ENOTDIR: _IN_THE_WAY,
    errno.EEXIST: _IN_THE_WAY,
    errno.ENAMETOOLONG: "The name is too long. Choose a shorter one",
    errno.EMFILE: "Too many files are open. Raise the limit with ulimit -n",
}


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
    def history(self) -> Path:
        """Shows how a run is going. It lasts as long as the saved work."""
        return self.folder / "history.csv"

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
    with disk_errors(target):
        check_target(target, overwrite, marker, inputs)
    with disk_errors(target), _locked(space, target):
        if space.previous.exists() and not space.target.exists():
            space.previous.rename(space.target)
        check_target(target, overwrite, marker, inputs)
        if space.has_progress() and not (resume or overwrite):
            raise BedresError(
                f"{target}: an unfinished run is saved in {space.folder.name}. "
                "Add --resume to continue it, or --overwrite to start again."
            )
        _remove(space.staged, space.previous)
        if not resume:
            _remove(space.saved, space.history)
        space.saved.mkdir(exist_ok=True)
        try:
            with disk_errors(target), memory_errors():
                yield space
                _publish(space)
            _remove(space.saved, space.history, space.previous)
        finally:
            _remove(space.staged)
    if not any(parent.suffix == ".partial" for parent in space.target.parents):
        log.info("Wrote %s.", target)


def tidy(target: Path) -> None:
    """Remove what a run left behind if it was killed just after it published `target`."""
    space = Workspace(Path(os.path.realpath(target)))
    with disk_errors(target), _locked(space, target):
        _remove(space.saved, space.history, space.previous, space.staged)


@contextmanager
def replacing(path: Path, writer: str = "") -> Iterator[Path]:
    """Yield a name to write to, which replaces the file `path` once it is whole and on disk.

    Processes that may write the same file at once each name another `writer`.
    """
    draft = path.with_name(f".{path.name}.draft{writer}")
    try:
        yield draft
        _flush(draft)
        draft.replace(path)
    except Exception as error:
        raise _failed_write(path, error) or error from error.__cause__
    finally:
        draft.unlink(missing_ok=True)


def check_target(path: Path, overwrite: bool, marker: str | None, inputs: Iterable[Path]) -> None:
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
    # A soft lock is a file, which would outlive a killed job and block --resume.
    lock = FileLock(space.folder / "lock", timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise BedresError(
            f"{target}: another bedres run is writing it. Wait for it, or choose another output."
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        log.warning("%s: this file system has no locks, so a second run would go unseen.", target)
    try:
        yield
    finally:
        if not space.has_progress():
            _remove(space.saved, space.history, space.folder / "lock")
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


def _failed_write(path: Path, error: Exception) -> BedresError | None:
    """Return the error to show if `error` may be a failure to write `path`."""
    if isinstance(error, BedresError) or shortage(error):
        return None
    cause = _likely_cause(path, error)
    if cause is None and not isinstance(error, OSError):
        return None
    advice = f" {cause}." if cause else ""
    misleads = isinstance(error, PermissionError) and cause != _NOT_ALLOWED
    detail = "" if misleads else f" ({error!s:.200})"
    # Work in progress fails under the name of the output that it is for.
    partials = [parent for parent in path.parents if parent.suffix == ".partial"]
    output = partials[-1].with_suffix("") if partials else path
    return BedresError(
        f"{output}: could not be written{detail}.{advice} Any earlier output is unchanged."
    )


def _likely_cause(path: Path, error: Exception) -> str | None:
    """HDF5, GDAL and safetensors give no errno, or a wrong one, so look at the folder too."""
    folder = next(parent for parent in path.absolute().parents if os.path.isdir(parent))  # noqa: PTH112
    named = next((code for code in _CAUSES if os.strerror(code) in str(error)), None)
    # netCDF reports any failure to create a file as "Permission denied".
    if named and not (named == errno.EACCES and os.access(folder, os.W_OK)):
        return _CAUSES[named]
    if shutil.disk_usage(folder).free < _NEARLY_FULL:
        return _CAUSES[errno.ENOSPC]
    if not (named or re.search("NetCDF: HDF error|[Ww]rite (failed|error)", str(error))):
        return None
    if _file_size_is_limited():
        return _CAUSES[errno.EFBIG]
    if named:
        return _CAUSES[named]
    return "The disk has space, so a quota may be used up, or memory ran out. Check both"


def _file_size_is_limited() -> bool:
    if sys.platform == "win32":
        return False
    import resource

    return resource.getrlimit(resource.RLIMIT_FSIZE)[0] != resource.RLIM_INFINITY


@contextmanager
def disk_errors(target: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if failed := _failed_write(target, error):
            raise failed from error
        raise
