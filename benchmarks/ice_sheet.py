"""Generates the inputs of an ice sheet of any size, without holding it in memory.

One synthetic glacier is mirrored over the grid, and its ice is cut to an ellipse. It has unlike
provinces: thick, slow ice in the middle, and thin, fast ice around that, with the same flux.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from bedres.files import netcdf
from bedres.grids.physics import smoothstep
from bedres.sources.synthetic import UNITS, glacier, write_manifest

WEST, NORTH = -652_950.0, -632_700.0
_ROWS, _COLS, _MARGIN = 400, 500, 100
_THIN, _THICK = 0.5, 2.2  # factors on the thickness


def generate(folder: Path, rows: int, cols: int, ice_share: float | None = 0.4) -> Path:
    """Write grids.nc, picks.csv and a manifest, and return its path. None is ice everywhere."""
    folder.mkdir(parents=True, exist_ok=True)
    source = glacier(0, _ROWS, _COLS + _MARGIN)
    grid = replace(source.grid, west=WEST, north=NORTH, rows=rows, cols=cols)

    def is_ice(row: np.ndarray, col: np.ndarray) -> np.ndarray:
        radius = (row / rows - 0.5) ** 2 + (col / cols - 0.5) ** 2
        return np.pi * radius < (ice_share or np.inf)

    def thickening(row: np.ndarray, col: np.ndarray) -> np.ndarray:
        radius = np.hypot(row / rows - 0.5, col / cols - 0.5)
        return _THIN + (_THICK - _THIN) * smoothstep(radius, 0.32, 0.16)

    with netcdf.create(folder / "grids.nc", grid, "A synthetic ice sheet") as file:
        for name in source.fields:
            kind, chunks = "i1" if name == "mask" else "f4", (min(rows, 256), min(cols, 256))
            variable = file.createVariable(name, kind, ("y", "x"), chunksizes=chunks)
            variable.setncatts({"units": UNITS.get(name, "m"), "grid_mapping": "mapping"})
        for window in grid.window.blocks(2048):
            row, col = np.ogrid[window.slices]
            ice = is_ice(row, col)
            (down, south), (across, west) = _fold(row, _ROWS), _fold(col, _COLS)
            fields = {name: values[down, across] for name, values in source.fields.items()}
            fields["vx"] = np.where(ice, np.where(west, -fields["vx"], fields["vx"]), np.nan)
            fields["vy"] = np.where(ice, np.where(south, -fields["vy"], fields["vy"]), np.nan)
            factor, surface = thickening(row, col), fields["surface"]
            fields["prior"] = surface - factor * (surface - fields["prior"])
            fields["vx"], fields["vy"] = fields["vx"] / factor, fields["vy"] / factor
            fields["surface"] = np.where(ice, fields["surface"], fields["prior"])
            for name, values in (fields | {"mask": ice}).items():
                file[name][window.slices] = values

    down, across = source.grid.locate(source.picks[:, 0], source.picks[:, 1])
    kept = across < _COLS - 1
    with (folder / "picks.csv").open("w") as table:
        table.write("x,y,thickness\n")
        for top in range(0, rows, _ROWS):
            for left in range(0, cols, _COLS):
                row = top + (_ROWS - 1 - down if top // _ROWS % 2 else down)
                col = left + (_COLS - 1 - across if left // _COLS % 2 else across)
                inside = kept & (row < rows - 1) & (col < cols - 1) & is_ice(row, col)
                thickness = thickening(row, col) * source.picks[:, 2]
                picks = np.column_stack([*grid.coordinates(row, col), thickness])
                np.savetxt(table, picks[inside], "%.1f", ",")
    return write_manifest(folder, source.fields)


def _fold(index: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    mirrored = index // size % 2 == 1
    return np.where(mirrored, size - 1 - index % size, index % size), mirrored
