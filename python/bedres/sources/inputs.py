"""All the files that a manifest names."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path

from bedres import __version__
from bedres.files.netcdf import check_spelling
from bedres.region.provenance import Input, checksums, describe_inputs
from bedres.sources.fields.sections import find_files
from bedres.sources.manifest.schema import Manifest
from bedres.sources.picks.groups import Group, find_picks

# The keys that say where a file lies, and where the grid does.
_PLACES = {"path", "url", "sha256", "parts", "bounds", "around"}


@dataclass(frozen=True)
class Inputs:
    """The files of each section of `grids` in a `manifest`, and its `groups` of picks."""

    manifest: Path
    spec: Manifest
    grids: dict[str, list[Path]]
    groups: list[Group]

    @classmethod
    def named_by(cls, spec: Manifest, manifest: Path) -> Inputs:
        grids = find_files(spec, manifest)
        groups = find_picks(spec.picks, manifest, bounded=bool(spec.grid.bounds))
        inputs = cls(manifest, spec, grids, groups)
        for path in inputs.paths:
            check_spelling(path)
        return inputs

    @property
    def _files(self) -> dict[str, list[Path]]:
        return self.grids | {"picks": [path for group in self.groups for path in group.paths]}

    @property
    def paths(self) -> list[Path]:
        return [self.manifest, *chain(*self._files.values())]

    @cached_property
    def checksums(self) -> dict[Path, str]:
        return checksums(self._files)

    @cached_property
    def described(self) -> list[Input]:
        return describe_inputs(self._files, self.checksums)

    @property
    def sources(self) -> str:
        """A digest of each file's content, and of every key but those that bound the grid."""
        spec = self.spec
        sections = [spec.grid, spec.bedmachine, *spec.grids().values(), *spec.picks]
        keys = [section and section.model_dump(exclude=_PLACES) for section in sections]
        return _digest(keys, [len(group.paths) for group in self.groups], self.described)

    @property
    def digest(self) -> str:
        """It changes with the `sources`, the bounds and the release."""
        return _digest(self.sources, self.spec.grid, __version__)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
