"""Takes a map to its file. For NetCDF, the ranks share the compression and a run resumes in it."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bedres.files.chunks import Chunks
from bedres.grids.grid import Window
from bedres.grids.overview import Overview
from bedres.mapping.bed import Bed
from bedres.output import bed_file
from bedres.output.glacier_sums import AREA, GlacierSums
from bedres.output.layouts import LayoutLayers
from bedres.region.region import PRIOR_CODES, Picks
from bedres.runtime.block_cache import make_files, reading
from bedres.runtime.console import progress
from bedres.runtime.outputs import replacing
from bedres.runtime.ranks import Ranks


class BedWriter:
    """Once it has written a bed, `overview` holds a thinned copy of the layers, and `sums` each
    glacier's.
    """

    def __init__(self, bed: Bed, layout: str, folder: Path) -> None:
        self.bed, self.layout, self.folder = bed, layout, folder
        self.region = region = bed.region
        self.overview = Overview(region.grid)
        self.sums = GlacierSums(region)
        fields = {PRIOR_CODES.get(name, name): name for name in region.fields}
        wanted = bed_file.CARRIED if layout == "bedmachine" else ()
        self._carried = {name: fields[name] for name in wanted if name in fields}
        self._windows = {
            folder / f"packed-{window.top}-{window.left}.npz": window
            for window in bed_file.windows(region.grid, layout)
        }

    def write_geotiff(self, path: Path, tags: bed_file.Attributes) -> None:
        def blocks() -> bed_file.Blocks:
            with progress("Writing", len(self._windows)) as advance:
                for window in self._windows.values():
                    layers = self.bed.layers(window)
                    self.overview.add(window, layers)
                    self.sums.add(window, layers)
                    yield window, layers
                    advance()

        bed_file.write_geotiff(path, self.region.grid, blocks(), lambda: tags | self.sums.tags())

    def pack(self, picks: Picks | None, ranks: Ranks) -> None:
        """Compress the blocks of a NetCDF bed into the folder. Every rank calls this.

        The `picks` that the map may use are needed for the igm layout alone.
        """
        grid, extras = self.region.grid, LayoutLayers(self.layout, self.bed, picks)

        def save(path: Path) -> None:
            window = self._windows[path]
            layers = self.bed.layers(window)
            sums = GlacierSums(self.region)
            sums.add(window, layers)
            present = np.flatnonzero(sums.values[:, AREA])
            thinned = self.overview.thin(window, layers)
            layers |= {name: self.region.read(own, window) for name, own in self._carried.items()}
            chunks = bed_file.pack(grid, self.layout, window, extras.complete(window, layers))
            with replacing(path) as draft, draft.open("wb") as file:
                np.savez(
                    file,
                    glaciers=present,
                    sums=sums.values[present],
                    layers=list(thinned),
                    thinned=np.array(list(thinned.values()), np.float32),
                    variables=[name for name, _, _ in chunks],
                    corners=[corner for _, *corner in chunks],
                    ends=np.cumsum([len(data) for data in chunks.values()]),
                    data=np.frombuffer(b"".join(chunks.values()), np.uint8),
                )

        make_files(self.folder, self._windows, save, ranks, "Compressing")

    def write_netcdf(self, path: Path, tags: bed_file.Attributes) -> None:
        """Copy into a file what `pack` has left in the folder."""

        def packed() -> Iterator[Chunks]:
            with progress("Writing", len(self._windows)) as advance:
                for saved, window in self._windows.items():
                    yield self._load(saved, window)
                    advance()

        legends = {name: self.region.legends.get(own, "") for name, own in self._carried.items()}
        bed_file.write_netcdf(
            path,
            self.region.grid,
            packed(),
            self.layout,
            lambda: tags | self.sums.tags(),
            carried=legends,
        )

    def _load(self, path: Path, window: Window) -> Chunks:
        with reading(path), path.open("rb") as file:
            saved = dict(np.load(file))
        self.sums.include(saved["glaciers"], saved["sums"])
        thinned = dict(zip(saved["layers"].tolist(), saved["thinned"], strict=True))
        self.overview.add_thinned(window, thinned)
        keys = zip(saved["variables"].tolist(), *saved["corners"].T.tolist(), strict=True)
        parts = np.split(saved["data"], saved["ends"][:-1])
        return {key: part.tobytes() for key, part in zip(keys, parts, strict=True)}
