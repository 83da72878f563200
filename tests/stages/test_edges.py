"""Volumes that do not depend on the polygons, margins without cliffs, and ice that rests on its
bed.
"""

import numpy as np
import pytest
import shapely
from scipy.ndimage import binary_erosion, gaussian_filter, laplace
from scipy.stats import norm
from shapely import affinity

from bedres.simulation.bounded import Bounded
from glaciers import rms
from terrains import (
    FRONT,
    SOUTH,
    TIDEWATER,
    VALLEY,
    WEST,
    X,
    Y,
    blind,
    coast,
    inside,
    members,
    oval,
)

LOW_TONGUE = coast(cliff=14, slope=0.012) + 0.07 * np.maximum(FRONT - 2000 - X, 0)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return blind(tmp_path_factory.mktemp("whole"), VALLEY, [oval()])


@pytest.mark.parametrize(("x", "angle"), [(4300, 0), (2700, 0), (5400, 0), (4000, 55), (4000, 90)])
def test_a_border_does_not_change_the_volume(whole, tmp_path, x, angle):
    side = affinity.rotate(shapely.box(x, -9000, 19000, 19000), angle, (x, 2500))
    cut = blind(tmp_path, VALLEY, [oval() - side, oval() & side])
    assert cut.ice_volume_km3 == pytest.approx(whole.ice_volume_km3, rel=0.02)


def test_glaciers_keep_their_volumes_under_one_id_and_beside_others(tmp_path):
    shapes = [oval(300, 200, 700, 1000), oval(500, 60, 1500, 4000), oval(2800, 2200, 5400)]
    alone = [blind(tmp_path / str(n), VALLEY, [one]).ice_volume_km3 for n, one in enumerate(shapes)]
    np.testing.assert_allclose(blind(tmp_path / "all", VALLEY, shapes).volumes, alone, rtol=0.04)
    merged = blind(tmp_path / "one", VALLEY, [shapely.MultiPolygon(shapes)])
    assert merged.ice_volume_km3 == pytest.approx(sum(alone), rel=0.02)


def test_glaciers_on_either_side_of_a_crest_keep_their_own_flux(tmp_path):
    """The divide is drawn 100 m off the crest."""
    ridge = 3000 - 0.15 * np.hypot(X - 1500, 100) + 6e-5 * (Y - 2500) ** 2
    small, large = shapely.box(700, 1800, 1400, 3200), shapely.box(1400, 1800, 7500, 3200)
    apart = blind(tmp_path / "apart", ridge, [small, large])
    joined = blind(tmp_path / "joined", ridge, [small | large])
    on_small = inside(small)
    assert apart.thickness.values[on_small].mean() < 0.9 * joined.thickness.values[on_small].mean()


def test_the_first_guess_is_continuous_in_the_slope(tmp_path):
    slopes = np.geomspace(0.025, 0.16, 12)
    volumes = [
        blind(tmp_path / str(slope), 3000 - slope * X, [oval(1500, 400)]).ice_volume_km3
        for slope in slopes
    ]
    # The slope grows by 18% a step, and no step takes off much more than that.
    assert (np.diff(np.log(volumes)) > -0.25).all()


def test_a_tongue_one_cell_wide_is_thinner_than_what_feeds_it(tmp_path):
    bed = blind(
        tmp_path, 4000 - 0.4 * X, [oval(900, 700, 2000) | shapely.box(2000, 2500, 6000, 2550)]
    )
    thickness = bed.thickness.where(bed["mask"] == 2)
    assert thickness.where(X > 3500).mean() < 0.7 * thickness.where(X < 2800).mean()


def test_an_outline_through_thick_ice_leaves_no_cliff_but_a_wide_error(tmp_path):
    bed = blind(tmp_path, 3000 - 0.03 * X, [shapely.box(500, 500, 8000, 4500)])
    middle, edge = bed.isel(y=50, x=80), bed.isel(y=10, x=80)
    assert middle.thickness > 150 and np.abs(np.diff(bed.bed, axis=0)).max() < 1.4 * bed.spacing
    assert edge.thickness + 2 * edge.errbed > middle.thickness
    assert np.abs(np.diff(members(tmp_path).bed, axis=1)).max() < 3 * bed.spacing


def test_grounded_ice_rests_on_its_bed_in_the_map_and_every_member(tmp_path):
    bed = blind(tmp_path, LOW_TONGUE, [TIDEWATER])
    ice = inside(TIDEWATER)
    assert (bed["mask"].values[ice] == 2).all()
    for one in (bed, members(tmp_path)):
        above = (one.thickness * 910 / 1028 + one.bed).values[..., ice]
        assert 0 < above.min() < 1


def test_picks_that_say_the_ice_floats_are_met_and_named(tmp_path):
    along = np.arange(2000, 3001, 50.0)
    rows = "".join(f"{WEST + FRONT - 225},{SOUTH + y + 25},{260 + y / 200}\n" for y in along)
    (tmp_path / "picks.csv").write_text("x,y,thickness\n" + rows)
    bed = blind(tmp_path, LOW_TONGUE, [TIDEWATER], '[[picks]]\npath = "picks.csv"\ncrs = 32633\n')
    there = bed.sel(x=WEST + FRONT - 225, y=SOUTH + 2525)
    assert abs(there.thickness - 272) < 15 and there["mask"] == 3
    assert "too thick to rest on the bed" in bed.warnings
    assert (bed.thickness * 910 / 1028 + bed.bed).where(bed["mask"] == 2).min() > 0


@pytest.mark.parametrize("relief", [6, 25])
def test_members_without_radar_are_as_rough_as_the_land(tmp_path, relief):
    noise = np.random.default_rng(0).standard_normal(X.shape)
    hills = sum(sigma**1.8 * gaussian_filter(noise, sigma) for sigma in (1, 2, 4))
    ice = inside(oval())
    surface = VALLEY + relief * hills * (1 - gaussian_filter(ice * 1.0, 1))
    bed = blind(tmp_path, surface, [oval()])
    beds, inner = members(tmp_path, 60), binary_erosion(ice, iterations=3)
    land = rms(laplace(surface)[binary_erosion(~ice, iterations=3)])
    assert 0.5 < rms([laplace(one)[inner] for one in beds.bed.values]) / land < 1.5
    assert beds.thickness.max(("x", "y")).quantile(0.95) < 2.2 * bed.thickness.max()
    spread = beds.thickness.std("realization").values[inner]
    assert rms(spread) == pytest.approx(rms(bed.errbed.values[inner]), rel=0.2)


@pytest.mark.parametrize("sigma", [0.5, 10, 45, 90, 150])
def test_a_bounded_thickness_has_the_mean_and_the_spread_asked_for(sigma):
    normal = norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    drawn = Bounded(np.array([100.0]), np.array([sigma])).thickness(normal)
    assert (drawn.mean(), drawn.std()) == pytest.approx((100, sigma), rel=0.005)
    assert drawn.min() >= 0 and drawn.max() <= max(210, 100 + 2 * sigma)
