"""What a file says of itself is believed, and fields that cannot be true are warned of."""

import numpy as np
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from bedres.region.file import RegionFile
from sources.builders import NORTH, axes, field, write_netcdf, write_tiff


def surface_with(site, own=None, whole=None, values=None, mapping=None):
    variables = axes(site.grid, crs=False)
    variables["z"] = field(site.surface if values is None else values, **(own or {}))
    if mapping:
        variables["mapping"] = (), np.int32(0), {"crs_wkt": mapping.to_wkt()}
    return {"path": write_netcdf(site / "dem.nc", variables, whole or {"epsg": 3413})}


def lowered_by(site, surface):
    prior = site.sections["prior"] | {"datum": "geoid"}
    result = site.prepare(surface=surface, prior=prior, geoid=site.layer("geoid", 50.0))
    return round(float(np.median(site.surface - result["surface"])))


@pytest.mark.parametrize(
    ("own", "whole", "lowered"),
    [
        ({"long_name": "Ellipsoidal height"}, {}, 50),
        ({"long_name": "surface elevation (WGS84 ellipsoid)"}, {}, 50),
        ({"standard_name": "height_above_reference_ellipsoid"}, {}, 50),
        ({"comment": "Elevations are relative to WGS 84."}, {}, 50),
        ({"units": "m above WGS84 ellipsoid"}, {}, 50),
        ({"datum": "WGS84 ellipsoid"}, {}, 50),
        ({}, {"vertical_datum": "WGS84"}, 50),
        ({}, {"summary": "A DEM. Heights refer to the WGS84 ellipsoid."}, 50),
        ({"long_name": "height above the EGM2008 geoid, not the ellipsoid"}, {}, 0),
        ({"units": "m a.s.l."}, {"summary": "From ellipsoidal heights"}, 0),
        ({}, {"comment": "Elevation in polar stereographic projection, WGS84 ellipsoid"}, 0),
    ],
)
def test_a_datum_in_words(site, own, whole, lowered):
    assert lowered_by(site, surface_with(site, own, whole | {"epsg": 3413})) == lowered


def test_a_datum_in_the_crs(site):
    assert lowered_by(site, surface_with(site, mapping=pyproj.CRS(NORTH).to_3d())) == 50
    assert lowered_by(site, surface_with(site, mapping=pyproj.CRS("EPSG:3413+3855"))) == 0
    tiff = write_tiff(site / "dem.tif", site.surface, site.grid)
    assert lowered_by(site, {"path": tiff, "crs": pyproj.CRS(NORTH).to_3d().to_wkt()}) == 50
    with rasterio.open(site / tiff, "r+") as file:
        file.update_tags(TIFFTAG_IMAGEDESCRIPTION="Heights over the ellipsoid")
    assert lowered_by(site, {"path": tiff}) == 50


def test_a_datum_in_doubt_is_refused_and_a_stated_one_believed(site):
    both = surface_with(site, {"long_name": "height, converted between geoid and ellipsoid"})
    assert "both the geoid and the ellipsoid" in site.refusal(surface=both)
    surface = surface_with(site, {"long_name": "ellipsoidal height"}) | {"datum": "geoid"}
    assert "its file says the ellipsoid" in site.prepare(surface=surface).warnings


@pytest.mark.parametrize("where", ["geotiff", "netcdf", "global", "positive"])
def test_units_beside_the_variable(site, where):
    feet, system = site.surface.astype(float) * 3937 / 1200, pyproj.CRS("EPSG:3413+6360")
    if where == "geotiff":
        surface = {"path": write_tiff(site / "dem.tif", feet, site.grid, crs="EPSG:3413+6360")}
    elif where == "netcdf":
        surface = surface_with(site, values=feet, mapping=system)
    elif where == "global":
        surface = surface_with(site, {}, {"epsg": 3413, "units": "US survey feet"}, feet)
    else:
        surface = surface_with(site, {"positive": "down"}, values=-site.surface)
    assert_allclose(site.prepare(surface=surface)["surface"], site.surface, rtol=2e-7)


@pytest.mark.parametrize(
    "whole",
    [
        {"proj_srs": "+init=EPSG:3413"},
        {"Projection": "Polar Stereographic North (EPSG:3413)", "project": "EPSG:3031"},
        {"coordinate_reference_system": "EPSG:3413"},
        {k: v for k, v in pyproj.CRS(NORTH).to_cf().items() if k != "crs_wkt"},
    ],
)
def test_a_crs_in_global_attributes(site, whole):
    result = site.prepare(surface=surface_with(site, whole=whole))
    assert_allclose(result["surface"], site.surface, atol=1e-3)


def test_cf_coordinates_are_preferred_to_other_candidates(site):
    variables = {
        "x": (("x",), np.arange(32.0), {}),
        "y": (("y",), np.arange(24.0), {}),
        "north_m": field(site.y),
        "x_ps": field(site.x),
        "z": field(site.surface, coordinates="north_m x_ps"),
    }
    path = write_netcdf(site / "dem.nc", variables, {"crs": NORTH})
    assert_array_equal(site.prepare(surface={"path": path})["surface"], site.surface)


def test_oggms_older_names_and_odd_labels(site):
    ones = np.ones(site.grid.shape)
    variables = axes(site.grid) | {
        "distributed_thickness": field(site.surface - site.bed, "-"),
        "obs_icevel_x": field(100 * ones, "m"),
        "obs_icevel_y": field(-200 * ones, "m yr-1"),
    }
    file = {"path": write_netcdf(site / "gridded_data.nc", variables)}
    result = site.prepare(prior=file | {"quantity": "thickness"}, vx=file, vy=file)
    assert_array_equal(result["prior"], site.bed)
    assert (result["vx"] == 100).all() and (result["vy"] == -200).all()


@pytest.mark.parametrize(
    ("whole", "attributes", "keys"),
    [
        (100, {"units": "%"}, {}),
        (100, {"long_name": "Permanent ice percentage"}, {}),
        (100, {}, {"units": "percent"}),
        (1, {"long_name": "1 where over 50% is ice"}, {}),
    ],
)
def test_a_mask_of_shares_is_ice_from_a_half(site, whole, attributes, keys):
    shares = np.ones(site.grid.shape)
    shares[0, :4] = 0, 0.01, 0.49, 0.5
    result = site.prepare(mask=site.layer("msk", whole * shares, **attributes) | keys)
    assert_array_equal(result["mask"][0, :5], [0, 0, 0, 1, 1])


@pytest.mark.parametrize("prior", ["bed", "thickness"])
def test_floating_ice_keeps_the_products_own_thickness(southern, prior):
    codes, surface, bed = np.full((24, 32), 2, "i1"), southern.surface.copy(), southern.bed.copy()
    thickness = surface - bed
    codes[0, :2], surface[0, :2], thickness[0, :2] = (3, 4), (107.1, 3500), (1000, 3750)
    bed[0, :2] = -900, -1000
    legend = {"flag_values": [2, 3, 4], "flag_meanings": "grounded_ice floating_ice lake_vostok"}
    variables = {"surface": field(surface), "bed": field(bed), "thickness": field(thickness)}
    variables |= axes(southern.grid) | {"mask": field(codes, **legend)}
    file = {"path": write_netcdf(southern / "product.nc", variables)}
    southern.prepare(bedmachine=file, surface=None, prior=file | {"variable": prior})
    expected = np.where(codes == 2, np.nan, thickness)
    with RegionFile(southern / "region.nc") as region:
        assert "thickness_off_grounded" in region.fields
        assert_array_equal(region.read("thickness_off_grounded"), expected)


def test_without_a_mask_an_antarctic_shelf_is_afloat_however_thick(southern):
    surface, thickness = southern.surface.copy(), southern.surface - southern.bed
    surface[0], thickness[0] = 1500 * (1 - 917 / 1027), 1500
    result = southern.prepare(
        surface=southern.layer("surface", surface), prior=southern.layer("thk", thickness)
    )
    assert (result["thickness_off_grounded"][0] == 1500).all()


@pytest.mark.parametrize("void", [np.s_[2:4, 20:24], np.s_[:, 30:]])
def test_voids_filled_with_zero_are_holes_or_at_the_edge_refused(site, void):
    dem = site.surface.copy()
    dem[void] = 0
    surface = site.layer("surface", dem)
    if dem[:, -1].all():
        assert np.isnan(site.prepare(surface=surface)["surface"][void]).all()
    else:
        assert "set nodata = 0" in site.refusal(surface=surface)
    result = site.prepare(surface=surface | {"nodata": 0})
    assert np.isnan(result["surface"][void]).all() and not result.warnings


def test_the_sea_is_not_a_void(site):
    surface, bed = site.surface.copy(), site.bed.copy()
    surface[:, 30:], bed[:, 30:] = 0, -300
    assert not site.prepare(
        surface=site.layer("surface", surface), prior=site.layer("bed", bed)
    ).warnings


def test_missing_velocities_filled_with_zero_are_warned_of(site):
    known = site.x < site.grid.x[28]
    vx, vy = site.layer("vx", 100.0 * known, "m/yr"), site.layer("vy", -200.0 * known, "m/yr")
    assert "On 12% of the ice, the velocity is exactly 0" in site.prepare(vx=vx, vy=vy).warnings
    rates = {"smb": site.layer("smb", 1.0, "m ice/yr"), "dhdt": site.layer("dhdt", -1.0, "m/yr")}
    assert "the velocity is exactly 0" in site.refusal(vx=vx, vy=vy, **rates)
    vx, vy = site.layer("vx", 0.0, "m/yr"), site.layer("vy", -200.0, "m/yr")
    assert "exactly 0" not in site.prepare(vx=vx, vy=vy).warnings


@pytest.mark.parametrize(("bias", "noise", "refused"), [(0, 0, False), (0, 4, True), (48, 1, True)])
def test_rock_that_is_taken_for_ice_is_refused(site, bias, noise, refused):
    gap = np.random.default_rng(0).normal(bias, noise, site.grid.shape)
    prior = site.layer("bed", np.where(site.x < site.grid.x[18], site.bed, site.surface - gap))
    if refused:
        assert "taken for ice" in site.refusal(prior=prior, picks=None)
    else:
        assert not site.prepare(prior=prior, picks=None).warnings
