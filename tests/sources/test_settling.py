"""Doubts that would move the bed: each is put right, or refused with the key that settles it."""

import json
import zipfile

import numpy as np
import pyogrio.raw
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod, Transformer

from bedres.grids.grid import Grid
from bedres.grids.true_area import cell_areas
from sources.builders import NORTH, Site, axes, field, write_netcdf, write_tiff
from sources.picks.test_exports import assert_whole, rows, saved


def outline(site, columns, name="ice.shp", **fields):
    """Save a box for each range of columns."""
    west, south, _, north = site.grid.bounds
    edges = west + site.grid.spacing * np.array(columns)
    shapes = shapely.to_wkb([shapely.box(left, south, right, north) for left, right in edges])
    values = [np.array(one, object) for one in fields.values()]
    pyogrio.raw.write(
        site / name, shapes, values, list(fields), geometry_type="Polygon", crs=site.grid.crs
    )
    return {"path": name}


def test_all_the_refusals_of_a_manifest_come_at_once_on_one_line(site):
    bed = np.where(site.y < site.grid.y[-3], -999, site.bed)
    message = site.refusal(
        prior=site.layer("bed", bed, "m"),
        smb=site.layer("smb", 30.0, "m ice/yr"),
        picks=site.table(site.picks | {"thickness": site.picks["thickness"] * 3.28}, crs=NORTH),
    )
    assert all(part in message for part in ("(3) ", "nodata = -999", "[smb]", "picks' median"))
    assert "\n" not in message


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_map_of_thickness_is_not_taken_for_a_bed(site, blank):
    inside = 1 - ((site.x - site.x.mean()) / 2000) ** 2 - ((site.y - site.y.mean()) / 1500) ** 2
    thickness = np.where(inside > 0, 300 * inside, blank).astype("f4")
    prior = {"path": write_tiff(site / "consensus.tif", thickness, site.grid)}
    sections = {"mask": site.layer("mask", (inside > 0).astype("i1")), "picks": None}
    assert 'quantity = "thickness"' in site.refusal(prior=prior, **sections)
    result = site.prepare(prior=prior | {"quantity": "thickness"}, **sections)
    assert_allclose(
        (result["surface"] - result["prior"])[inside > 0], thickness[inside > 0], atol=1e-3
    )


@pytest.mark.parametrize(("grounded", "shelf"), [("land", "ice shelf"), ("GR", "FL")])
def test_polygons_that_are_called_floating_get_no_bed(site, grounded, shelf):
    mask = outline(site, [(0, 28), (28, 32)], kind=[grounded, shelf])
    result = site.prepare(prior=None, mask=mask)
    assert_array_equal(result["cover"][0], [2] * 28 + [3] * 4)
    assert np.isnan(result["prior"][:, 28:]).all()
    believed = site.prepare(prior=None, mask=mask | {"where": {"kind": [grounded, shelf]}})
    assert (believed["cover"] == 2).all()


def test_a_thickness_at_flotation_in_an_outline_is_asked_about(site):
    shelf = site.x > site.grid.x[24]
    sections = {
        "surface": site.layer("surface", np.where(shelf, 52, site.surface)),
        "prior": site.layer("thickness", np.where(shelf, 500, site.surface - site.bed)),
        "picks": None,
    }
    mask = outline(site, [(0, 32)])
    assert "as if it floated" in site.refusal(**sections, mask=mask)
    assert (site.prepare(**sections, mask=mask | {"ice": [1]})["cover"] == 2).all()


@pytest.mark.parametrize("level", [2.0, 35.0])
def test_open_sea_is_never_a_shelf(site, level):
    sea = site.x > site.grid.x[18]
    sections = {
        "surface": site.layer("surface", np.where(sea, level, site.surface)),
        "prior": site.layer("bed", np.where(sea, -500, site.bed)),
        "picks": None,
    }
    if level > 3:
        assert "dead level at 35 m" in site.refusal(**sections)
        for name in ("surface", "prior"):
            sections[name]["datum"] = "ellipsoid"
        assert "Add [geoid]" in site.refusal(**sections)
        sections["geoid"] = site.layer("geoid", level)
    assert (site.prepare(**sections)["cover"][sea] == 0).all()


def test_zeros_beyond_the_ice_are_not_blended_into_it(site):
    sea = site.x > site.grid.x[23]
    result = site.prepare(
        surface=site.layer("surface", np.where(sea, 0, 100)),
        prior=site.layer("bed", -500.0),
        smb=site.layer("smb", np.where(sea, 0, 0.6), "m ice/yr"),
        grid={"spacing": 50},
        picks=None,
    )
    ice = result["mask"] == 1
    assert ice.mean() == 0.75
    assert_allclose(result["surface"], np.where(ice, 100, 0))
    assert_allclose(result["smb"][ice], 0.6)


def antarctic(site):
    """Save a product whose heights have lost 20 m of air."""
    layers = {
        "surface": site.surface,
        "thickness": site.surface - site.bed,
        "firn": 0 * site.bed + 20,
    }
    variables = axes(site.grid) | {name: field(values, "m") for name, values in layers.items()}
    return write_netcdf(site / "product.nc", variables, {"Title": "BedMachine Antarctica"})


def test_firn_is_taken_off_exactly_once(site):
    product, firn = antarctic(site), site.layer("firn", 20.0)
    with_air = site.layer("dem", site.surface + 20)
    thickness = {"path": product, "variable": "thickness"}
    for sections in (
        {"surface": {"path": product}},
        {"surface": {"path": product}, "firn": firn},
        {"surface": with_air, "prior": thickness},
        {"surface": with_air, "firn": firn},
        {"surface": site.sections["surface"] | {"ice_equivalent": True}, "firn": firn},
    ):
        result = site.prepare(**sections)
        assert_allclose([result["surface"], result["prior"]], [site.surface, site.bed], atol=1e-3)
        assert_allclose(result["pick_thickness"], site.picks["thickness"] - 20, atol=1e-3)
        assert result.attributes["ice_equivalent"] == "true"
    assert site.prepare().attributes["ice_equivalent"] == "false"
    picks = site.sections["picks"] | {"ice_equivalent": True}
    assert_allclose(site.prepare(firn=firn, picks=picks)["pick_thickness"], site.picks["thickness"])


def test_firn_in_doubt_is_asked_about(site):
    bare = {"path": write_tiff(site / "BedMachine_surface.tif", site.surface, site.grid)}
    assert "ice_equivalent = true" in site.refusal(surface=bare, firn=site.layer("firn", 20.0))
    prior = site.layer("thickness", site.surface - site.bed) | {"ice_equivalent": True}
    assert "Add [firn]" in site.refusal(prior=prior)


@pytest.mark.parametrize(("yes", "no"), [("true", "false"), ("1", "0"), ("Yes", "NO")])
def test_boreholes_that_stop_short_are_no_picks_unless_they_are_chosen(site, yes, no):
    body = rows(site, "{x},{y},{thickness}," + yes) + rows(site, "{x},{y},555," + no)
    holes = saved(site, "x,y,thickness,to_bed\n" + body)
    assert_whole(site, holes, 40)
    assert (site.prepare(picks=holes | {"where": {"to_bed": no}})["pick_thickness"] == 555).all()


@pytest.mark.parametrize("form", ["{}-08-20", "20.8.{}", "{}0820", "{}"])
def test_thicknesses_of_decades_apart_are_chosen_by_year(site, form):
    thin = site.layer("bed", site.surface - 150)
    body = rows(site, "{x},{y},150," + form.format(2016))
    body += rows(site, "{moved},{y},200," + form.format(1975), moved=site.picks["x"] + 300)
    picks = saved(site, "x,y,thickness,date\n" + body)
    assert "from 1975 to 2016" in site.refusal(prior=thin, picks=picks)
    result = site.prepare(prior=thin, picks=picks | {"where": {"date": [2015, 2016]}})
    assert_array_equal(result["pick_thickness"], [150] * 20)
    assert len(site.prepare(prior=thin, picks=picks | {"where": {}})["pick_x"]) == 40


def test_a_depth_is_turned_into_a_height_only_when_asked(site):
    table = {"x": site.picks["x"], "y": site.picks["y"], "depth_bsl": -site.pick_bed}
    picks = site.table(table, crs=NORTH, bed="depth_bsl")
    assert "reversed = true" in site.refusal(picks=picks)
    assert_whole(site, picks | {"reversed": True})


def test_no_survey_is_dropped_whole_without_a_refusal(site):
    good = site.sections["picks"]
    swapped = site.picks | {"x": site.picks["y"], "y": site.picks["x"]}
    assert "x and y swapped" in site.refusal(picks=[good, site.table(swapped, "b.csv", crs=NORTH)])
    far = [good, site.table(site.picks | {"x": site.picks["x"] + 1e5}, "b.csv", crs=NORTH)]
    assert "number 2 gave no usable picks" in site.refusal(picks=far)
    part = site.prepare(picks=far, grid={"bounds": list(site.grid.bounds)})
    assert "no usable picks within the bounds" in part.warnings


def test_a_survey_in_an_archive_is_not_passed_over(site):
    with zipfile.ZipFile(site / "p.zip", "w") as archive:
        for name, header in (("a", "x,y,thickness\n"), ("b", "x,y,depth\n")):
            archive.writestr(f"{name}.csv", header + rows(site, "{x},{y},{thickness}"))
    picks = {"path": "p.zip", "crs": NORTH}
    assert "b.csv in p.zip lacks the columns" in site.refusal(picks=picks)
    assert_whole(site, picks | {"layer": "b", "thickness": "depth"})


@pytest.mark.parametrize("delimiter", [",", ";", " "])
def test_rows_may_start_with_a_word_that_has_no_header(site, delimiter):
    text = "x,y,thickness\n" + rows(site, "P{n},{x},{y},{thickness}")
    assert_whole(site, saved(site, text.replace(",", delimiter)))


def test_a_national_grid_needs_its_datum_to_take_gps_positions(tmp_path):
    site = Site(tmp_path, Grid("EPSG:31254", 150.0, 30_000.0, 190_000.0, 24, 32))
    bare = "+proj=tmerc +lon_0=10.3333333333333 +y_0=-5000000 +ellps=bessel +units=m"
    grids = {name: site.sections[name] | {"crs": bare} for name in ("surface", "prior")}
    gps = site.table({"lon": site.lon, "lat": site.lat, "thickness": site.picks["thickness"]})
    assert "Bessel 1841 but no datum" in site.refusal(**grids, picks=gps)
    assert_whole(site, gps)


@pytest.mark.parametrize(
    ("crs", "west", "north"),
    [("EPSG:31251", 3e4, 1.9e5), ("EPSG:31281", 3e4, 5.19e6), ("EPSG:27391", 0.0, 4e5)],
)
def test_areas_are_true_whatever_the_prime_meridian(crs, west, north):
    grid = Grid(crs, 1000.0, west, north, 2, 2)
    corners = west + np.array([0, 1e3, 1e3, 0]), north - np.array([1e3, 1e3, 0, 0])
    lon, lat = Transformer.from_crs(crs, 4326, always_xy=True).transform(*corners)
    true, _ = Geod(ellps="WGS84").polygon_area_perimeter(lon, lat)
    assert cell_areas(grid, grid.window)[0, 0] == pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize("glaciers", [2, 30])
def test_a_shape_that_cannot_be_read_stops_a_glacier_but_not_an_inventory(site, glaciers):
    west, south, _, north = site.grid.bounds
    boxes = [
        shapely.box(west + 150 * n, south, west + 150 * n + 150, north) for n in range(glaciers)
    ]
    features = [
        {"type": "Feature", "properties": {"rgi_id": f"G{n}"}, "geometry": box.__geo_interface__}
        for n, box in enumerate(boxes)
    ]
    features[0]["geometry"] = None
    (site / "ice.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    sections = {"mask": {"path": "ice.geojson", "crs": NORTH}, "picks": None}
    told = site.refusal(**sections) if glaciers == 2 else site.prepare(**sections).warnings
    assert "G0 have no usable shape" in told


@pytest.mark.parametrize("name", ["ice.shp", "ice.gpkg", "ice.geojson"])
@pytest.mark.parametrize("folder", ["!new", "a;b"])
def test_a_folders_name_is_no_address(tmp_path, name, folder):
    site = Site(tmp_path)
    outline(site, [(0, 30)], name)
    (site / folder).mkdir()
    for path in tmp_path.glob("ice.*"):
        path.rename(site / folder / path.name)
    assert site.prepare(mask={"path": f"{folder}/{name}"})["mask"].sum() == 24 * 30
