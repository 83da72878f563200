"""Which of a table's values are believed, their errors, and the forms that tables come in."""

import gzip
import zipfile

import numpy as np
import pyogrio
import pytest
import scipy.io
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from bedres import BedresError
from sources.builders import NORTH, axes, field, write_csv, write_netcdf

ONES = np.ones(20)


def assert_thickness(result, expected):
    assert_allclose(result["pick_thickness"], expected, rtol=0, atol=0.011)


def on_geoid(site, **changes):
    return site.prepare(surface=site.sections["surface"] | {"datum": "geoid"}, **changes)


def glathida(site, **changes):
    """A survey from before the surface fell by 30 m."""
    thickness = site.picks["thickness"] + 30
    columns = {"survey_id": ONES, "date": ["2016-08-20"] * 20, "elevation_date": ["2016"] * 20}
    columns |= {"latitude": site.lat, "longitude": site.lon, "thickness": thickness}
    columns |= {"elevation": site.pick_bed + thickness, "thickness_uncertainty": 5 * ONES}
    return columns | {"flag": [""] * 20} | changes


@pytest.mark.parametrize(
    "header",
    [
        "longitude latitude elevation thickness",
        "longitude latitude surface_altitude land_ice_thickness",
        "lon lat elevation thick bottom",
    ],
)
def test_common_column_names_are_no_product(site, header):
    top = site.pick_bed + site.picks["thickness"] + 48
    values = site.lon, site.lat, top, site.picks["thickness"], site.pick_bed
    result = on_geoid(
        site, picks=site.table(dict(zip(header.split(), values, strict=False)), surface=False)
    )
    assert_thickness(result, site.picks["thickness"])
    assert "recognised" not in result.notes


def test_a_derived_bed_gives_way_where_it_cannot_be_trusted(site):
    columns = glathida(site)
    columns["elevation"][:4] = 0, -9999, -999, 4500
    columns["elevation_date"][4:8] = "1969-01-01", "1/1/69", "", "20.8.2016"
    result = on_geoid(site, picks=site.table(columns))
    assert_thickness(result, site.picks["thickness"] + 30 * (np.arange(20) < 6))
    for count in (
        "2 whose elevation is 0",
        "2 whose elevation is of another",
        "2 whose bed, thick",
    ):
        assert count in result.warnings


def test_a_cresis_row_must_agree_with_itself(site):
    thickness = site.picks["thickness"]
    columns = {"LAT": site.lat, "LON": site.lon, "THICK": thickness, "ELEVATION": 2500 * ONES}
    columns |= {"FRAME": ONES, "SURFACE": 2500 - site.pick_bed - thickness}
    columns["BOTTOM"] = 2500 - site.pick_bed + 100 * (np.arange(20) < 3)
    result = on_geoid(site, picks=site.table(columns, datum="geoid"))
    assert_thickness(result, thickness)
    assert "for 3 whose bed, thickness and surface cannot agree" in result.warnings


def test_a_files_own_bed_comes_first_unless_it_is_a_fill(site):
    bed = np.where(np.arange(20) < 2, 0, site.pick_bed - 7)
    result = on_geoid(site, picks=site.table(glathida(site, bed=bed)))
    assert_thickness(result, site.picks["thickness"] + np.where(bed == 0, 30, 7))


def test_glathidas_flags_and_uncertainty(site):
    flags = ["erroneous", "Erroneous", "partial", "doubtful", *[""] * 16]
    errors = np.array([1, 1, 0, np.nan, *range(1, 17)])
    picks = site.table(glathida(site, flag=flags, thickness_uncertainty=errors))
    with pytest.raises(BedresError, match="1 rows have a flag that is not understood"):
        on_geoid(site, picks=picks)
    result = on_geoid(site, picks=picks | {"where": {"flag": ["", "partial", "doubtful"]}})
    assert_thickness(result, site.picks["thickness"][2:])
    assert_array_equal(result["pick_error"], [np.nan, np.nan, *range(1, 17)])
    picks = site.table(glathida(site, flag=[*flags[:3], *[""] * 17]))
    assert "2 flagged as bad" in on_geoid(site, picks=picks).notes


@pytest.mark.parametrize(
    ("header", "keys", "metres"),
    [
        ("sigma", {}, np.nan),
        ("sigma", {"error": "Sigma"}, 10),
        ("sigma", {"error": 12}, 12),
        ("sigma", {"error": 12.5, "units": "ft"}, 3.81),
        ("sigma", {"error": "sigma", "units": "ft"}, 3.048),
        ("sigma (cm)", {"error": "sigma"}, 0.1),
        ("sigma", {"x": 1, "y": 2, "thickness": 3, "error": "4"}, 10),
    ],
)
def test_an_error_is_a_column_or_a_number_in_the_picks_units(site, header, keys, metres):
    picks = site.table(site.picks | {header: 10 * ONES}, crs=NORTH, **keys)
    assert_allclose(site.prepare(picks=picks)["pick_error"], metres * ONES)


def test_an_error_that_is_unclear_is_refused(site):
    picks = site.table(site.picks | {"sigma (%)": ONES}, crs=NORTH)
    assert "a number above 0" in site.refusal(picks=picks | {"error": -1})
    assert "no column 'err'" in site.refusal(picks=picks | {"error": "err"})
    assert "set error to a column of lengths" in site.refusal(picks=picks | {"error": "sigma"})
    numbered = picks | {"x": 1, "y": 2, "thickness": 3, "error": 4}
    assert "may be a column or a length" in site.refusal(picks=numbered)


def test_a_grid_of_picks_with_a_grid_of_errors(site):
    thickness = np.full(site.grid.shape, np.nan)
    thickness[3, 4] = 750
    variables = axes(site.grid) | {"thkobs": field(thickness), "sigma": field(thickness / 10)}
    path = write_netcdf(site / "radar.nc", variables)
    result = site.prepare(picks={"path": path, "variable": "thkobs", "error": "sigma"})
    assert (result["pick_thickness"], result["pick_error"]) == (750, 75)


def test_a_survey_given_twice_is_counted(site):
    again = {"lon": site.lon.round(6), "lat": site.lat.round(6)}
    again["thickness"] = site.picks["thickness"].round()
    picks = [site.sections["picks"], site.table(again, "again.csv")]
    assert "20 picks in again.csv repeat" in site.prepare(picks=picks).warnings
    joined = site.table({k: np.tile(v, 2) for k, v in site.picks.items()}, "both.csv", crs=NORTH)
    assert "20 picks in both.csv repeat" in site.prepare(picks=joined).warnings
    halting = site.table({k: np.repeat(v, 2) for k, v in site.picks.items()}, "a.csv", crs=NORTH)
    assert "repeat" not in site.prepare(picks=halting).notes


@pytest.mark.parametrize(
    ("bias", "raised", "columns", "alarm"),
    [
        (50, 0, "thickness", False),
        (50, 0, "bed thickness", False),
        (50, 0, "bed surface", False),
        (20, 0, "bed", False),
        (0, 48, "bed", True),
        (-48, 48, "bed thickness", True),
        (None, 48, "bed surface", True),
    ],
)
def test_the_geoid_alarm_tells_a_datum_from_a_biased_thickness(site, bias, raised, columns, alarm):
    surface = site.pick_bed + site.picks["thickness"] + raised
    values = {"thickness": 200 * ONES, "bed": surface - 200, "surface": surface}
    table = {"lon": site.lon, "lat": site.lat} | {name: values[name] for name in columns.split()}
    prior = None if bias is None else site.layer("thickness", 200.0 + bias)
    sections = {"prior": prior, "mask": site.layer("mask", 1), "picks": site.table(table)}
    if alarm:
        assert "ellipsoid" in site.refusal(**sections)
        sections["picks"]["datum"] = "geoid"
    assert not site.prepare(**sections).warnings


@pytest.mark.parametrize(
    ("title", "header"), [("", "bed (m above ellipsoid)"), ("# Heights are ellipsoidal\n", "bed")]
)
def test_a_table_that_names_its_datum(site, title, header):
    path = site / write_csv(
        site / "p.csv", {"lon": site.lon, "lat": site.lat, header: site.pick_bed + 50}
    )
    path.write_text(title + path.read_text())
    result = site.prepare(picks={"path": path.name}, geoid=site.layer("geoid", 50.0))
    assert_thickness(result, site.picks["thickness"])


def write_features(path, shapes, fields, crs=NORTH, **options):
    kind = shapes[0].geom_type + " Z" * shapes[0].has_z
    values = [np.asarray(column) for column in fields.values()]
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), values, list(fields), crs=crs, geometry_type=kind, **options
    )
    return {"path": path.name}


def write_sheet(path, name, columns):
    values = [np.asarray(column) for column in columns.values()]
    pyogrio.raw.write(path, None, values, list(columns), layer=name, append=path.exists())


def test_archives(site):
    expected, text = site.prepare().fingerprint, (site / "picks.csv").read_text()
    (site / "p.csv.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    header, *rows = text.splitlines(keepends=True)
    with zipfile.ZipFile(site / "p.zip", "w") as archive:
        archive.writestr("lines/b.csv", "".join([header, *rows[8:]]))
        archive.writestr("lines/a.csv", "".join([header, *rows[:8]]))
        archive.writestr("README.txt", "A survey.")
        archive.writestr("__MACOSX/lines/._a.csv", b"\0\5")
    for name in ("p.csv.gz", "p.zip"):
        result = site.prepare(picks={"path": name, "crs": NORTH})
        assert result.fingerprint == expected and not result.warnings
        message = site.refusal(picks={"path": name, "crs": NORTH, "bed": "z"})
        assert message.startswith(str(site / name)) and "no column 'z'" in message
        (site / name).write_bytes((site / name).read_bytes()[:-30])
        assert "truncated" in site.refusal(picks={"path": name, "crs": NORTH})


def test_a_workbook_gives_the_one_sheet_that_has_picks(site):
    expected, picks = site.prepare().fingerprint, {"path": "p.xlsx", "crs": NORTH}
    write_sheet(site / "p.xlsx", "About", {"note": np.array(["A survey"], object)})
    write_sheet(site / "p.xlsx", "Final", site.picks)
    assert site.prepare(picks=picks).fingerprint == expected
    write_sheet(site / "p.xlsx", "Raw", site.picks | {"thickness": ONES})
    assert "its layers are Final, Raw" in site.refusal(picks=picks)
    assert site.prepare(picks=picks | {"layer": "final"}).fingerprint == expected


@pytest.mark.parametrize("transposed", [False, True])
def test_a_matlab_matrix(site, transposed):
    matrix = np.array([site.picks["y"], ONES, site.picks["x"], site.pick_bed])
    arrays = {"picks": matrix if transposed else matrix.T, "other": np.eye(4)}
    scipy.io.savemat(site / "p.mat", arrays)
    picks = {"path": "p.mat", "crs": NORTH, "x": 3, "y": 1, "bed": 4}
    assert "its matrices are picks, other" in site.refusal(picks=picks)
    assert_thickness(site.prepare(picks=picks | {"variable": "picks"}), site.picks["thickness"])


@pytest.mark.parametrize(
    ("name", "crs", "raised"),
    [("p.gpkg", "EPSG:4979", 50), ("p.geojson", "EPSG:4326", 0), ("p.shp", "EPSG:4326", 0)],
)
def test_a_bed_in_z(site, name, crs, raised):
    points = np.column_stack([site.lon, site.lat, site.pick_bed + raised])
    shapes = [shapely.LineString(points)] if name == "p.shp" else shapely.points(points)
    picks = write_features(site / name, shapes, {"trace": np.arange(len(shapes))}, crs)
    assert 'bed = "z"' in site.refusal(picks=picks)
    result = site.prepare(picks=picks | {"bed": "Z"}, geoid=site.layer("geoid", 50.0))
    assert_thickness(result, site.picks["thickness"])


def test_kml(site):
    fields = {"thickness": site.picks["thickness"]}
    picks = write_features(
        site / "p.kml", shapely.points(site.lon, site.lat), fields, "EPSG:4326", driver="KML"
    )
    assert_thickness(site.prepare(picks=picks), site.picks["thickness"])


@pytest.mark.parametrize(
    ("fields", "keys", "factor"),
    [
        ("ice_thickn", {}, 1),
        ("ICE_THICKN", {"thickness": "ice_thickness"}, 1),
        ("depth_radi", {"thickness": "depth_radio_echo"}, 1),
        ("thickness_", {"thickness": "thickness_ft"}, 0.3048),
        ("thickness thickness_", {}, 1),
    ],
)
def test_names_that_a_shapefile_cut_short(site, fields, keys, factor):
    values = dict(zip(fields.split(), [site.picks["thickness"] / factor, ONES], strict=False))
    picks = write_features(site / "p.shp", shapely.points(site.picks["x"], site.picks["y"]), values)
    assert_thickness(site.prepare(picks=picks | keys), site.picks["thickness"])


def test_netcdf_points_whose_coordinates_are_declared(site):
    variables = {
        "a": (("n",), site.lon, {"standard_name": "longitude"}),
        "b": (("n",), site.lat, {"units": "degrees_north"}),
        "thickness": (("n",), site.picks["thickness"], {"coordinates": "a b"}),
    }
    result = site.prepare(picks={"path": write_netcdf(site / "p.nc", variables)})
    assert_allclose(result["pick_x"], site.picks["x"])


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("twtt (ns)", {"thickness": "twtt"}),
        ("twtt (ns)", {"thickness": "twtt", "units": "m"}),
        ("TWT", {"thickness": "twt"}),
        ("depth [\u00b5s]", {"thickness": "depth"}),
        ("time_ns", {"thickness": "time_ns"}),
        ("two_way_travel_time (m)", {"thickness": "two_way_travel_time"}),
        ("travel time", {}),
        ("depth", {"thickness": "depth", "units": "ns"}),
    ],
)
def test_travel_times_are_refused_with_the_way_out(site, header, keys):
    columns = {"lon": site.lon, "lat": site.lat, header: site.picks["thickness"]}
    message = site.refusal(picks=site.table(columns, **keys))
    assert "0.084 m/ns" in message and "units =" not in message


def test_an_open_polar_radar_layer_file_is_refused_by_name(site):
    arrays = {"lat": site.lat, "lon": site.lon, "elev": ONES, "twtt": np.ones((2, 20))}
    scipy.io.savemat(site / "Data.mat", arrays)
    assert "L2 CSV" in site.refusal(picks={"path": "Data.mat"})
