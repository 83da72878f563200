"""Placing and resampling grids, checked on planes, which must come through exactly."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from bedres.grids.grid import Grid
from sources.builders import (
    NORTH,
    SOUTH,
    Site,
    axes,
    bed_at,
    centres,
    field,
    mapping,
    project,
    surface_at,
    write_netcdf,
    write_tiff,
)

UTM = "EPSG:32624"


def around(site, crs, spacing):
    """Return a grid in `crs` that holds the site with room to spare."""
    x, y = project(site.grid.crs, crs, site.x, site.y)
    rows, cols = (int(np.ptp(values) / spacing) + 16 for values in (y, x))
    return Grid(crs, spacing, x.min() - 7.3 * spacing, y.max() + 7.7 * spacing, rows, cols)


@pytest.mark.parametrize("form", ["netcdf", "tiff"])
@pytest.mark.parametrize(
    ("crs", "spacing"),
    [
        (NORTH, 400),
        (NORTH, 150),
        (NORTH, 120),
        (NORTH, 32),
        (UTM, 200),
        (UTM, 40),
        ("EPSG:4326", 0.001),
    ],
)
def test_a_tilted_plane_is_not_shifted(site, form, crs, spacing):
    source = around(site, crs, spacing)
    values = surface_at(*project(crs, NORTH, *centres(source)))
    if form == "tiff":
        path = write_tiff(site / "dem.tif", values, source)
    elif crs == "EPSG:4326":
        variables = {"lon": (("lon",), source.x % 360, {}), "lat": (("lat",), source.y, {})}
        path = write_netcdf(site / "dem.nc", variables | {"z": (("lat", "lon"), values, {})})
    else:
        path = site.layer("dem", values, grid=source)["path"]
    assert_allclose(site.prepare(surface={"path": path})["surface"], site.surface, atol=5e-3)


def test_a_rotated_geotiff(site):
    turn = rasterio.Affine(80, 60, 267_000, 60, -80, -2_551_000)
    cols, rows = np.meshgrid(np.arange(80) + 0.5, np.arange(80) + 0.5)
    values = surface_at(267_000 + 80 * cols + 60 * rows, -2_551_000 + 60 * cols - 80 * rows)
    path = write_tiff(site / "dem.tif", values, site.grid, transform=turn)
    assert_allclose(site.prepare(surface={"path": path})["surface"], site.surface, atol=5e-3)


def test_unevenly_spaced_axes(site):
    x, y = 269_000 + 10 * np.arange(30.0) ** 2, -2_555_000 + 8 * np.arange(30.0) ** 2
    variables = {"x": (("x",), x, {}), "y": (("y",), y, {}), "mapping": mapping(NORTH)}
    path = write_netcdf(site / "dem.nc", variables | {"z": field(surface_at(*np.meshgrid(x, y)))})
    assert_allclose(site.prepare(surface={"path": path})["surface"], site.surface, atol=5e-3)


def test_longitudes_and_latitudes_around_the_pole(tmp_path):
    site = Site(tmp_path, Grid(SOUTH, 500.0, -8000.0, 6000.0, 24, 32))
    lon, lat = np.arange(0.5, 360), np.arange(-89.999, -89.8, 0.002)
    values = surface_at(*project("EPSG:4326", SOUTH, *np.meshgrid(lon, lat)), site.grid)
    variables = {
        "lon": (("lon",), lon, {}),
        "lat": (("lat",), lat, {}),
        "z": (("lat", "lon"), values, {}),
    }
    surface = {"path": write_netcdf(site / "dem.nc", variables)}
    result = site.prepare(surface=surface, mask=site.layer("mask", 1))
    assert_allclose(result["surface"], site.surface, atol=0.1)


def test_a_vrt_mosaic(site):
    sources = ""
    for name, left in (("west.tif", 0), ("east.tif", 16)):
        write_tiff(site / name, site.surface[:, left : left + 16], site.grid)
        sources += (
            f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
            '<SrcRect xOff="0" yOff="0" xSize="16" ySize="24"/>'
            f'<DstRect xOff="{left}" yOff="0" xSize="16" ySize="24"/></SimpleSource>'
        )
    (site / "dem.vrt").write_text(
        f'<VRTDataset rasterXSize="32" rasterYSize="24"><SRS>{NORTH}</SRS>'
        "<GeoTransform>270000, 150, 0, -2550000, 0, -150</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1">{sources}</VRTRasterBand></VRTDataset>'
    )
    assert_array_equal(site.prepare(surface={"path": "dem.vrt"})["surface"], site.surface)
    (site / "east.tif").unlink()
    assert "east.tif" in site.refusal(surface={"path": "dem.vrt"})


def test_bands_by_number_and_by_name(site):
    path = write_tiff(site / "both.tif", [site.surface, site.bed], site.grid)
    with rasterio.open(site / path, "r+") as file:
        file.descriptions = ["top", "base"]
    result = site.prepare(
        surface={"path": path, "band": 1}, prior={"path": path, "variable": "base"}
    )
    assert_array_equal(result["prior"], site.bed)
    assert "its bands are 1 top, 2 base" in site.refusal(prior={"path": path})


@pytest.mark.parametrize("unsigned", [False, True])
def test_packed_integers(site, unsigned):
    packed = np.round((site.bed - 300) / 0.015625).astype("u2" if unsigned else "i4")
    packed[0, 0] = 7
    packing = {"scale_factor": 0.015625, "add_offset": 300.0, "missing_value": 7}
    if unsigned:
        packed, packing["_Unsigned"] = packed.view("i2"), "true"
    result = site.prepare(prior=site.layer("bed", packed, "m", **packing))
    assert np.isnan(result["prior"][0, 0])
    assert_allclose(result["prior"][1:], site.bed[1:], atol=0.01)


@pytest.mark.parametrize("fill", [-9999, -32767, -32768, -2e9, -1e30, 3.4e38, np.inf, -999, 9999])
def test_an_undeclared_fill_never_leaks_into_its_neighbours(site, fill):
    source = around(site, NORTH, 400)
    values = np.full(source.shape, 1500, "f4")
    values[10:12, 10:12] = fill
    surface = site.prepare(surface=site.layer("dem", values, "m", source))["surface"]
    assert 15 < np.isnan(surface).sum() < 40
    assert np.nanmin(surface) == np.nanmax(surface) == 1500


def test_a_packed_geotiff_with_a_mask_band(site):
    path = write_tiff(site / "bed.tif", ((site.bed - 300) * 64).astype("i4"), site.grid)
    with rasterio.open(site / path, "r+") as file:
        file.scales, file.offsets = [1 / 64], [300]
        file.write_mask(site.x > site.grid.x[0])
    result = site.prepare(prior={"path": path})
    assert np.isnan(result["prior"][:, 0]).all() and "band 1 (packed)" in result.notes
    assert_allclose(result["prior"][:, 1:], site.bed[:, 1:], atol=0.02)


def test_a_fill_that_could_be_a_bed_is_refused_until_it_is_declared(site):
    bed = site.bed.copy()
    bed[-2:] = -999
    prior = site.layer("bed", bed, "m")
    assert "set nodata = -999" in site.refusal(prior=prior)
    assert (site.prepare(prior=prior | {"nodata": np.nan})["prior"][-2:] == -999).all()
    assert np.isnan(site.prepare(prior=prior | {"nodata": -999})["prior"][-2:]).all()


def test_coarsening_averages_and_masks_take_the_nearest_cell(site):
    fine = replace(site.grid, spacing=50.0, rows=72, cols=96)
    noise = np.random.default_rng(0).normal(0, 1, fine.shape)
    codes = np.where(noise > -1, 2, 0).astype("i1")
    mask = site.layer("mask", codes, grid=fine) | {"ice": [2]}
    result = site.prepare(dhdt=site.layer("dhdt", noise, "m/yr", fine), mask=mask)
    assert_allclose(result["dhdt"], noise.reshape(24, 3, 32, 3).mean(axis=(1, 3)), atol=1e-6)
    assert_array_equal(result["mask"], codes[1::3, 1::3] == 2)


def test_coarsening_across_projections_does_not_alias(site):
    source = around(site, UTM, 25)
    stripes = np.broadcast_to(np.arange(source.cols) % 2 * 2.0 - 1, source.shape)
    assert (
        np.abs(site.prepare(dhdt=site.layer("dhdt", stripes, "m/yr", source))["dhdt"]).max() < 0.15
    )


@pytest.mark.parametrize(("crs", "spacing"), [(UTM, 300), ("EPSG:4326", 0.005)])
def test_velocity_turns_with_the_projection_and_keeps_its_speed(site, crs, spacing):
    source = around(site, crs, spacing)
    sections = {
        name: {"path": write_tiff(site / f"{name}.tif", np.full(source.shape, speed), source)}
        for name, speed in (("vx", 300.0), ("vy", -400.0))
    }
    result = site.prepare(**sections)
    lon, lat = project(NORTH, "EPSG:4326", site.x, site.y)
    # True north leans by the longitude from the central meridian; UTM's north by its convergence.
    turn = np.radians(lon + 45 - (crs == UTM) * (lon + 39) * np.sin(np.radians(lat)))
    expected = (300 - 400j) * np.exp(1j * turn)
    assert_allclose(result["vx"] + 1j * result["vy"], expected, atol=0.05)


def test_the_grid_section_crops_and_resamples(site):
    bounds = [270_300, -2_553_000, 274_450, -2_550_300]
    result = site.prepare(grid={"spacing": 100, "bounds": bounds})
    assert result.grid.bounds == (270_300, -2_553_000, 274_500, -2_550_300)
    assert_allclose(result["prior"], bed_at(*centres(result.grid)), atol=1e-3)
    assert "widened" in result.notes


def test_the_grid_section_reprojects(site):
    result = site.prepare(grid={"crs": UTM})
    x, y = project(UTM, NORTH, *centres(result.grid))
    inner = (abs(x - 272_400) < 2250) & (abs(y + 2_551_800) < 1650)
    assert_allclose(result["prior"][inner], bed_at(x, y)[inner], atol=0.01)
    assert_allclose(result["pick_thickness"], site.picks["thickness"])


def test_single_precision_coordinates_of_a_fine_grid_are_seen_through(tmp_path):
    site = Site(tmp_path, Grid("EPSG:32632", 20.0, 414_003.37, 5_161_056.81, 24, 32))
    rounded = {n: ((n,), getattr(site.grid, n).astype("f4"), {"units": "m"}) for n in "xy"}
    path = write_netcdf(site / "f4.nc", axes(site.grid) | rounded | {"bed": field(site.bed, "m")})
    result = site.prepare(prior={"path": path})
    assert result.grid.spacing == 20
    assert_array_equal(result["prior"], site.bed)
    assert_array_equal(result["surface"], site.surface)


def test_a_prior_with_several_times_needs_a_choice(site):
    times = {"time": (("time",), [2000, 2010], {"units": "yr"})}
    beds = {"bed": (("time", "y", "x"), [site.bed + 5, site.bed], {})}
    prior = {"path": write_netcdf(site / "beds.nc", axes(site.grid) | times | beds)}
    assert "2 time steps" in site.refusal(prior=prior)
    for choice in ({"band": 2}, {"period": [2010, 2010]}):
        assert_array_equal(site.prepare(prior=prior | choice)["prior"], site.bed)
