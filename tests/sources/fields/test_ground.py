"""Water and flaws in a DEM, and the quirks of an inventory."""

import numpy as np
import pytest
import shapely
import xarray as xr

from bedres.region.file import RegionFile
from sources.builders import write_tiff
from terrains import FJORD, FRONT, GRID, TIDEWATER, VALLEY, X, Y, coast, inside, oval, prepared

NOISE = np.random.default_rng(0).standard_normal(GRID.shape)
AT_FRONT = FJORD & (X < FRONT + 50) & (np.abs(Y - 2500) < 700)
PATCH = np.hypot(X - 3500, Y - 2500) < 220


def read(folder, *inputs, **options):
    path = prepared(folder, *inputs, **options)
    with RegionFile(path) as region:
        told = {"notes": region.inventory.notes, "warned": region.provenance.warnings}
    return xr.load_dataset(path).assign_attrs(told)


def older(metres):
    """The DEM has the cliff so much further down the fjord."""
    return coast(np.where(FRONT + metres > X, 45 - 0.02 * (X - FRONT), 0))


@pytest.mark.parametrize(
    ("surface", "fields"),
    [
        (coast(2.0), {}),
        (coast(1.5 + NOISE), {}),
        (coast(np.nan), {}),
        (coast(np.nan), {"TermType": [1]}),
        (np.where(inside(TIDEWATER), coast(), np.nan), {"term_type": [1]}),
        (older(200), {}),
        (older(900), {"GlacType": ["0199"]}),
        (coast() + 30, {"datum": "ellipsoid"}),
        (coast() + 900, {"TermType": [2]}),
    ],
)
def test_a_front_is_found_from_any_evidence(tmp_path, surface, fields):
    region = read(tmp_path, surface, [TIDEWATER], **fields)
    assert (region.cover.values[AT_FRONT] == 0).all() and not region.warned
    assert np.isnan(region.prior.values[AT_FRONT]).all()
    np.testing.assert_array_equal(region["mask"], inside(TIDEWATER))
    assert not (region.cover.values[X < FRONT - 1500] == 0).any()


@pytest.mark.parametrize(
    ("surface", "fields"),
    [(older(900), {}), (older(200), {"TermType": [0]}), (coast() + 900, {})],
)
def test_without_evidence_the_ground_beyond_is_land(tmp_path, surface, fields):
    assert (read(tmp_path, surface, [TIDEWATER], **fields).cover.values[AT_FRONT] == 1).all()


def test_a_marine_glacier_with_no_sea_in_sight_says_so(tmp_path):
    assert "no water at its front" in read(tmp_path, VALLEY, [oval()], TermType=[1]).notes[0]


@pytest.mark.parametrize("ripple", [0, 0.3])
def test_a_lake_in_an_old_outline_has_no_ice(tmp_path, ripple):
    level = 3000 - 0.12 * 5000
    lake = (level > VALLEY) & (X < 7000)
    region = read(tmp_path, np.where(lake, level + ripple * NOISE, VALLEY), [oval()])
    assert region["mask"].values[lake].mean() < 0.01
    assert region["mask"].values[inside(oval()) & (level + 3 < VALLEY)].all()
    assert "level water" in region.notes[0] and "G0" in region.warned[0]


def test_a_fjord_in_an_old_outline_has_no_ice(tmp_path):
    region = read(tmp_path, coast(1.0), [shapely.box(1000, 1600, FRONT + 600, 3400)])
    np.testing.assert_array_equal(region["mask"], inside(TIDEWATER))
    assert "1.1 km2" in region.notes[0]


@pytest.mark.parametrize(
    "surface",
    [
        np.round(1500 - 4e-6 * ((X - 4000) ** 2 + (Y - 2500) ** 2)),
        np.round(1500 - 0.003 * X),
        np.where(PATCH, VALLEY[PATCH].min() - 3, VALLEY),
        1500 - 0.008 * X + 0.3 * NOISE,
        VALLEY - 250 * (X > 4000),
        VALLEY + np.maximum(250 - 0.7 * np.hypot(X - 3500, Y - 2500), 0),
    ],
    ids=["dome", "terraces", "pond", "gentle", "icefall", "peak"],
)
def test_true_relief_is_no_lake_and_no_flaw(tmp_path, surface):
    region = read(tmp_path, surface, [oval()])
    np.testing.assert_array_equal(region["mask"], inside(oval()))
    np.testing.assert_allclose(region.surface, surface, atol=0.01)
    assert region.notes == [""] and not region.warned


@pytest.mark.parametrize(("off", "word"), [(900, "cloud"), (-150, "pit"), (np.nan, "void")])
@pytest.mark.parametrize("y", [2500, 3400])
def test_a_flaw_is_filled_and_named_in_its_glaciers_row(tmp_path, off, word, y):
    flaw = np.hypot(X - 3500, Y - y) < 220
    region = read(tmp_path, VALLEY + np.where(flaw, off, 0), [oval(), oval(400, 300, 7500)])
    assert (
        np.abs(region.surface - VALLEY).values[flaw] < 3 + region.surface_error.values[flaw]
    ).all()
    assert region["mask"].values[inside(oval())].all()
    assert word in region.notes[0] and region.notes[1] == "" and "G0" in region.warned[0]


def test_the_end_of_a_dem_is_no_void(tmp_path):
    region = read(tmp_path, np.where(X > 5500, np.nan, VALLEY), [oval()])
    assert not region["mask"].values[X > 5500].any()


def test_bathymetry_comes_from_the_dem_or_from_a_prior_that_has_no_ice(tmp_path):
    floor = -150 - 0.05 * (X - FRONT) + 0.1 * np.abs(Y - 2500)
    write_tiff(tmp_path / "floor.tif", np.where(FJORD, floor, np.nan).astype("f4"), GRID)
    prior = f'[prior]\npath = "{tmp_path / "floor.tif"}"\ndatum = "geoid"\n'
    for name, surface, more in (("dem", coast(floor), ""), ("prior", coast(), prior)):
        region = read(tmp_path / name, surface, [TIDEWATER], more)
        np.testing.assert_allclose(region.prior.values[FJORD], floor[FJORD], atol=0.01)
        assert (region.surface.values[FJORD] == 0).all() and not region.has_prior
        np.testing.assert_array_equal(region["mask"], inside(TIDEWATER))


@pytest.mark.parametrize(("width", "is_closed"), [(5, True), (25, True), (70, False)])
def test_a_sliver_is_ice(tmp_path, width, is_closed):
    gap = shapely.LineString([(1000, 1900), (7000, 3100)]).buffer(width / 2)
    region = read(tmp_path, VALLEY, list(shapely.get_parts(oval() - gap)))
    assert region["mask"].values[inside(oval(1900, 900))].all() == is_closed


def test_an_outline_that_is_listed_twice_counts_once(tmp_path):
    region = read(tmp_path, VALLEY, [oval(), oval(1990, 990)], rgi_id=["G", "G"])
    assert region.outline_area.values == pytest.approx([oval().area], rel=0.01)
    assert not region.warned


def test_a_stray_fragment_is_no_overlap_and_a_nominal_outline_is_named(tmp_path):
    stray = shapely.MultiPolygon([oval(400, 400, 7500), shapely.box(4000, 2500, 4030, 2530)])
    region = read(tmp_path, VALLEY, [oval(), stray], RGIId=["a", "b"], Status=[0, 2])
    assert not region.warned and region.notes[0] == "" and "nominal" in region.notes[1]
