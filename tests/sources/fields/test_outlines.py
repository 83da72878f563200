"""A DEM, an outline and a survey: polygons as the mask, and the grid that is fitted to them."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pyarrow
import pyarrow.parquet
import pyogrio
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from bedres.constants import LAND
from bedres.grids.grid import Grid
from sources.builders import Site, centres, project, surface_at, write_tiff

UTM = "EPSG:32632"
ALPS = Grid(UTM, 50.0, 630_000.0, 5_190_000.0, 24, 32)
GLACIER = shapely.box(630_100, 5_188_900, 631_500, 5_189_950)
NUNATAK = shapely.box(631_100, 5_189_600, 631_300, 5_189_800)
ICE = GLACIER - NUNATAK
NEIGHBOUR = shapely.box(640_000, 5_180_000, 641_000, 5_181_000)


@pytest.fixture
def alps(tmp_path):
    return Site(tmp_path, ALPS)


def write_outline(path, shapes, crs=UTM, **fields):
    moved = shapely.transform(shapes, lambda xy: np.transpose(project(UTM, crs, *xy.T)))
    stored = shapely.to_wkb(moved)
    if path.suffix == ".parquet":
        own = {"geometry": {"crs": pyproj.CRS(crs).to_json_dict()}}
        geo = json.dumps({"primary_column": "geometry", "columns": own})
        table = pyarrow.table({"geometry": stored}).replace_schema_metadata({"geo": geo})
        pyarrow.parquet.write_table(table, path)
    elif path.suffix == ".zip":
        write_outline(path.with_name("packed.shp"), shapes, crs)
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("rgi/attributes.csv", "id,area\n1,2\n")
            for part in path.parent.glob("packed.*"):
                archive.write(part, f"rgi/{part.name}")
    else:
        values = [np.array(column, object) for column in fields.values()]
        kind, driver = shapes[0].geom_type, "KML" if path.suffix == ".kml" else None
        pyogrio.raw.write(
            path, stored, values, list(fields), crs=crs, geometry_type=kind, driver=driver
        )
    return {"path": path.name}


def ice_on(grid):
    return shapely.intersects_xy(ICE, *centres(grid))


def dem(site, grid, name="dem.tif", values=None):
    if values is None:
        values = surface_at(*project(grid.crs, UTM, *centres(grid)), ALPS)
    return {"path": write_tiff(site / name, values.astype("f4"), grid)}


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson", "kml", "parquet", "zip"])
def test_an_inventory_in_any_format_is_burnt_in_with_its_nunataks(alps, suffix):
    mask = write_outline(alps / f"rgi.{suffix}", [ICE, NEIGHBOUR], "EPSG:4326")
    result = alps.prepare(prior=None, mask=mask)
    assert result.grid.bounds == ALPS.bounds
    ice = ice_on(ALPS)
    assert ice.sum() == 28 * 21 - 16
    assert_array_equal(result["mask"], ice)
    assert_array_equal(result["prior"], np.where(ice, np.nan, alps.surface))
    assert len(result["pick_x"]) == 20 and not result.warnings


def test_glims_keeps_its_nunataks_as_polygons(alps):
    shapes, kinds = (
        [GLACIER, NUNATAK, GLACIER.buffer(90)],
        ["glac_bound", "intrnl_rock", "pro_lake"],
    )
    mask = write_outline(alps / "glims.shp", shapes, line_type=kinds)
    assert_array_equal(alps.prepare(mask=mask)["mask"], ice_on(ALPS))


def test_outlines_under_a_glob_are_joined(alps):
    west = shapely.box(0, 0, 630_825, 1e7)  # The divide runs through the cells' centres.
    write_outline(alps / "a.gpkg", [ICE & west])
    write_outline(alps / "b.gpkg", [ICE - west])
    assert_array_equal(alps.prepare(mask={"path": "*.gpkg"})["mask"], ice_on(ALPS))


@pytest.mark.parametrize(("crs", "as_grid"), [(None, False), (None, True), (UTM, False)])
def test_a_dem_in_degrees_gets_a_local_grid_around_the_surveyed_ice(alps, crs, as_grid):
    degrees = Grid("EPSG:4326", 1 / 1200, 10.65, 46.9, 200, 300)
    if as_grid:
        points = project(degrees.crs, UTM, *centres(degrees))
        mask = dem(alps, degrees, "ice.tif", shapely.contains_xy(ICE | NEIGHBOUR, *points))
    else:
        mask = write_outline(alps / "rgi.shp", [NEIGHBOUR, ICE])
    result = alps.prepare(surface=dem(alps, degrees), prior=None, mask=mask, grid={"crs": crs})
    grid = result.grid
    assert pyproj.CRS(grid.crs).to_epsg() == 32632 and 30 <= grid.spacing <= 80
    box = shapely.box(*grid.bounds)
    assert box.contains(GLACIER.buffer(250)) and GLACIER.buffer(1400).contains(box)
    assert_allclose(result["surface"], surface_at(*centres(grid), ALPS), atol=0.01)
    assert np.mean(result["mask"] == ice_on(grid)) >= (0.95 if as_grid else 1)


def test_without_picks_the_grid_holds_all_the_ice_on_the_dem(alps):
    wide = Grid(UTM, 100.0, 620_000.0, 5_200_000.0, 300, 300)
    elsewhere = shapely.box(700_000, 5_100_000, 701_000, 5_101_000)
    mask = write_outline(alps / "rgi.shp", [ICE, NEIGHBOUR, elsewhere])
    result = alps.prepare(surface=dem(alps, wide), prior=None, mask=mask, picks=None)
    assert result.grid.bounds == (629_100, 5_179_000, 642_000, 5_191_000)


def test_lidar_is_averaged_unless_a_mask_shares_its_cells_or_a_spacing_is_given(alps):
    lidar = replace(ALPS, spacing=2.0, rows=600, cols=800)
    sections = {"surface": dem(alps, lidar), "prior": None, "picks": None}
    outline = write_outline(alps / "rgi.shp", [ICE])
    result = alps.prepare(**sections, mask=outline)
    assert result.grid.spacing == 4 and max(result.grid.shape) <= 400
    assert_allclose(result["surface"], surface_at(*centres(result.grid), ALPS), atol=1e-3)
    assert alps.prepare(**sections, mask=outline, grid={"spacing": 25}).grid.spacing == 25
    shared = alps.prepare(**sections, mask=dem(alps, lidar, "ice.tif", ice_on(lidar)))
    assert (shared.grid.bounds, shared.grid.spacing) == (lidar.bounds, 2)


@pytest.mark.parametrize("mask", ["none", "grid", "outline"])
def test_off_the_ice_a_blank_thickness_leaves_the_dem(alps, mask):
    ice = ice_on(ALPS)
    prior = alps.layer("thickness", np.where(ice, 800, np.nan), "-")
    masks = {
        "none": None,
        "grid": alps.layer("mask", ice.astype("i1")),
        "outline": write_outline(alps / "rgi.shp", [ICE]),
    }
    result = alps.prepare(prior=prior, mask=masks[mask])
    assert_array_equal(result["prior"], alps.surface - 800 * ice)
    assert (result["cover"][~ice] == LAND).all()


def test_a_bed_is_filled_only_where_a_mask_says_that_there_is_no_ice(alps):
    ice = ice_on(ALPS)
    prior = alps.layer("bed", np.where(ice, alps.bed, np.nan))
    assert np.isnan(alps.prepare(prior=prior)["prior"][~ice]).all()
    result = alps.prepare(prior=prior, mask=write_outline(alps / "rgi.shp", [ICE]))
    assert_array_equal(result["prior"], np.where(ice, alps.bed, alps.surface))


def test_outlines_that_cannot_serve_are_refused_by_cause(alps):
    lines = write_outline(alps / "lines.shp", [GLACIER.boundary])
    assert "lines.shp: holds no polygons" in alps.refusal(mask=lines)
    far = write_outline(alps / "far.shp", [NEIGHBOUR])
    for prior in (None, alps.sections["prior"]):
        assert "covers x 640000 to 641000" in alps.refusal(mask=far, prior=prior)
    mask = write_outline(alps / "rgi.shp", [ICE])
    assert "Remove ice from [mask]" in alps.refusal(mask=mask | {"ice": [2]})
    (alps / "rgi.prj").unlink()
    assert "gives no CRS" in alps.refusal(mask=mask)
    assert_array_equal(alps.prepare(mask=mask | {"crs": UTM})["mask"], ice_on(ALPS))
    (alps / "rgi.shx").unlink()
    assert "rgi.shx is not there" in alps.refusal(mask=mask)
