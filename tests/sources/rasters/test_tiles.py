"""Several tiles, or one file a year, under one glob."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bedres.grids.grid import Grid, Window
from sources.builders import (
    NORTH,
    axes,
    centres,
    project,
    surface_at,
    write_netcdf,
    write_tiff,
)


def quarters(grid):
    row, col = grid.rows // 2, grid.cols // 2
    spans = [(0, row), (row, grid.rows)], [(0, col), (col, grid.cols)]
    return [Window(top, left, low, right) for top, low in spans[0] for left, right in spans[1]]


@pytest.mark.parametrize("spacing", [400.0, 60.0])
def test_tiles_that_line_up_give_the_bits_of_the_whole(site, spacing):
    grid = Grid(NORTH, spacing, 269_430.0, -2_549_410.0, int(4800 / spacing), int(6000 / spacing))
    values = np.random.default_rng(0).normal(1500, 20, grid.shape).astype("f4")
    for number, window in enumerate(reversed(quarters(grid))):
        write_tiff(site / f"tile{number}.tif", values[window.slices], grid.subgrid(window))
    write_tiff(site / "tile_far.tif", values, replace(grid, west=0.0))
    whole = site.prepare(surface={"path": write_tiff(site / "whole.tif", values, grid)})
    tiled = site.prepare(surface={"path": "tile*.tif"})
    assert_array_equal(tiled["surface"], whole["surface"])
    assert not tiled.warnings


def test_the_grid_holds_every_tile_of_the_prior(site):
    expected = site.prepare().fingerprint
    for number, window in enumerate(quarters(site.grid)):
        write_tiff(site / f"bed{number}.tif", site.bed[window.slices], site.grid.subgrid(window))
    assert site.prepare(prior={"path": "bed?.tif"}).fingerprint == expected


def test_each_glaciers_thickness_is_not_halved_by_its_neighbours_zeros(site):
    west = site.x < site.grid.x[16]
    for name, own, window in (
        ("a", west, Window(0, 0, 24, 20)),
        ("b", ~west, Window(0, 9, 24, 32)),
    ):
        write_tiff(site / f"{name}.tif", (800.0 * own)[window.slices], site.grid.subgrid(window))
    result = site.prepare(prior={"path": "?.tif", "quantity": "thickness"})
    assert_array_equal(result["prior"], site.surface - 800)


def test_tiles_in_two_projections_are_joined_and_their_velocities_each_turned(site):
    (x0, x1), (y0, y1) = project(NORTH, "EPSG:32624", [272_000, 272_030], [-2_549_000, -2_549_040])
    tiles = {
        "west": (Grid(NORTH, 100.0, 269_000.0, -2_549_000.0, 60, 38), 300, -400),
        "east": (Grid("EPSG:32624", 100.0, x0, y0, 60, 50), 10 * (x1 - x0), 10 * (y1 - y0)),
    }
    for side, (grid, vx, vy) in tiles.items():
        dem = surface_at(*project(grid.crs, NORTH, *centres(grid)))
        for name, values in (("vx", vx), ("vy", vy), ("dem", dem)):
            write_tiff(site / f"{name}_{side}.tif", np.broadcast_to(values, grid.shape), grid)
    result = site.prepare(
        surface={"path": "dem_*.tif"}, vx={"path": "vx_*.tif"}, vy={"path": "vy_*.tif"}
    )
    assert_allclose(result["surface"], site.surface, atol=0.5)
    assert_allclose(result["vx"] + 1j * result["vy"], 300 - 400j, atol=6)


def a_year(site, year, millimetres, steps=12, units="mmWE", name=None):
    days = (np.arange(steps) + 0.5) * 365 / steps
    time = {"time": (("time",), days, {"units": f"days since {year}-01-01"})}
    values = np.full((steps, *site.grid.shape), millimetres / steps)
    smb = {"SMB": (("time", "y", "x"), values, {"units": units})}
    write_netcdf(site / (name or f"mar{year}.nc"), axes(site.grid) | time | smb)


@pytest.mark.parametrize("steps", [12, 1])
def test_one_file_a_year(site, steps):
    for year, metres in ((2010, 1), (2011, 2), (2012, 6)):
        a_year(site, year, 917 * metres, steps)
    result = site.prepare(smb={"path": "mar*.nc"})
    assert_allclose(result["smb"], 3)
    result = site.prepare(smb={"path": "mar*.nc", "period": [2010, 2011]})
    assert_allclose(result["smb"], 1.5)
    assert not result.warnings
    message = site.refusal(smb={"path": "mar*.nc", "period": [2011, 2019]})
    assert "only 2 of the period's 9 years" in message


def test_geotiffs_are_dated_by_their_names(site):
    for year, value in ((2015, -1.0), (2016, -2.0), (2017, -9.0)):
        write_tiff(site / f"dhdt_{year}.tif", np.full(site.grid.shape, value), site.grid)
    assert (site.prepare(dhdt={"path": "dhdt_*", "period": [2015, 2016]})["dhdt"] == -1.5).all()


def test_files_that_are_not_one_map_are_refused(site):
    ones = np.ones(site.grid.shape)
    for name in ("N46_2000_2020_dhdt.tif", "N46_2000_2020_dhdt_err.tif"):
        write_tiff(site / name, ones, site.grid)
    assert "cover the same ground" in site.refusal(dhdt={"path": "N46*"})
    assert "cover the same ground" in site.refusal(surface={"path": "N46*"})
    write_tiff(site / "N46_2000_2020_dhdt_err.tif", 0.2 * ones[1:], site.grid)
    assert "disagree where they overlap" in site.refusal(dhdt={"path": "N46*"})
    assert "differ in extent" in site.refusal(dhdt={"path": "N46*", "period": [2000, 2020]})
    a_year(site, 2010, 917)
    a_year(site, 2010, 917, name="mar_again.nc")
    assert "at the same time" in site.refusal(smb={"path": "mar*"})
    a_year(site, 2011, 0.917, units="m w.e.", name="mar_again.nc")
    assert "differ in their units" in site.refusal(smb={"path": "mar*"})


def test_a_declared_fill_of_zero_stays_out_of_a_mean(site):
    for year, value in ((2015, 0.0), (2016, -2.0)):
        write_tiff(site / f"dhdt_{year}.tif", np.full(site.grid.shape, value), site.grid, nodata=0)
    assert (site.prepare(dhdt={"path": "dhdt_*"})["dhdt"] == -2).all()
