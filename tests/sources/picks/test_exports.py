"""Tables as radar programs, R and a GIS export them, and surveys of another time."""

import json

import numpy as np
import pyogrio.raw
import pytest
import shapely
from numpy.testing import assert_allclose

from sources.builders import NORTH, project

NUMBERED = {"x": 1, "y": 2, "thickness": 3}


def saved(site, text, name="gpr.txt", **keys):
    (site / name).write_text(text, encoding="utf-8")
    return {"path": name, "crs": NORTH, **keys}


def rows(site, form, **columns):
    columns = site.picks | {"n": np.arange(1, 21)} | columns
    each = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return "".join(form.format(**row) + "\n" for row in each)


def assert_whole(site, picks, total=20, warned=""):
    result = site.prepare(picks=picks)
    for name, values in site.picks.items():
        assert_allclose(result[f"pick_{name}"], values, rtol=0, atol=0.1)
    assert f"kept 20 of {total:,}" in result.notes
    assert warned in result.warnings if warned else not result.warnings


@pytest.mark.parametrize("blank", [2, 1200])
@pytest.mark.parametrize(
    ("header", "empty", "row"),
    [
        ("e,n,depth (ft)\n", "1,2,\n", "{x},{y},{feet}"),
        ("Survey,,\ne,n,depth\nm,m,ft\n", "NaN,NaN,NaN\n", "{x},{y},{feet}"),
        ("# e n depth[ft]\n\n", "1 2 nan\n", "{x} {y} {feet}"),
        ("", "1;2;-\n", "{x};{y};{thickness}"),
    ],
)
def test_numbered_columns_keep_their_unit_and_every_row(site, header, empty, row, blank):
    text = header + blank * empty + rows(site, row, feet=site.picks["thickness"] / 0.3048)
    assert_whole(site, saved(site, text, **NUMBERED), 20 + blank)


def test_a_damaged_first_row_is_counted(site):
    text = "#DIV/0!,2,3\n" + rows(site, "{x},{y},{thickness}")
    assert_whole(site, saved(site, text, **NUMBERED), 21, warned="'#DIV/0!' on line 1")


def test_rows_above_the_first_bed_are_picks(site):
    beds = np.where(np.arange(20) < 12, np.nan, site.pick_bed)
    assert_whole(
        site, saved(site, rows(site, "{x},{y},{thickness},{bed}", bed=beds), **NUMBERED, bed=4)
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"x" "y" "thickness"\n', '"{n}" {x} {y} {thickness}'),
        ("x\ty\tthickness\n", "{n}\t{x}\t{y}\t{thickness}"),
        ('"x","y","thickness"\n', '"p{n}",{x},{y},{thickness}'),
        (
            "/ radar, one\n/\n/  X  Y  Thickness\n/=== === ===\n/\nLine 10\n",
            " {x} {y} {thickness}\nTie {n}",
        ),
        ("file,x,y,thickness\n", "/data/line{n}.dzt,{x},{y},{thickness}"),
        ("WKT,thickness,line\n", '"POINT ({x} {y})",{thickness},1'),
        ("thickness,geometry\n", "{thickness},POINT Z ({x} {y} 9)"),
    ],
)
def test_the_tables_of_r_geosoft_and_a_gis(site, header, row):
    assert_whole(site, saved(site, header + rows(site, row)))


def test_rows_that_are_comments_are_counted(site):
    text = "x,y,thickness\n#1,2,3\n" + rows(site, "{x},{y},{thickness}")
    assert "1 rows are marked as comments" in site.prepare(picks=saved(site, text)).notes


@pytest.mark.parametrize(
    "form",
    [
        "{d}°{m}'{s:.4f}\"{side}",
        "{side} {d} {minutes:.6f}",
        "{sign}{d}:{m:02d}:{s:07.4f}",
        "{degrees:.8f}{side}",
        "{d}º {m}\u2032 {s:.4f}\u2033 {side}",
    ],
)
@pytest.mark.parametrize("keys", [{}, NUMBERED | {"crs": "EPSG:4326"}])
def test_degrees_and_minutes(site, form, keys):
    def written(value, sides):
        degrees, south = abs(value), int(value < 0)
        minutes = 60 * (degrees % 1)
        parts = {"d": int(degrees), "m": int(minutes), "s": 60 * (minutes % 1)}
        return form.format(
            **parts, degrees=degrees, minutes=minutes, side=sides[south], sign="-" * south
        )

    lon, lat = [written(v, "EW") for v in site.lon], [written(v, "NS") for v in site.lat]
    text = "lon,lat,thickness\n" + rows(site, "{lon},{lat},{thickness}", lon=lon, lat=lat)
    assert_whole(site, saved(site, text) | {"crs": None} | keys)


def test_coordinates_that_cannot_be_degrees_are_refused(site):
    features = [
        {
            "type": "Feature",
            "properties": {"thickness": h},
            "geometry": {"type": "Point", "coordinates": [x, y]},
        }
        for x, y, h in zip(*site.picks.values(), strict=True)
    ]
    picks = saved(
        site, json.dumps({"type": "FeatureCollection", "features": features}), "p.geojson"
    )
    assert "cannot be longitudes and latitudes" in site.refusal(picks=picks | {"crs": None})
    assert_whole(site, picks)
    nmea = site.table({"lon": 100 * site.lon, "lat": 100 * site.lat, "thickness": site.pick_bed})
    assert "degrees and minutes run together" in site.refusal(picks=nmea)


@pytest.mark.parametrize("crs", ["EPSG:4326", NORTH])
def test_points_hold_over_stale_fields(site, crs):
    points = shapely.to_wkb(shapely.points(*project("EPSG:4326", crs, site.lon, site.lat)))
    fields = [site.lon + 0.002, site.lat, site.picks["thickness"]]
    names = ["lon", "lat", "thickness"]
    pyogrio.raw.write(site / "gpr.gpkg", points, fields, names, crs=crs, geometry_type="Point")
    assert_whole(site, {"path": "gpr.gpkg"})


def test_columns_that_disagree_with_the_wkt_beside_them_must_be_named(site):
    def table(shift):
        body = rows(site, "POINT ({moved} {y}),{x},{y},{thickness}", moved=site.picks["x"] + shift)
        return saved(site, "WKT,x,y,thickness\n" + body)

    assert_whole(site, table(0))
    assert "in 20 rows the geometry and the columns" in site.refusal(picks=table(250))
    assert_whole(site, table(250) | {"x": "x", "y": "y"})


def test_coordinates_in_feet_cast_doubt_on_a_thickness_without_units(site):
    feet = "+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +datum=WGS84 +units=ft"
    picks = site.table({name: values / 0.3048 for name, values in site.picks.items()}, crs=feet)
    assert "coordinates are in feet" in site.refusal(picks=picks)
    assert_whole(site, picks | {"units": "ft"})


def with_two_horizons(site, column, bed, other):
    upper = rows(site, f"{other},{{x}},{{y}},{{half}}", half=site.picks["thickness"] / 2)
    return f"{column},x,y,thickness\n" + upper + rows(site, f"{bed},{{x}},{{y}},{{thickness}}")


def test_of_several_horizons_only_the_bed_is_picked(site):
    named = saved(site, with_two_horizons(site, "Layer", "Ice base", "temperate_ice"))
    assert_whole(site, named, 40)
    assert "only ice base is taken as the bed" in site.prepare(picks=named).notes
    assert_whole(site, named | {"layer": "ice base"}, 40)
    numbered = saved(site, with_two_horizons(site, "horizon", "2", "1"))
    assert_whole(site, numbered | {"horizon": 2}, 40)
    assert "20 of another horizon" in site.prepare(picks=numbered | {"horizon": "2"}).notes
    assert "Choose the bed with horizon" in site.refusal(picks=numbered)
    assert "of another horizon" in site.refusal(picks=numbered | {"horizon": "3"})
    unnamed = saved(site, with_two_horizons(site, "code", "b", "t"))
    assert "20 rows at the same place" in site.refusal(picks=unnamed)
    assert_whole(site, unnamed | {"horizon": "b"}, 40)
    assert_whole(site, unnamed | {"where": {"code": ["b", "c"]}}, 40)
    assert "write where = { COLUMN = 2 }" in site.refusal(picks=unnamed | {"horizon": 2})


def test_the_layers_that_a_gis_merged_are_no_horizons(site):
    body = rows(site, "line{n},{x},{y},{thickness}")
    assert_whole(site, saved(site, "layer,x,y,thickness\n" + body))


def test_an_old_thickness_is_held_against_its_own_surface(site):
    surface = site.pick_bed + site.picks["thickness"]
    assert_whole(site, site.table(site.picks | {"surface": surface + 3}, crs=NORTH))
    assert_whole(site, site.table(site.picks | {"surface": ["snow"] * 20}, crs=NORTH))
    old = site.picks | {
        "thickness": site.picks["thickness"] + 60,
        "surface_elevation": surface + 60,
    }
    picks = site.table(old, crs=NORTH)
    assert "own surface lies about +60 m" in site.refusal(picks=picks)
    assert "surface = " in site.refusal(picks=picks | {"thickness": "thickness"})
    assert_whole(site, picks | {"surface": "surface_elevation"})
    as_it_is = site.prepare(picks=picks | {"surface": False})
    assert_allclose(as_it_is["pick_thickness"], old["thickness"])


def test_zeros_on_the_ice_are_asked_about_and_those_off_it_are_not(site):
    zeros = site.picks | {"thickness": site.picks["thickness"] * (np.arange(20) < 14)}
    picks = site.table(zeros, crs=NORTH)
    assert "6 rows on the ice have a thickness of 0" in site.refusal(picks=picks)
    assert len(site.prepare(picks=picks | {"nodata": 0})["pick_x"]) == 14
    assert (site.prepare(picks=picks | {"nodata": np.nan})["pick_thickness"][14:] == 0.5).sum() == 6
    mask = site.layer("mask", (site.y > site.grid.y[15]).astype("i1"))
    assert "thickness of 0" not in site.prepare(picks=picks, mask=mask).warnings
