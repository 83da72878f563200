"""Outlines as they are downloaded or drawn: several surveys, rock, crossings and cuts."""

import zipfile

import numpy as np
import pyproj
import pytest
import shapely
from numpy.testing import assert_array_equal

from bedres.grids.grid import Grid, Window
from bedres.sources.fields.polygons import moved, sound_polygons
from sources.builders import Site, centres, project, write_tiff
from sources.fields.test_outlines import (
    ALPS,
    GLACIER,
    ICE,
    NUNATAK,
    UTM,
    dem,
    ice_on,
    write_outline,
)

OLDER = GLACIER.buffer(40, join_style="mitre")


@pytest.fixture
def alps(tmp_path):
    return Site(tmp_path, ALPS)


def cells_in(shape):
    return shapely.intersects_xy(shape, *centres(ALPS))


@pytest.mark.parametrize(
    "fields",
    [
        {"glac_id": ["G1", "G1"], "src_date": ["2016-08-20T00:00:00", "1850-08-20T00:00:00"]},
        {"glac_id": ["G2", "G1"], "src_date": ["2016-08-20", "1850-08-20"]},
        {"RGIId": ["b", "a"], "BgnDate": ["20169999", "18509999"]},
        {"Jahr": ["2016", "1850"]},
    ],
)
def test_of_several_surveys_the_newest_is_the_ice(alps, fields):
    result = alps.prepare(mask=write_outline(alps / "glims.gpkg", [ICE, OLDER], **fields))
    assert_array_equal(result["mask"], ice_on(ALPS))
    assert result["outline_area"] == pytest.approx([ICE.area], rel=1e-3)
    assert "from 1850 are left out" in result.warnings


def test_surveys_are_dated_by_their_files_or_else_chosen(alps):
    write_outline(alps / "ice_2016.shp", [ICE])
    write_outline(alps / "ice_1973.shp", [OLDER])
    assert_array_equal(alps.prepare(mask={"path": "ice_*.shp"})["mask"], ice_on(ALPS))
    undated = write_outline(alps / "both.shp", [ICE, OLDER], state=["now", "then"])
    assert "overlap others by more than half" in alps.refusal(mask=undated)
    chosen = alps.prepare(mask=undated | {"where": {"State": "now"}})
    assert_array_equal(chosen["mask"], ice_on(ALPS))
    assert not chosen.warnings
    assert "all count as ice" in alps.prepare(mask=undated | {"where": {}}).warnings
    assert "has no field 'era'" in alps.refusal(mask=undated | {"where": {"era": 1}})


def test_neighbours_of_other_dates_are_all_ice(alps):
    west = shapely.box(0, 0, 630_800, 1e7)
    mask = write_outline(alps / "rgi.gpkg", [ICE & west, ICE - west], src_date=["2003", "2011"])
    result = alps.prepare(mask=mask)
    assert_array_equal(result["mask"], ice_on(ALPS))
    assert not result.warnings


def test_rock_is_cut_from_its_own_glacier_and_survey_alone(alps):
    small, older_rock = NUNATAK.buffer(-50), shapely.box(630_200, 5_189_000, 630_400, 5_189_200)
    mask = write_outline(
        alps / "glims.gpkg",
        [GLACIER, NUNATAK, small, OLDER, older_rock],
        line_type=["glac_bound", "intrnl_rock", "glac_bound", "glac_bound", "intrnl_rock"],
        glac_id=["G1", "G1", "G2", "G1", "G1"],
        src_date=["2016", "2016", "2016", "1970", "1970"],
    )
    result = alps.prepare(mask=mask)
    assert_array_equal(result["mask"], cells_in(ICE | small))
    assert result["outline_area"] == pytest.approx([ICE.area, small.area], rel=1e-3)


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_an_outline_that_crosses_itself_keeps_both_lobes(alps, crs):
    corners = [
        (630_110, 5_188_900),
        (631_500, 5_189_950),
        (631_500, 5_188_900),
        (630_110, 5_189_950),
    ]
    bow = shapely.Polygon(corners)
    result = alps.prepare(mask=write_outline(alps / "bow.shp", [bow], crs))
    assert np.mean(result["mask"] != cells_in(shapely.make_valid(bow))) < 0.005


@pytest.mark.parametrize(
    ("target", "shape"),
    [
        (
            "EPSG:32660",
            shapely.box(6.0e5, 7.9e6, 6.3e5, 7.91e6) - shapely.box(6.2e5, 7.904e6, 6.25e5, 7.906e6),
        ),
        ("EPSG:3031", shapely.Point(1e4, 0).buffer(1e5)),
    ],
)
def test_an_outline_in_degrees_may_cross_the_antimeridian_or_go_round_a_pole(target, shape):
    degrees, dense = pyproj.CRS(4326), shapely.segmentize([shape], 500)
    saved = shapely.transform(dense, lambda xy: np.transpose(project(target, degrees, *xy.T)))
    assert np.ptp(shapely.bounds(saved)[0, ::2]) > 350
    found, _ = moved(sound_polygons(saved, degrees)[0], degrees, pyproj.CRS(target))
    assert (shapely.union_all(found) ^ shape).area < 1e-4 * shape.area


def archive(site, **layers):
    with zipfile.ZipFile(site / "all.zip", "w") as file:
        for name, (shapes, fields) in layers.items():
            write_outline(site / f"{name}.shp", shapes, **fields)
            for part in site.folder.glob(f"{name}.*"):
                file.write(part, part.name)
    return {"path": "all.zip"}


def test_of_the_layers_in_an_archive_only_the_glaciers_are_ice(alps):
    others = {"lakes": ([NUNATAK], {"depth": ["1"]}), "labels": ([GLACIER.centroid], {})}
    mask = archive(alps, ice=([ICE], {"glac_id": ["G1"]}), **others)
    result = alps.prepare(mask=mask)
    assert_array_equal(result["mask"], ice_on(ALPS))
    assert not result.warnings
    mask = archive(alps, ice=([ICE], {"name": ["a"]}), **others)
    assert "its layers are ice, lakes" in alps.refusal(mask=mask)
    assert_array_equal(alps.prepare(mask=mask | {"layer": "ice"})["mask"], ice_on(ALPS))
    alike = archive(alps, ice=([ICE], {}), lakes=([NUNATAK], {}))
    assert "its layers are ice, lakes" in alps.refusal(mask=alike)


def test_ice_that_a_dem_a_prior_or_the_grid_cuts_is_warned_of(alps):
    west = ALPS.subgrid(Window(0, 0, 24, 16))
    outline, short = write_outline(alps / "rgi.shp", [GLACIER]), dem(alps, west)
    thickness = alps.layer("thickness", 800.0, "m", west)
    for sections in (
        {"surface": short, "prior": None},
        {"prior": thickness},
        {"grid": {"bounds": list(west.bounds)}},
    ):
        assert (
            "cuts 1 of the outlines: 1 (50% outside)"
            in alps.prepare(mask=outline, **sections).warnings
        )
    gridded = dem(alps, ALPS, "ice.tif", ice_on(ALPS))
    assert "beyond the edge" in alps.prepare(mask=gridded, surface=short, prior=None).warnings
    holed = alps.layer("holed", np.where(cells_in(NUNATAK), np.nan, alps.surface - 800), "m")
    assert "2.7% of the ice in the outline" in alps.prepare(mask=outline, prior=holed).warnings


@pytest.mark.parametrize("header", ["## Name:front\n## Icon:0\n5 1.\n", "x y\n", ""])
def test_a_list_of_vertices_is_refused_with_the_remedy(alps, header):
    lines = (f"{x} {y}\n" for x, y in GLACIER.buffer(9).exterior.coords)
    (alps / "front.exp").write_text(header + "".join(lines))
    assert "save it as polygons" in alps.refusal(mask={"path": "front.exp", "crs": UTM})


def test_the_swiss_grid_raises_no_warning_of_a_library(tmp_path):
    """Any would be an error in these tests."""
    swiss = Site(tmp_path, ALPS)
    grid = Grid("EPSG:2056", 50.0, 2_650_000.0, 1_150_000.0, 24, 32)
    surface = {"path": write_tiff(swiss / "dem.tif", swiss.surface, grid)}
    mask = {"path": write_tiff(swiss / "ice.tif", np.ones(grid.shape, "u1"), grid)}
    result = swiss.prepare(surface=surface, mask=mask, prior=None, picks=None)
    assert pyproj.CRS(result.grid.crs).to_epsg() == 2056
