"""The rule by which files combine: zeros give way, disagreement is told, and time is weighed."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bedres.grids.grid import Grid, Window
from sources.builders import (
    NORTH,
    Site,
    axes,
    centres,
    project,
    surface_at,
    write_netcdf,
    write_tiff,
)

WEST, EAST = Window(0, 0, 24, 20), Window(0, 10, 24, 32)
FIELDS = {
    "surface": ({}, "surface"),
    "dhdt": ({}, "dhdt"),
    "smb": ({"units": "m ice/yr"}, "smb"),
    "vx": ({}, "vx"),
}


def two_tiles(site, name, values, shift):
    """`values(x, y, tile)` fills two tiles that overlap. The second's cells lie `shift` m east."""
    for number, window in enumerate((WEST, EAST)):
        grid = site.grid.subgrid(window)
        grid = replace(grid, west=grid.west + number * shift)
        write_tiff(site / f"part{number}.tif", values(*centres(grid), number).astype("f4"), grid)
    sections = {name: {"path": "part?.tif"} | FIELDS.get(name, ({"quantity": "thickness"},))[0]}
    return sections | ({"vy": site.layer("vy", -900.0, "m/yr")} if name == "vx" else {})


@pytest.mark.parametrize("shift", [0, 60])
@pytest.mark.parametrize(
    ("name", "value"), [("surface", 1500), ("dhdt", -2), ("smb", 1), ("vx", 450), ("prior", 800)]
)
def test_zeros_beyond_a_tiles_share_are_not_averaged_in(site, name, value, shift):
    def values(x, y, tile):
        east = x - site.grid.x[15] > 0.1 * (y - site.grid.y[12])
        return np.where(east == tile, value, 0)

    result = site.prepare(
        **two_tiles(site, name, values, shift), grid={"bounds": list(site.grid.bounds)}
    )
    assert_allclose(
        site.surface - result[name] if name == "prior" else result[name], value, atol=1e-3
    )
    assert "disagree" not in result.warnings


@pytest.mark.parametrize("shift", [0, 60])
@pytest.mark.parametrize(("offset", "rows"), [(1, 24), (45, 24), (45, 2)])
def test_tiles_that_disagree_are_refused(site, shift, offset, rows):
    def values(x, y, tile):
        return surface_at(x, y) + tile * offset * (y >= site.grid.y[rows - 1])

    sections = two_tiles(site, "surface", values, shift)
    result = site.prepare(**sections | {"surface": sections["surface"] | {"blend": True}})
    assert "[surface] where its files overlap, they are averaged" in result.notes
    told = site.refusal(**sections) if offset > 1 else site.prepare(**sections).warnings
    found = re.findall(r"part1.tif differs from the rest by (\S+) m", told)
    expected = [offset * rows / 24] if offset > 1 else []
    assert list(map(float, found)) == pytest.approx(expected, abs=0.1)


def test_tiles_in_degrees_meet_at_the_antimeridian(tmp_path):
    x, y = np.round(project("EPSG:4326", NORTH, 180, 71.2), -2)
    site = Site(tmp_path, Grid(NORTH, 100.0, x - 1600, y + 1200, 24, 32))
    for name, west in (("a", 179.9), ("b", -180.0)):
        tile = Grid("EPSG:4326", 1 / 1200, west, 71.225, 60, 120)
        values = surface_at(*project(tile.crs, NORTH, *centres(tile)), site.grid)
        write_tiff(site / f"dem_{name}.tif", values, tile)
    assert_allclose(site.prepare(surface={"path": "dem_?.tif"})["surface"], site.surface, atol=0.01)


def rates(site, edges, values, bounded=True, name="dhdt", units="m/yr"):
    days = 365.25 * np.array(edges, float)
    time = {"units": "days since 2000-01-01"} | ({"bounds": "edges"} if bounded else {})
    variables = {
        "time": (("time",), days.mean(axis=1), time),
        "edges": (("time", "two"), days, {}),
        name: (
            ("time", "y", "x"),
            np.multiply.outer(values, np.ones(site.grid.shape)),
            {"units": units},
        ),
    }
    return {name: {"path": write_netcdf(site / "rates.nc", axes(site.grid) | variables)}}


@pytest.mark.parametrize(("name", "units"), [("dhdt", "m/yr"), ("smb", "m ice/yr")])
def test_rates_count_by_the_length_of_their_periods(site, name, units):
    result = site.prepare(**rates(site, [[0, 15], [15, 20]], [-0.5, -2.5], name=name, units=units))
    assert_allclose(result[name], -1, atol=1e-3)
    assert not result.warnings


def test_periods_that_overlap_or_are_not_given_are_refused(site):
    overlapping = rates(site, [[0, 20], [15, 20]], [-1.0, -2.5])
    assert "periods of its steps overlap" in site.refusal(**overlapping)
    uneven = rates(site, [[0, 15], [15, 19], [19, 20]], [-1.0, -2, -3], bounded=False)
    assert "time steps are uneven" in site.refusal(**uneven)


@pytest.mark.parametrize("form", ["{}-01-01_{}-01-01", "{}_{}", "{}0101_{}0101"])
def test_files_count_by_the_periods_in_their_names(site, form):
    for years, rate in (((2000, 2015), -0.5), ((2015, 2020), -2.5)):
        name = f"N46_{form.format(*years)}_dhdt.tif"
        write_tiff(site / name, np.full(site.grid.shape, rate), site.grid)
    result = site.prepare(dhdt={"path": "N46*", "period": [2000, 2019]})
    assert_allclose(result["dhdt"], -1)
    assert not result.warnings


def test_a_zero_is_a_gap_in_a_year_but_a_true_balance_in_a_month(site):
    assert_allclose(site.prepare(**rates(site, [[0, 1], [1, 2]], [0.0, -2.0]))["dhdt"], -2)
    months = np.column_stack([np.arange(12), np.arange(1, 13)]) / 12
    sections = rates(site, months, np.arange(12) % 2, name="smb", units="m ice/yr")
    assert_allclose(site.prepare(**sections)["smb"], 0.5)


def test_a_picture_is_no_data(site):
    grey = (255 * (site.surface - site.surface.min()) / np.ptp(site.surface)).astype("u1")
    colours = {"path": write_tiff(site / "rgb.tif", [grey] * 3, site.grid, photometric="RGB")}
    for section in ("surface", "dhdt", "picks"):
        assert "rgb.tif: is a picture" in site.refusal(**{section: colours | {"band": 1}})
    plain = {"path": write_tiff(site / "grey.tif", grey, site.grid)}
    thickness = plain | {"quantity": "thickness"}
    for sections in ({"dhdt": plain}, {"prior": thickness}):
        assert "as a picture does" in site.refusal(**sections)
    write_tiff(site / "grey.tif", grey // 2 + 9, site.grid)
    assert "picture" not in site.prepare(prior=thickness, picks=None).warnings
