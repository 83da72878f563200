"""Where a region came from: its input files, and the warnings that remain of them."""

from __future__ import annotations

import glob
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bedres.errors import without_secrets
from bedres.files.checksum import sha256_of
from bedres.files.signatures import read_tags
from bedres.runtime.workers import side_by_side

_WARNING = "Warning: "
# What files call their product, in the order in which these are given. GDAL keeps them prefixed.
_PRODUCT_KEYS = ("title", "product_version", "version", "source", "doi")
_TAGGED = (".nc", ".nc4", ".h5", ".hdf5", ".tif", ".tiff")
_BESIDE_SHAPEFILE = (".dbf", ".prj")


@dataclass(frozen=True)
class Input:
    """A file of a manifest's `section`, without its folder. `product` is what it says it is."""

    section: str
    name: str
    sha256: str
    product: str = ""


def checksums(files: Mapping[str, list[Path]]) -> dict[Path, str]:
    """Return that of each file of each section."""
    paths = list(dict.fromkeys(path for _, path in _by_section(files)))
    return dict(zip(paths, side_by_side(sha256_of, paths), strict=True))


def describe_inputs(files: Mapping[str, list[Path]], sums: Mapping[Path, str]) -> list[Input]:
    """List the files of each section, given their `checksums`."""
    products = {path: _product(path) for path in sums}
    return [
        Input(section, path.name, sums[path], products[path])
        for section, path in _by_section(files)
    ]


def _by_section(files: Mapping[str, list[Path]]) -> list[tuple[str, Path]]:
    return [
        (section, path)
        for section, paths in files.items()
        for first in paths
        for path in _with_parts(first)
    ]


def _with_parts(path: Path) -> list[Path]:
    if path.suffix.lower() != ".shp":
        return [path]
    alike = sorted(path.parent.glob(f"{glob.escape(path.stem)}.*"))
    return [path, *(part for part in alike if part.suffix.lower() in _BESIDE_SHAPEFILE)]


def _product(path: Path) -> str:
    tags = read_tags(path) if path.suffix.lower() in _TAGGED else {}
    named = {name.lower().removeprefix("nc_global#"): str(text) for name, text in tags.items()}
    if not any(name.startswith("bedres_") for name in named):
        # Other programs write a history there, with the folders of their own inputs.
        named.pop("source", None)
    parts = (f"{key}: {named[key]:.200}" for key in _PRODUCT_KEYS if key in named)
    return without_secrets("; ".join(parts))


def inputs_as_text(inputs: list[Input]) -> str:
    return json.dumps([asdict(one) for one in inputs])


@dataclass(frozen=True)
class Provenance:
    """A region of format version 3 or older lists no `inputs`. `sources` is a digest of those and
    of their manifest, but for its bounds.
    """

    inputs: list[Input]
    warnings: list[str]
    sources: str = ""

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> Provenance:
        lines = str(attributes.get("provenance", "")).splitlines()
        return cls(
            [Input(**one) for one in json.loads(attributes.get("inputs", "[]"))],
            [line.removeprefix(_WARNING) for line in lines if line.startswith(_WARNING)],
            str(attributes.get("sources", "")),
        )
