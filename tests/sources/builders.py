"""A miniature glacier with known values, and the means to save it in any form."""

from __future__ import annotations

import json
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio

from bedres import BedresError, prepare
from bedres.grids.grid import Grid
from bedres.region.file import RegionFile

MANIFESTS = Path(__file__).parents[2] / "data-manifests"
NORTH, SOUTH = "EPSG:3413", "EPSG:3031"
GREENLAND = Grid(NORTH, 150.0, 270_000.0, -2_550_000.0, 24, 32)
ANTARCTICA = Grid(SOUTH, 500.0, -1_250_000.0, -750_000.0, 24, 32)


def centres(grid):
    return np.meshgrid(grid.x, grid.y)


def surface_at(x, y, grid=GREENLAND):
    """A plane that falls to the east and, twice as steeply, to the south."""
    return 1500 - (x - grid.west) / 128 + (y - grid.north) / 64


def bed_at(x, y, grid=GREENLAND):
    return 700 - (x - grid.west) / 32 - (y - grid.north) / 16


def project(source, target, x, y):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)


def mapping(crs):
    return (), np.int32(0), pyproj.CRS(crs).to_cf()


def write_netcdf(path, variables, attributes=None, format="NETCDF4"):
    """Save {"group/name": (dimensions, values, attributes)} exactly as given."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(attributes or {})
        for key, (dimensions, values, own) in variables.items():
            folder, _, name = key.rpartition("/")
            group, values, own = (
                file.createGroup(folder) if folder else file,
                np.asarray(values),
                dict(own),
            )
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in group.dimensions:
                    group.createDimension(dimension, size)
            fill = own.pop("_FillValue", None)
            variable = group.createVariable(name, values.dtype, dimensions, fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(own)
            variable[...] = values
    return path.name


def axes(grid, crs=True):
    found = {"x": (("x",), grid.x, {"units": "m"}), "y": (("y",), grid.y, {"units": "m"})}
    return found | ({"mapping": mapping(grid.crs)} if crs else {})


def field(values, units=None, **attributes):
    return ("y", "x"), values, attributes | ({"units": units} if units else {})


def write_tiff(path, values, grid, *, transform=None, units=None, **options):
    bands = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    transform = transform or rasterio.Affine(
        grid.spacing, 0, grid.west, 0, -grid.spacing, grid.north
    )
    count, height, width = bands.shape
    options = {"driver": "GTiff", "crs": grid.crs, "transform": transform} | options
    with rasterio.open(
        path, "w", count=count, height=height, width=width, dtype=bands.dtype, **options
    ) as file:
        file.write(bands)
        if units:
            file.units = [units] * count
    return path.name


def write_csv(path, columns, delimiter=","):
    rows = [list(columns), *zip(*(np.asarray(c).tolist() for c in columns.values()), strict=True)]
    path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    return path.name


def toml(sections):
    def literal(value):
        if isinstance(value, list):
            return f"[{', '.join(map(literal, value))}]"
        if isinstance(value, dict):
            return f"{{{', '.join(f'{json.dumps(k)} = {literal(v)}' for k, v in value.items())}}}"
        return (
            str(value) if isinstance(value, date | float) else json.dumps(value, ensure_ascii=False)
        )

    lines = []
    for name, tables in sections.items():
        for table in tables if isinstance(tables, list) else [tables] if tables is not None else []:
            lines.append(f"[[{name}]]" if name == "picks" else f"[{name}]")
            lines += [f"{key} = {literal(v)}" for key, v in table.items() if v is not None]
    return "\n".join(lines) + "\n"


@dataclass
class Result:
    variables: dict
    attributes: dict
    grid: Grid

    @classmethod
    def load(cls, path):
        with RegionFile(path) as region, netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            return cls(
                {name: v[...] for name, v in file.variables.items()}, file.__dict__, region.grid
            )

    def __getitem__(self, name):
        return self.variables[name]

    @property
    def fingerprint(self):
        return self.attributes["fingerprint"]

    @property
    def notes(self):
        return self.attributes["provenance"]

    @property
    def warnings(self):
        return "\n".join(line for line in self.notes.splitlines() if line.startswith("Warning"))


class Site:
    """A folder with a surface, a prior and 20 picks that lie on the prior."""

    def __init__(self, folder, grid=GREENLAND):
        self.folder, self.grid = folder, grid
        self.x, self.y = centres(grid)
        self.surface = surface_at(self.x, self.y, grid).astype("f4")
        self.bed = bed_at(self.x, self.y, grid).astype("f4")
        step = np.arange(20)
        x, y = (np.round(c, 2) for c in grid.coordinates(1.25 + step, 2.125 + 1.25 * step))
        self.pick_bed = bed_at(x, y, grid)
        self.picks = {
            "x": x,
            "y": y,
            "thickness": np.round(surface_at(x, y, grid) - self.pick_bed, 2),
        }
        self.lon, self.lat = project(grid.crs, "EPSG:4326", x, y)
        self.sections = {
            "surface": self.layer("surface", self.surface, "m"),
            "prior": self.layer("bed", self.bed, "m"),
            "picks": self.table(self.picks, crs=grid.crs),
        }

    def __truediv__(self, name):
        return self.folder / name

    def layer(self, name, values, units=None, grid=None, **attributes):
        """Save one field in a plain NetCDF file, and return its section."""
        grid = grid or self.grid
        values = np.broadcast_to(values, grid.shape)
        variables = axes(grid) | {name: field(values, units, **attributes)}
        return {"path": write_netcdf(self / f"{name}.nc", variables), "variable": name}

    def table(self, columns, name="picks.csv", **keys):
        return {"path": write_csv(self / name, columns), **keys}

    def manifest(self, **changes):
        path = self / "manifest.toml"
        path.write_text(toml(self.sections | changes), encoding="utf-8")
        return path

    def run(self, manifest):
        return Result.load(prepare(manifest, self / "region.nc", overwrite=True))

    def prepare(self, **changes):
        return self.run(self.manifest(**changes))

    def refusal(self, **changes):
        """Return the message with which the changed manifest is refused."""
        with pytest.raises(BedresError) as caught:
            self.prepare(**changes)
        assert not (self / "region.nc.partial").exists()
        return str(caught.value)
