"""Picks from each product and format, and what is dropped."""

import json
import sys
from dataclasses import replace

import h5py
import numpy as np
import pyarrow
import pyarrow.parquet
import pyogrio
import pyproj
import pytest
import scipy.io
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from bedres import BedresError
from bedres.grids.grid import sample
from bedres.region.file import RegionFile
from bedres.sources.picks import gather
from bedres.sources.picks.gather import read_picks
from sources.builders import ANTARCTICA, NORTH, Site, toml, write_csv, write_netcdf, write_tiff

GEOID = 50.0
ONES = np.ones(20)


def assert_picks(result, site, kept=slice(None), thinned=0.0):
    for name, expected in site.picks.items():
        change = thinned if name == "thickness" else 0
        assert_allclose(result[f"pick_{name}"], (expected + change)[kept], rtol=0, atol=0.011)


def cresis(site, time="UTCTIMESOD", **more):
    """A flight from before the surface fell by 30 m."""
    bottom = 2500 - (site.pick_bed + GEOID)
    thick = site.picks["thickness"] + 30
    columns = {"LAT": site.lat, "LON": site.lon, time: 45000.5 * ONES, "THICK": thick}
    columns |= {"ELEVATION": 2500 * ONES, "FRAME": [2011041901001] * 20}
    return columns | {"SURFACE": bottom - thick, "BOTTOM": bottom, "QUALITY": ONES.copy()} | more


@pytest.mark.parametrize(
    "more", [{}, {"time": "TIME", "DATE": ["190411"] * 20, "DEM_SELECT": ONES}]
)
def test_cresis_gives_its_own_bed(site, more):
    columns = cresis(site, **more)
    columns["THICK"][0] = columns["BOTTOM"][0] = -9999
    columns["QUALITY"][1:3] = 3, np.nan
    result = site.prepare(picks=site.table(columns), geoid=site.layer("geoid", GEOID))
    assert_picks(result, site, slice(2, None))
    assert "dropped 1 with a missing value, 1 flagged as bad" in result.notes
    assert not result.warnings


def test_cresis_without_a_geoid_gives_its_thickness_only_if_asked(site):
    picks = site.table(cresis(site))
    assert "its bed is above the ellipsoid" in site.refusal(picks=picks)
    assert_picks(site.prepare(picks=picks | {"thickness": "THICK"}), site, thinned=30)


def test_a_glob_of_flights_of_which_one_is_only_a_header(site):
    (site / "2011").mkdir()
    for name, rows in (("b", slice(8, 20)), ("a", slice(8)), ("c", slice(0))):
        write_csv(site / f"2011/{name}.csv", {k: v[rows] for k, v in cresis(site).items()})
    result = site.prepare(picks={"path": "**/[abc].csv"}, geoid=site.layer("geoid", GEOID))
    assert_picks(result, site)
    assert "a.csv and 2 more: kept 20 of 20" in result.notes


def test_bedmap3_points(site):
    missing = -9999 * ONES
    has_bed = np.arange(20) < 10
    columns = {
        "trajectory_id": [1, "A-2"] * 10,
        "trace_number": missing,
        "longitude (degree_east)": site.lon % 360,
        "latitude (degree_north)": site.lat,
        "date": ["2009-01-05"] * 20,
        "time_UTC": missing,
        "surface_altitude (m)": missing,
        "land_ice_thickness (m)": site.picks["thickness"] + 30 * has_bed,
        "bedrock_altitude (m)": np.where(has_bed, site.pick_bed + GEOID, -9999),
        "two_way_travel_time (m)": missing,
        "aircraft_altitude (m)": missing,
        "along_track_distance (m)": missing,
    }
    path = site / site.table(columns)["path"]
    path.write_text('#project: "Survey, 2009\n#time_coverage_start: 2009\n' + path.read_text())
    result = site.prepare(picks={"path": path.name}, geoid=site.layer("geoid", GEOID))
    assert_picks(result, site)
    assert "Bedmap3 points" in result.notes and "10 of them by their bed" in result.notes


@pytest.mark.parametrize(
    "header", ["POINT_LAT POINT_LON ELEVATION THICKNESS", "latitude longitude elevation thickness"]
)
def test_glathida(site, header):
    thickness = site.picks["thickness"] + 30
    values = site.lat, site.lon, site.pick_bed + thickness, thickness
    columns = dict(zip(header.split(), values, strict=True)) | {"DATA_FLAG": ["1", "2", *[""] * 18]}
    result = site.prepare(picks=site.table(columns), geoid=site.layer("geoid", GEOID))
    assert_picks(result, site, slice(1, None))


def matlab_5(path, columns):
    scipy.io.savemat(path, {name: values[:, None] for name, values in columns.items()})


def matlab_struct(path, columns):
    scipy.io.savemat(path, {"radar": columns})


def matlab_73(path, columns):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.update({name: values[None] for name, values in columns.items()})
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def netcdf(path, columns):
    write_netcdf(path, {name: (("point",), values, {}) for name, values in columns.items()})


def parquet(path, columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), path)


def points(columns):
    return shapely.to_wkb(shapely.points(columns["x"], columns["y"]))


def geoparquet(path, columns):
    table = pyarrow.table({"thickness": columns["thickness"], "geometry": points(columns)})
    own = {"geometry": {"crs": pyproj.CRS(NORTH).to_json_dict()}}
    geo = json.dumps({"primary_column": "geometry", "columns": own})
    pyarrow.parquet.write_table(table.replace_schema_metadata({"geo": geo}), path)


def gis(path, columns, **options):
    """The attribute called X is stale, as after a reprojection."""
    data = [columns["thickness"], ONES]
    pyogrio.raw.write(
        path, points(columns), data, ["THICKNESS", "X"], crs=NORTH, geometry_type="Point", **options
    )


FORMATS = [
    ("5.mat", matlab_5, NORTH),
    ("struct.mat", matlab_struct, NORTH),
    ("73.mat", matlab_73, NORTH),
    ("p.nc", netcdf, NORTH),
    ("p.parquet", parquet, NORTH),
    ("geo.parquet", geoparquet, None),
    ("p.gpkg", gis, None),
    ("p.shp", gis, None),
]


@pytest.mark.parametrize(("name", "write", "crs"), FORMATS)
def test_every_format_gives_the_same_picks_and_is_refused_when_cut_short(site, name, write, crs):
    write(site / name, site.picks)
    picks = {"path": name, "crs": crs}
    result = site.prepare(picks=picks)
    for column, values in site.picks.items():
        assert_array_equal(result[f"pick_{column}"], values)
    whole = (site / name).read_bytes()
    (site / name).write_bytes(whole[: len(whole) * 3 // 4])
    assert name in site.refusal(picks=picks)


def test_a_geopackage_of_several_layers_needs_a_choice(site):
    gis(site / "p.gpkg", site.picks | {"thickness": ONES}, layer="old")
    gis(site / "p.gpkg", site.picks, layer="new")
    assert "its layers are old, new" in site.refusal(picks={"path": "p.gpkg"})
    assert_picks(site.prepare(picks={"path": "p.gpkg", "layer": "new"}), site)


def test_a_missing_library_is_named(site, monkeypatch):
    gis(site / "p.gpkg", site.picks)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    assert "needs pyogrio" in site.refusal(picks={"path": "p.gpkg"})


def test_a_geotiff_of_thickness_or_bed(site):
    values = np.full(site.grid.shape, -9999.0)
    values[5, 6] = 600
    path = write_tiff(site / "radar.tif", values, site.grid)
    result = site.prepare(picks={"path": path})
    assert (result["pick_x"], result["pick_y"]) == (site.grid.x[6], site.grid.y[5])
    assert result["pick_thickness"] == 600
    assert (
        site.prepare(picks={"path": path, "bed": 1})["pick_thickness"] == site.surface[5, 6] - 600
    )


def test_a_picked_bed_is_the_sampled_surface_less_the_stored_thickness(site):
    rough = site.surface + np.random.default_rng(0).normal(0, 20, site.grid.shape)
    picks = site.table({"lon": site.lon, "lat": site.lat, "bed": site.pick_bed})
    result = site.prepare(surface=site.layer("surface", rough), picks=picks)
    surface = sample(result["surface"], *result.grid.locate(result["pick_x"], result["pick_y"]))
    assert_allclose(surface - result["pick_thickness"], site.pick_bed, atol=1e-6)


def test_dropped_rows_are_counted_by_cause(site):
    columns = {name: values.copy() for name, values in site.picks.items()}
    columns["x"][:2] = np.nan, 0
    columns["thickness"][2:7] = np.nan, -9999, 0, -5, 9000
    cells = np.rint(site.grid.locate(columns["x"][7:10], columns["y"][7:10])).astype(int).T
    codes, bed = np.full(site.grid.shape, 2), site.bed.copy()
    codes[tuple(cells[0])], codes[tuple(cells[1])], bed[tuple(cells[2])] = 3, 1, np.nan
    result = site.prepare(
        picks=site.table(columns, crs=NORTH),
        prior=site.layer("bed", bed),
        mask=site.layer("mask", codes, long_name="1 = rock, 2 = grounded ice, 3 = floating ice"),
    )
    assert_picks(result, site, slice(10, None))
    line = next(line for line in result.notes.splitlines() if "kept 10 of 20" in line)
    assert set(line.partition("dropped ")[2].split(", ")) == {
        "1 with a missing or impossible position",
        "1 outside the grid",
        "2 with a missing value",
        "2 with zero or negative thickness",
        "1 over 5500 m thick",
        "1 on floating ice",
        "1 off the ice",
        "1 in a hole of the grids",
    }


def test_a_fill_that_could_be_a_picked_bed_is_refused_until_it_is_declared(site):
    bed = np.where(np.arange(20) < 8, -999, site.pick_bed)
    picks = site.table({"lon": site.lon, "lat": site.lat, "bed": bed})
    assert "set nodata = -999" in site.refusal(picks=picks)
    assert_picks(site.prepare(picks=picks | {"nodata": -999}), site, slice(8, None))


def test_degrees_taken_for_metres_at_the_pole_are_refused(tmp_path):
    site = Site(tmp_path, replace(ANTARCTICA, west=-8000.0, north=6000.0))
    picks = site.table(site.picks | {"x": site.lon, "y": site.lat}, crs=site.grid.crs)
    assert "look like degrees" in site.refusal(picks=picks)


def test_a_pick_is_kept_whatever_the_others_hold(site):
    columns = {name: np.tile(values, 2) for name, values in site.picks.items()}
    columns["thickness"][21:] = 5000
    result = site.prepare(picks=site.table(columns, crs=NORTH, where={}))
    assert_array_equal(result["pick_thickness"], columns["thickness"])


def test_the_report_gives_the_error_of_the_prior(site):
    columns = site.picks | {"thickness": site.picks["thickness"] + np.tile([7, -1], 10)}
    notes = site.prepare(picks=site.table(columns, crs=NORTH)).notes
    assert "bias +3.0 m, median +3.0 m, RMSE 5.0 m" in notes


def test_several_sections_are_joined_in_order(site):
    first = site.table({k: v[:5] for k, v in site.picks.items()}, "z.csv", crs=3413)
    rest = {"E": site.lon[5:], "N": site.lat[5:], "Z": site.pick_bed[5:]}
    second = site.table(rest, "a.csv", crs="EPSG:4326", x="E", y="N", bed="Z")
    assert_picks(site.prepare(picks=[first, second]), site)


def test_refusals(site, monkeypatch):
    plain = site.sections["picks"]
    assert 'add crs = "EPSG:3413"' in site.refusal(picks=plain | {"crs": None})
    assert "Its columns are: x, y, thickness" in site.refusal(picks=plain | {"thickness": "H"})
    message = site.refusal(picks=plain | {"x": "y", "y": "x"})
    assert (
        "the file covers x -2553112.5 to -2550262.5" in message
        and "grid x 270000 to 274800" in message
    )
    degrees = site.table({"lon": site.lon, "lat": site.lat, "thk": ONES}, "d.csv")
    assert "swap them" in site.refusal(picks=degrees | {"x": "lat", "y": "lon"})
    assert 'crs = "EPSG:4326"' in site.refusal(picks=degrees | {"crs": NORTH})
    negative = site.table(site.picks | {"thickness": -ONES}, "n.csv", crs=NORTH)
    assert "no usable picks. Dropped: 20 with zero or negative" in site.refusal(picks=negative)
    monkeypatch.setattr(gather, "MOST_PICKS", 19)
    assert "limit of 19 picks" in site.refusal()


def test_independent_picks_are_cleaned_as_a_regions_own(site):
    site.prepare(geoid=site.layer("geoid", GEOID))
    write_csv(site / "flight.csv", cresis(site))
    write_csv(site / "beds.csv", {"lon": site.lon, "lat": site.lat, "bed": site.pick_bed})
    write_csv(site / "own.csv", dict(zip("ENH", site.picks.values(), strict=True)))
    own = {"path": "own.csv", "crs": NORTH, "x": "E", "y": "N", "thickness": "H"}
    (site / "picks.toml").write_text(toml({"picks": own}))
    with RegionFile(site / "region.nc") as region:
        for name in ("picks.csv", "flight.csv", "beds.csv", "picks.toml", "manifest.toml"):
            picks = read_picks(site / name, region)
            assert_picks({f"pick_{c}": getattr(picks, c) for c in site.picks}, site)
        for name, cause in (("own.csv", "no coordinates"), ("absent.csv", "no such file")):
            with pytest.raises(BedresError, match=cause):
                read_picks(site / name, region)
