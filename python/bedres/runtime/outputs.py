"""Outputs that appear whole or not at all.

Work on `NAME` happens in the folder `NAME.partial` beside it, under a lock, and the result is
renamed into place.
"""

from __future__ import annotations

import errno
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from bedres.errors import BedresError, Exists, first_line
from bedres.files.netcdf import check_spelling
from bedres.files.signatures import written_by_bedres
from bedres.runtime.console import log
from bedres.runtime.interrupts import deferred
from bedres.runtime.memory import memory_errors, shortage
from bedres.runtime.publishing import complete, flush, publish

# How Lustre, NFS and Cray DVS refuse a lock. 524 is ENOTSUPP, which has no name outside the kernel.
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524}
# HDF5, GDAL and safetensors raise no OSError when they cannot write.
_FAILED_WRITE = re.compile(r"NetCDF: HDF error|[Ww]rite (failed|error)|errno = |os error")


@dataclass(frozen=True)
class Kind:
    """What an output consists of.

    A folder has a `marker`, the name of a file that it always holds. That, or else the file
    `signed`, shows that bedres wrote it. Its other `parts`, given as
    patterns, may be fewer in the next run. A file may have companions beside it, with these
    `suffixes`. They are `shared` if they already stand there for the same result in another format.
    """

    marker: str | None = None
    signed: str | None = None
    parts: tuple[str, ...] = ()
    suffixes: tuple[str, ...] = ()
    shared: bool = False

    def companions(self, target: Path) -> list[Path]:
        """Return those that bedres wrote beside a `target`."""
        return list(filter(written_by_bedres, map(target.with_suffix, self.suffixes)))


FILE = Kind()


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
    def companions(self) -> Path:
        """A folder for the files that go beside the result, under their own names."""
        return self.folder / "companions"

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
    kind: Kind = FILE,
    inputs: Iterable[Path] = (),
) -> Iterator[Workspace]:
    """Reserve `target`, and publish the workspace's `staged` and `companions` on success.

    Nothing is ever replaced that bedres did not write, or that is one of the `inputs`.
    """
    space = Workspace(Path(os.path.realpath(target)))
    if not space.target.name:
        raise BedresError(f"{target}: cannot be an output. Name a file or a new folder.")
    check_spelling(space.target)
    with disk_errors(target):
        check_target(target, overwrite, kind, inputs)
    with disk_errors(target), _locked(space, target):
        _recover(space, target, kind)
        check_target(target, overwrite, kind, inputs)
        if space.has_progress() and not (resume or overwrite):
            raise BedresError(
                f"{target}: an unfinished run is saved in {space.folder.name}. "
                "Add --resume to continue it, or --overwrite to start again."
            )
        if not resume:
            _remove(space.saved, space.history)
        space.saved.mkdir(exist_ok=True)
        space.companions.mkdir()
        try:
            with disk_errors(target), memory_errors():
                yield space
                stale = kind.companions(target) if overwrite else []
                with deferred():
                    publish(space.staged, space.target, space.previous, stale)
                    complete(target, space.previous, space.companions, kind.parts)
                    _remove(space.saved, space.history, space.previous)
        finally:
            # In this order, since companions without a staged output count as published.
            _remove(space.companions, space.staged)
    if not any(parent.suffix == ".partial" for parent in space.target.parents):
        log.info("Wrote %s.", target)


def _recover(space: Workspace, target: Path, kind: Kind) -> None:
    """Finish what a killed run had begun to publish, and clear away what it had not."""
    if space.previous.exists() and not space.target.exists():
        space.previous.rename(space.target)
    if space.target.exists() and not space.staged.exists():
        complete(target, space.previous, space.companions, kind.parts)
    _remove(space.companions, space.staged, space.previous)


def tidy(target: Path, kind: Kind) -> None:
    """Finish a run that was killed just after it published `target`."""
    space = Workspace(Path(os.path.realpath(target)))
    with disk_errors(target), _locked(space, target):
        _recover(space, target, kind)
        _remove(space.saved, space.history)


@contextmanager
def replacing(path: Path, writer: str = "") -> Iterator[Path]:
    """Yield a name to write to, which replaces the file `path` once it is whole and on disk.

    Processes that may write the same file at once each name another `writer`.
    """
    draft = path.with_name(f".{path.name}.draft{writer}")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    except Exception as error:
        raise _failed_write(path, error) or error from error.__cause__
    finally:
        draft.unlink(missing_ok=True)


def check_target(path: Path, overwrite: bool, kind: Kind, inputs: Iterable[Path]) -> None:
    if not path.exists():
        if not (overwrite or kind.shared) and (beside := kind.companions(path)):
            raise BedresError(
                f"{beside[0]}: already exists, and is of another result. Add --overwrite to "
                "replace it, or choose another name."
            )
        return
    marker = kind.marker
    if any(source.resolve().is_relative_to(path.resolve()) for source in inputs):
        raise BedresError(f"{path}: this is or holds an input of the run. Choose another output.")
    if path.is_dir() != (marker is not None):
        found, wanted = ("folder", "file") if path.is_dir() else ("file", "folder")
        raise BedresError(f"{path}: is a {found}, and this output is a {wanted}. Choose another.")
    if not (path.is_dir() or path.is_file()):
        raise BedresError(f"{path}: is not an ordinary file. Choose another output.")
    if path.is_dir() and not any(path.iterdir()):
        return
    if marker and not (
        (path / marker).exists() and written_by_bedres(path / (kind.signed or marker))
    ):
        raise BedresError(
            f"{path}: this folder holds other files (it has no {marker} of bedres), so it is never "
            "replaced. Choose another output."
        )
    if marker is None and path.stat().st_size and not written_by_bedres(path):
        raise BedresError(
            f"{path}: already exists, and is not a file that bedres wrote, so it is never "
            "replaced. Choose another output, or delete it yourself."
        )
    if not overwrite:
        raise Exists(f"{path}: already exists. Add --overwrite to replace it.")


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


def _remove(*paths: Path) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _failed_write(path: Path, error: Exception) -> BedresError | None:
    """Return the error to show if `error` may be a failure to write `path`."""
    is_failure = isinstance(error, OSError) or _FAILED_WRITE.search(str(error))
    if isinstance(error, BedresError) or shortage(error) or not is_failure:
        return None
    # Work in progress fails under the name of the output that it is for.
    partials = [parent for parent in path.parents if parent.suffix == ".partial"]
    output = partials[-1].with_suffix("") if partials else path
    return BedresError(
        f"{output}: could not be written ({first_line(error)}). Check that you may write there, "
        "and that the disk, your quota and ulimit -f leave space. Any earlier output is unchanged."
    )


@contextmanager
def disk_errors(target: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if failed := _failed_write(target, error):
            raise failed from error
        raise
