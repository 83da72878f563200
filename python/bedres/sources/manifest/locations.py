"""Finds the files that a section of a manifest names, by path, pattern or URL."""

from __future__ import annotations

import glob
import os
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bedres.errors import BedresError, nearest
from bedres.files.checksum import sha256_of
from bedres.runtime.console import log
from bedres.sources.formats.kinds import reading
from bedres.sources.manifest.downloads import download
from bedres.sources.manifest.schema import FileSpec


def find(spec: FileSpec, manifest: Path, section: str) -> list[Path]:
    """Return the files of a section, in order of name."""
    if spec.url:
        parts = getattr(spec, "parts", {})
        return [_fetch(spec.url, str(spec.sha256), parts, f"{manifest}: {section}")]
    try:
        paths = _match(str(spec.path), manifest.parent)
    except (OSError, ValueError) as error:
        raise BedresError(f"{manifest}: {section} path is unusable ({error}). Retype it.") from None
    if not paths:
        wanted = manifest.parent / str(spec.path)
        beside = glob.glob("*", root_dir=wanted.parent)  # noqa: PTH207
        hint = f" The nearest name there is {nearest(wanted.name, beside)}." if beside else ""
        raise BedresError(
            f"{wanted}: no such file, for {section}. Paths are relative to {manifest.name}.{hint}"
        )
    for path in paths:
        if spec.sha256 and checksum(path) != spec.sha256:
            raise BedresError(
                f"{path}: its sha256 is {checksum(path)}, not the one in {section}. "
                "Download it again, or correct the checksum."
            )
    return paths


def _match(typed: str, folder: Path) -> list[Path]:
    """A backslash parts folders, as on Windows, unless only a name that holds it matches."""
    for spelling in (typed.replace("\\", "/"), typed):
        pattern = os.path.expanduser(spelling)  # noqa: PTH111
        if (folder / pattern).is_file():
            return [folder / pattern]
        names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
        if paths := [folder / name for name in sorted(set(names)) if (folder / name).is_file()]:
            return paths
    return []


def checksum(path: Path) -> str:
    with reading(path):
        return sha256_of(path)


def _fetch(url: str, sha256: str, parts: Mapping[str, str], where: str) -> Path:
    """Look under $BEDRES_DATA, then in the cache, then download.

    `parts` has the checksum of each other file of a shapefile, by its ending.
    """
    try:
        address = urlsplit(url)
    except ValueError:
        address = urlsplit("")
    name = Path(unquote(address.path)).name
    if address.scheme not in ("http", "https") or name in ("", "..") or not name.isprintable():
        raise BedresError(f"{where} url must start with https:// and end with a file's name.")
    if data := os.environ.get("BEDRES_DATA"):
        for path in sorted(Path(data).rglob(glob.escape(name))):
            files = {path: sha256} | {path.with_suffix(f".{end}"): parts[end] for end in parts}
            if all(one.is_file() and checksum(one) == wanted for one, wanted in files.items()):
                return path
            log.warning("%s: passed over, as its sha256 is not the manifest's.", path)
    for end, wanted in parts.items():
        beside = address._replace(path=f"{address.path.rpartition('.')[0]}.{end}").geturl()
        download(beside, wanted, f"{Path(name).stem}.{end}", where, folder=sha256[:16])
    return download(url, sha256, name, where, folder=sha256[:16])
