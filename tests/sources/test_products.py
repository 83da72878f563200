"""Miniatures of gridded products, laid out as their producers write them."""

from datetime import date

import h5py
import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bedres.grids.grid import Grid
from sources.builders import (
    NORTH,
    SOUTH,
    axes,
    centres,
    field,
    mapping,
    project,
    write_netcdf,
    write_tiff,
)

OLD_MAPPING = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 70.0,
    "straight_vertical_longitude_from_pole": -45.0,
    "semi_major_axis": 6378273.0,
    "inverse_flattening": 298.27940504282,
    "false_easting": 0.0,
    "false_northing": 0.0,
}
KILOMETRE = Grid(NORTH, 1000.0, 266_000.0, -2_546_000.0, 12, 14)


def smb_at(x, y):
    """Metres of ice a year."""
    return 0.5 + (x - 270_000) / 10_000 + (y + 2_550_000) / 20_000


def bedmachine(site, legend, attributes, projection, **more):
    codes = np.full(site.grid.shape, 2, "i1")
    codes[0, :5] = range(5)
    bed = site.bed.copy()
    bed[-1, 0] = -9999
    variables = {
        "x": (("x",), site.grid.x.astype("i4"), {"units": "meter"}),
        "y": (("y",), site.grid.y.astype("i4"), {"units": "meter"}),
        "mapping": ((), np.int8(0), projection),
        "mask": field(codes, **legend),
        "surface": field(site.surface, "meters", grid_mapping="mapping"),
        "thickness": field(site.surface - site.bed, "meters", grid_mapping="mapping"),
        "bed": field(bed, "meters", grid_mapping="mapping"),
        "errbed": field(np.full(bed.shape, 30, "i2"), "meters"),
        "geoid": field(np.full(bed.shape, 50, "i2"), "meters"),
    }
    whole = {"no_data": -9999.0, "nx": 10218.0, "xmin": -652925, "spacing": 150}
    return {"path": write_netcdf(site / "product.nc", variables | more, whole | attributes)}


@pytest.mark.parametrize(
    ("legend", "fourth"),
    [
        ({"flag_meanings": "ocean ice_free_land grounded_ice floating_ice non_greenland_land"}, 1),
        ({"flag_meanings": "ocean ice_free_land grounded_ice floating_ice periphery_glaciers"}, 2),
        (
            {"long_name": "mask (0 = ocean, 1 = ice-free land, 2 = grounded ice, 3 = floating)"},
            1,
        ),
        ({}, 1),
    ],
)
def test_bedmachine_greenland(site, legend, fourth):
    legend = legend | {"flag_values": np.arange(5, dtype="i1")}
    product = bedmachine(site, legend, {"proj4": "+init=epsg:3413"}, OLD_MAPPING)
    result = site.prepare(bedmachine=product, surface=None, prior=None)
    assert pyproj.CRS(result.grid.crs).to_epsg() == 3413
    assert result.grid.bounds == site.grid.bounds
    assert_array_equal(result["cover"][0, :5], [0, 1, 2, 3, fourth])
    assert_array_equal(result["mask"][0, :5], [0, 0, 1, 0, fourth == 2])
    assert_array_equal(result["prior"][:-1], site.bed[:-1])
    assert np.isnan(result["prior"][-1, 0])
    assert (result["cover"][-1, 0], result["mask"][-1, 0]) == (2, 0)
    assert (result["prior_error"] == 30).all() and "firn" not in result.variables
    assert not result.warnings


@pytest.fixture
def antarctic_bedmachine(southern):
    meanings = "ocean ice_free_land grounded_ice floating_ice lake_vostok"
    legend = {"flag_values": np.arange(5, dtype="i1"), "flag_meanings": meanings}
    firn = field(np.full(southern.grid.shape, 20, "f4"), "meters")
    return bedmachine(southern, legend, {}, mapping(SOUTH)[2], firn=firn)


def test_bedmachine_antarctica_is_ice_equivalent_and_picks_become_so(
    southern, antarctic_bedmachine
):
    measured = southern.picks | {"thickness": southern.picks["thickness"] + 20}
    picks = southern.table(measured, crs=SOUTH)
    result = southern.prepare(
        bedmachine=antarctic_bedmachine, surface=None, prior=None, picks=picks
    )
    assert_array_equal(result["surface"], southern.surface)
    assert_allclose(result["pick_thickness"], southern.picks["thickness"])
    assert result["cover"][0, 4] == 3


def test_rema_loses_geoid_and_firn_beside_bedmachine(southern, antarctic_bedmachine):
    rema = write_tiff(southern / "rema_mosaic.tif", southern.surface + 70, southern.grid)
    sections = {"bedmachine": antarctic_bedmachine, "prior": None}
    result = southern.prepare(surface={"path": rema, "datum": "ellipsoid"}, **sections)
    assert_allclose(result["surface"], southern.surface, atol=1e-3)
    assert "[geoid] subtracted" in result.notes and "[firn] subtracted" in result.notes
    assert "ArcticDEM or REMA" in southern.refusal(surface={"path": rema}, **sections)


def test_bedmap3(southern):
    codes = np.ones(southern.grid.shape, "i2")
    codes[0, :5] = [1, 2, 3, 4, -9999]
    surface, bed = southern.surface.astype("i2"), southern.bed.astype("i2")
    surface[0, 4], bed[0, 4] = -9999, -300
    fill = {"_FillValue": np.int16(-9999)}
    meanings = "grounded_ice transiently_grounded_ice_shelf floating_ice_shelf rock"
    variables = axes(southern.grid, crs=False) | {
        "surface_topography": field(surface, "meters", **fill),
        "bed_topography": field(bed, "meters", **fill),
        "mask": field(codes, "1", flag_values=[1, 2, 3, 4], flag_meanings=meanings, **fill),
    }
    attributes = {"crs": SOUTH, "geospatial_bounds_crs": "EPSG:4326"}
    product = {"path": write_netcdf(southern / "product.nc", variables, attributes)}
    result = southern.prepare(surface=product, prior=product, mask=product)
    assert_array_equal(result["cover"][0, :5], [2, 3, 3, 1, 0])
    assert_array_equal(result["prior"], bed)
    assert result.attributes["vertical_datum"] == "geoid"


def test_measures_greenland_with_an_undeclared_fill(site):
    coarse = Grid(NORTH, 200.0, 269_000.0, -2_549_000.0, 30, 36)
    sections = {}
    for name, speed in (("vx", 100), ("vy", -200)):
        values = np.full(coarse.shape, speed, "f4")
        values[10:14, 10:14] = -2e9
        sections[name] = {"path": write_tiff(site / f"mosaic_{name}.tif", values, coarse)}
    result = site.prepare(**sections)
    hole = (abs(site.x - 271_400) < 400) & (abs(site.y + 2_551_400) < 400)
    assert np.isnan(result["vx"][hole]).mean() > 0.8
    assert_allclose(result["vx"][~hole], 100)
    assert np.nanmin(result["vy"]) == np.nanmax(result["vy"]) == -200


def test_measures_antarctica(southern):
    ones = np.ones(southern.grid.shape, "f4")
    variables = axes(southern.grid, crs=False) | {
        "coord_system": mapping(SOUTH),
        "VX": field(10 * ones, "meter/year", grid_mapping="coord_system"),
        "VY": field(-20 * ones, "meter/year", grid_mapping="coord_system"),
        "ERRX": field(ones, "meter/year"),
    }
    product = {"path": write_netcdf(southern / "velocity.nc", variables)}
    result = southern.prepare(vx=product, vy=product, mask=southern.layer("mask", 1))
    assert (result["vx"] == 10).all() and (result["vy"] == -20).all()


@pytest.mark.parametrize("form", ["netcdf", "cog"])
def test_its_live(site, form):
    vx, vy = np.full(site.grid.shape, 100, "i2"), np.full(site.grid.shape, -200, "i2")
    vx[0, 0] = vy[0, 0] = -32767
    vx[0, 1] = 0
    if form == "cog":
        options = {"driver": "COG", "nodata": 0, "units": "m/y"}
        sections = {
            name: {"path": write_tiff(site / f"{name}.tif", values, site.grid, **options)}
            for name, values in (("vx", vx), ("vy", vy))
        }
    else:
        fill = {"missing_value": np.int16(-32767)}
        variables = {"vx": field(vx, "meter/year", **fill), "vy": field(vy, "meter/year", **fill)}
        path = write_netcdf(site / "mosaic.nc", axes(site.grid) | variables)
        sections = {"vx": {"path": path}, "vy": {"path": path}}
    result = site.prepare(**sections)
    assert_array_equal(result["vx"][0, :3], [np.nan, 0, 100])
    assert_array_equal(result["vy"][0, :3], [np.nan, -200, -200])


def test_esa_cci_is_in_metres_a_day(site):
    result = site.prepare(vx=site.layer("vx", 1.0, "m/day"), vy=site.layer("vy", -2.0, "m/day"))
    assert (result["vx"] == 365.25).all() and (result["vy"] == -730.5).all()
    assert "[vx] m/day to m yr-1: multiplied by 365.25" in result.notes


def monthly(yearly):
    """Return 36 months of mm w.e. whose first two years average `yearly` metres of ice."""
    season = np.cos(np.arange(36) * np.pi / 6) * 100 + np.repeat([10, -10, 500], 12)
    return (yearly * 917 / 12 + season[:, None, None]).astype("f4")


def test_racmo_on_its_rotated_pole(site):
    rotated = "+proj=ob_tran +o_proj=longlat +o_lat_p=18 +lon_0=-37.5 +R=6371229"
    middle = project("EPSG:4326", rotated, site.lon[10], site.lat[10])
    rlon, rlat = (at + 0.02 * np.arange(-n, n) for at, n in zip(middle, (6, 5), strict=True))
    lon, lat = project(rotated, "EPSG:4326", *np.meshgrid(rlon, rlat))
    days = [(date(2000 + m // 12, 1 + m % 12, 15) - date(1950, 1, 1)).days for m in range(36)]
    values = monthly(smb_at(*project("EPSG:4326", NORTH, lon, lat)))[:, None]
    unreliable = "-m 57.295779506 +proj=ob_tran +o_proj=latlon +o_lat_p=18.0 +lon_0=-37.5"
    variables = {
        "rlon": (("rlon",), rlon, {"units": "degrees", "axis": "X"}),
        "rlat": (("rlat",), rlat, {"units": "degrees", "axis": "Y"}),
        "lon": (("rlat", "rlon"), lon, {"units": "degrees_east"}),
        "lat": (("rlat", "rlon"), lat, {"units": "degrees_north"}),
        "time": (("time",), np.array(days, "f8"), {"units": "days since 1950-01-01 00:00:00.0"}),
        "rotated_pole": ((), np.float32(0), {"proj4_params": unreliable}),
        "smb": (
            ("time", "height", "rlat", "rlon"),
            values,
            {"units": "kg m-2", "grid_mapping": "rotated_pole"},
        ),
    }
    smb = {"path": write_netcdf(site / "racmo.nc", variables), "period": [2000, 2001]}
    result = site.prepare(smb=smb)
    assert_allclose(result["smb"], smb_at(site.x, site.y), atol=1e-3)
    assert "mean of 24 of its 36 time steps" in result.notes
    assert not result.warnings


def racmo_1km(site, steps=slice(None)):
    x, y = (values[::-1] for values in centres(KILOMETRE))
    values = monthly(smb_at(x, y))
    values[:, 0, 0] = -1e30
    variables = {
        "x": (("x",), (x[0] / 1000).astype("f4"), {"units": "km"}),
        "y": (("y",), (y[:, 0] / 1000).astype("f4"), {"units": "km"}),
        "LON": field((x / 1000).astype("f4"), "Degree"),
        "LAT": field((y / 1000).astype("f4"), "Degree"),
        "time": (("time",), np.arange(36.0)[steps], {"units": "MONTHS since 2000-01-15 00:00:00"}),
        "SMB_rec": (
            ("time", "y", "x"),
            values[steps],
            {"units": "mm w.e.", "missing_value": np.float32(-1e30)},
        ),
    }
    return {"path": write_netcdf(site / "racmo.nc", variables, format="NETCDF3_CLASSIC")}


@pytest.mark.parametrize("period", [[2000, 2001], [date(2000, 1, 1), date(2001, 12, 31)]])
def test_racmo_at_1_km(site, period):
    result = site.prepare(smb=racmo_1km(site) | {"period": period})
    assert "SMB_rec (coordinates in km, y ascending): bilinear from 1000 m cells" in result.notes
    assert_allclose(result["smb"], smb_at(site.x, site.y), atol=1e-5)
    assert not result.warnings


def test_a_mass_balance_over_part_of_a_year_is_refused(site):
    assert "cover 1.50 years" in site.refusal(smb=racmo_1km(site, slice(18)))


@pytest.mark.parametrize("steps", [[0], [5, 6, 7, 17, 18, 19]])
def test_a_period_is_never_guessed(site, steps):
    assert "does not say over what period" in site.refusal(smb=racmo_1km(site, steps))


def test_a_period_outside_the_file_is_refused(site):
    message = site.refusal(smb=racmo_1km(site) | {"period": [1980, 1990]})
    assert "runs from 2000.04 to 2002.95" in message


def test_mar(site):
    own = "+proj=stere +lat_0=70.5 +lon_0=-40 +R=6371229 +units=km"
    middle = project(NORTH, own, 272_000, -2_552_000)
    x, y = (round(at) + 2.0 * np.arange(-n, n) for at, n in zip(middle, (5, 6), strict=True))
    lon, lat = project(own, "EPSG:4326", *np.meshgrid(x, y))
    ice = smb_at(*project("EPSG:4326", NORTH, lon, lat)) * 917 / 365.25
    values = np.broadcast_to([ice, ice - 3], (365, 2, *ice.shape)).astype("f4")
    plane = ("Y21_199", "X10_105")
    variables = {
        "X10_105": (plane[1:], x, {"units": "km", "axis": "X"}),
        "Y21_199": (plane[:1], y, {"units": "km", "axis": "Y"}),
        "LON": (plane, lon, {"units": "degrees"}),
        "LAT": (plane, lat, {"units": "degrees"}),
        "TIME": (("TIME",), np.arange(365) + 0.5, {"units": "DAYS since 2001-01-01 00:00:00"}),
        "SMB": (
            ("TIME", "SECTOR", *plane),
            values,
            {"units": "mmWE", "_FillValue": np.float32(-1e34)},
        ),
    }
    smb = {"path": write_netcdf(site / "mar.nc", variables)}
    assert "2 layers along SECTOR. Under [smb], choose one with band = 1" in site.refusal(smb=smb)
    result = site.prepare(smb=smb | {"band": 1})
    assert_allclose(result["smb"], smb_at(site.x, site.y), atol=1e-3)
    assert not result.warnings
    assert (
        "crs disagrees"
        in site.prepare(smb=smb | {"band": 1, "crs": own.replace("-40", "-40.05")}).warnings
    )


def test_atl15(site):
    x, y = (values[::-1] for values in centres(KILOMETRE))
    variables = {}
    for group, shift in (("dhdt_lag1", 5), ("dhdt_lag4", 0)):
        values = np.array([smb_at(x, y) + shift + change for change in (-1, 0, 1, 9)], "f4")
        values[1, 5:7] = np.finfo("f4").max
        own = {"units": "meters years^-1", "_FillValue": np.finfo("f4").max}
        variables |= {
            f"{group}/x": (("x",), x[0], {"units": "meters"}),
            f"{group}/y": (("y",), y[:, 0], {"units": "meters"}),
            f"{group}/time": (
                ("time",),
                [400.0, 491, 583, 800],
                {"units": "days since 2018-01-01"},
            ),
            f"{group}/Polar_Stereographic": mapping(NORTH),
            f"{group}/dhdt": (
                ("time", "y", "x"),
                values,
                own | {"grid_mapping": "Polar_Stereographic"},
            ),
        }
    dhdt = {"path": write_netcdf(site / "atl15.nc", variables), "period": [2019, 2019]}
    assert "dhdt_lag1/dhdt, dhdt_lag4/dhdt" in site.refusal(dhdt=dhdt)
    result = site.prepare(dhdt=dhdt | {"variable": "dhdt_lag4/dhdt"})
    assert_allclose(result["dhdt"], smb_at(site.x, site.y), atol=1e-5)


def test_a_thickness_change_tile_that_covers_part_of_the_grid(site):
    tile = Grid(NORTH, 150.0, 273_000.0, -2_549_700.0, 40, 40)
    values = np.full(tile.shape, -1.5, "f4")
    values[2, 0] = -9999
    result = site.prepare(dhdt={"path": write_tiff(site / "dhdt.tif", values, tile, nodata=-9999)})
    assert np.isnan(result["dhdt"][:, :20]).all() and np.isnan(result["dhdt"][0, 20])
    assert (result["dhdt"][1:, 20:] == -1.5).all()
    assert "[dhdt] covers only 37%" in result.warnings


def test_igm_has_y_ascending_and_no_crs(site):
    observed = np.full(site.grid.shape, np.nan, "f4")
    observed[3, 4] = 750
    ones = np.ones(site.grid.shape, "f4")
    variables = axes(site.grid, crs=False) | {
        "y": (("y",), site.grid.y[::-1].astype("f4"), {"units": "m", "axis": "Y"}),
        "usurf": field(site.surface[::-1], "m"),
        "thk": field((site.surface - site.bed)[::-1], "m"),
        "thkobs": field(observed[::-1], "m"),
        "icemask": field(ones, "no unit"),
        "uvelsurfobs": field(10 * ones, "m/y"),
        "vvelsurfobs": field(-20 * ones, "m/y"),
    }
    file = {"path": write_netcdf(site / "input.nc", variables), "crs": NORTH}
    sections = dict.fromkeys(("surface", "mask", "vx", "vy"), file)
    result = site.prepare(
        **sections, prior=file | {"quantity": "thickness"}, picks=file | {"variable": "thkobs"}
    )
    assert_array_equal(result["prior"], site.bed)
    assert (result["vy"] == -20).all()
    assert (result["pick_x"], result["pick_y"]) == (site.grid.x[4], site.grid.y[3])
    assert result["pick_thickness"] == 750


def test_oggm_labels_its_rates_as_metres(site):
    variables = axes(site.grid, crs=False) | {
        "hugonnet_dhdt": field(np.full(site.grid.shape, -2.0), "m"),
        "consensus_ice_thickness": field(site.surface - site.bed, "m"),
    }
    attributes = {"pyproj_srs": "+proj=stere +lat_0=90 +lat_ts=70 +lon_0=-45 +datum=WGS84"}
    file = {"path": write_netcdf(site / "gridded_data.nc", variables, attributes)}
    result = site.prepare(dhdt=file, prior=file | {"variable": "consensus_ice_thickness"})
    assert (result["dhdt"] == -2).all()
    assert_array_equal(result["prior"], site.bed)
    assert result.fingerprint == site.prepare(dhdt=site.layer("dhdt", -2.0, "m/yr")).fingerprint


@pytest.mark.parametrize("size", [24, 32])
def test_bare_hdf5_whose_first_axis_is_x_and_whose_bed_has_no_coordinates(site, size):
    def saved(values):
        return values[::-1, :size].T.astype("f4")

    with h5py.File(site / "surface.h5", "w") as file:
        file.update(surf_x=saved(site.x), surf_y=saved(site.y), surf_elv=saved(site.surface))
    with h5py.File(site / "bed.h5", "w") as file:
        file.update(bed_BedMachine=saved(site.bed))
    surface, prior = ({"path": name, "crs": NORTH} for name in ("surface.h5", "bed.h5"))
    assert "no coordinates were found" in site.refusal(surface=surface, prior=prior)
    result = site.prepare(surface=surface, prior=prior | {"x": "surf_x", "y": "surf_y"})
    assert_array_equal(result["surface"], site.surface[:, :size])
    assert_array_equal(result["prior"], site.bed[:, :size])


def test_a_square_array_with_unnamed_dimensions_is_refused(site):
    with h5py.File(site / "square.h5", "w") as file:
        file.update(x=site.grid.x[:24], y=site.grid.y, bed=site.bed[:, :24])
    assert "either may be x" in site.refusal(prior={"path": "square.h5", "crs": NORTH})
