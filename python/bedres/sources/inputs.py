"""All the files that a manifest names."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path

from bedres import __version__
from bedres.files.netcdf import check_spelling
from bedres.region.provenance import Input, describe_inputs
from bedres.sources.fields.sections import find_files
from bedres.sources.manifest.schema import Manifest
from bedres.sources.picks.groups import Group, find_picks

# A file is the same wherever it lies.
_PLACES = {"path", "url", "sha256", "parts"}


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
    def described(self) -> list[Input]:
        return describe_inputs(self._files)

    @property
    def digest(self) -> str:
        """It changes with any key of the manifest, any file's content, and the release."""
        spec = self.spec
        sections = [spec.grid, spec.bedmachine, *spec.grids().values(), *spec.picks]
        keys = [section and section.model_dump(exclude=_PLACES) for section in sections]
        counts = [len(group.paths) for group in self.groups]
        return hashlib.sha256(
            repr((__version__, keys, counts, self.described)).encode()
        ).hexdigest()
