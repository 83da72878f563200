"""A DEM and an inventory, made from functions and shapes, and mapped without radar."""

import numpy as np
import pyogrio.raw
import pyproj
import shapely
import xarray as xr
from shapely import affinity

import bedres
from bedres.grids.grid import Grid
from glaciers import read_table
from sources.builders import write_tiff

WEST, SOUTH = 500_000.0, 7_000_000.0
GRID = Grid(pyproj.CRS(32633).to_wkt(), 50.0, WEST, SOUTH + 5000, 100, 170)
# Metres from the south-west corner, in which every height and shape is given.
X, Y = np.meshgrid(GRID.x - WEST, GRID.y - SOUTH)
FRONT = 6000
TIDEWATER = shapely.box(1000, 1600, FRONT, 3400)
FJORD = (X > FRONT) & (np.abs(Y - 2500) < 900)
VALLEY = 3000 - 0.12 * X + 6e-5 * (Y - 2500) ** 2


def oval(long=2000, wide=1000, x=4000, y=2500):
    return affinity.scale(shapely.Point(x, y).buffer(1, 32), long, wide)


def coast(sea=0.0, cliff=45, slope=0.06):
    land = cliff + slope * (FRONT - X) + 0.5 * np.maximum(np.abs(Y - 2500) - 900, 0)
    return np.where(FJORD, sea, np.maximum(land, 8 + 0.05 * np.abs(Y - 2500) - 45))


def inside(shape):
    return shapely.contains_xy(shape, X, Y)


def prepared(folder, surface, shapes, more="", datum="geoid", **fields):
    folder.mkdir(exist_ok=True)
    write_tiff(folder / "dem.tif", surface.astype("f4"), GRID)
    fields = {"rgi_id": [f"G{n}" for n in range(len(shapes))]} | fields
    pyogrio.raw.write(
        folder / "outline.gpkg",
        shapely.to_wkb([affinity.translate(shape, WEST, SOUTH) for shape in shapes]),
        [
            np.array(values, object if isinstance(values[0], str) else None)
            for values in fields.values()
        ],
        list(fields),
        geometry_type="Unknown",
        crs=GRID.crs,
    )
    (folder / "manifest.toml").write_text(
        f'[surface]\npath = "dem.tif"\ndatum = "{datum}"\n[mask]\npath = "outline.gpkg"\n'
        f"[grid]\nbounds = {list(GRID.bounds)}\nspacing = {GRID.spacing}\n{more}"
    )
    return bedres.prepare(folder / "manifest.toml", folder / "region.nc")


def blind(folder, *inputs, **options):
    """Return the bed, whose `notes` and `volumes` are those of its table of glaciers."""
    region = prepared(folder, *inputs, **options)
    model = bedres.train(region, folder / "model")
    bed = xr.load_dataset(bedres.predict(model, region, folder / "bed.nc"))
    table = read_table(folder / "bed.glaciers.csv")
    return bed.assign_attrs(notes=table["note"], volumes=table["volume_km3"])


def members(folder, count=20):
    beds = bedres.simulate(folder / "model", folder / "region.nc", folder / "beds.nc", count=count)
    return xr.load_dataset(beds)
