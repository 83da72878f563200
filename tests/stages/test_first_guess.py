"""Glaciers with little radar or none: the first guess, and how picks take over from it."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import bedres
from bedres.grids.grid import Grid
from bedres.region.file import RegionFile
from bedres.sources.synthetic import Glacier
from bedres.stages.trend import shallow_ice
from bedres.stages.trend.glacier_flux import GlacierFlux
from benchmarks.mountain_range import generate
from glaciers import (
    make_region,
    mapped,
    range_region,
    rms,
    scored,
    small_glacier,
    valley_glacier,
    with_fields,
    without_picks,
)

SMOOTHED = 0.06  # Smoothing over the bands flattens the flux. That is 1% of the thickness.
SLOPE, LENGTH = 0.15, 6000.0


def ramp(foot=2000.0, **fields):
    """A strip of ice on a plane. Return it, and each column's distance from its head."""
    grid = Grid(small_glacier().grid.crs, 50.0, 0.0, -2_100_000.0, 50, 150)
    row, col = np.indices(grid.shape)
    x = (col - 9.5) * grid.spacing
    ice = (x > 0) & (x < LENGTH) & (row >= 10) & (row < 40)
    surface = foot + SLOPE * (LENGTH - x)
    given = {name: field(x) for name, field in fields.items()}
    truth = Glacier(grid, {}, surface, np.empty((0, 3)))
    return with_fields(truth, surface=surface, mask=ice, **given), x[0]


def centre_line_flux(folder, truth):
    with RegionFile(without_picks(folder, truth)) as region:
        return np.exp(GlacierFlux(region, 1.0).read("glacier.flux", region.grid.window)[25])


def test_a_linear_mass_balance_gives_a_parabola_of_flux(tmp_path):
    """q = gradient slope x (L - x) / 2"""
    truth, x = ramp()
    middle = (x > 1000) & (x < 5000)
    exact = 0.005 * SLOPE * x * (LENGTH - x) / 2
    np.testing.assert_allclose(
        centre_line_flux(tmp_path, truth)[middle], exact[middle], rtol=SMOOTHED
    )


def test_a_given_mass_balance_and_thinning_set_the_flux(tmp_path):
    """SMB - dh/dt = cos(pi x / L) and a constant, which a tongue on land cannot pass on."""
    truth, x = ramp(
        smb=lambda x: 0.4 * np.cos(np.pi * x / LENGTH) - 1,
        dhdt=lambda x: -0.6 * np.cos(np.pi * x / LENGTH) - 0.5,
    )
    middle = (x > 1000) & (x < 5000)
    exact = LENGTH / np.pi * np.sin(np.pi * x / LENGTH)
    np.testing.assert_allclose(
        centre_line_flux(tmp_path, truth)[middle], exact[middle], rtol=SMOOTHED
    )


def test_flux_and_speed_give_the_thickness_of_a_slab():
    h, slope, stress = 200.0, np.array(0.08), 917 * 9.81 * 0.08 * 200
    speed = 2 * 2.4e-24 / 4 * stress**3 * h * 31_557_600
    log_flux = np.log(0.8 * speed * h)
    assert shallow_ice.thickness_for_flux(log_flux, slope) == pytest.approx(h, rel=1e-5)
    assert shallow_ice.thickness_for_speed(speed, slope) == pytest.approx(h, rel=1e-5)
    found = shallow_ice.flow_thickness(log_flux, slope, np.array([speed, 4 * speed, np.nan, 0.1]))
    np.testing.assert_allclose(found, [h, h * 4 ** (0.3 / 4), h, h], rtol=2e-3)


def test_a_marine_front_is_no_margin(tmp_path):
    on_land, x = ramp()
    truth, _ = ramp(foot=40.0)
    marine = with_fields(truth, surface=np.where(x > LENGTH, 0, truth.fields["surface"]))
    land, sea = (
        mapped(without_picks(tmp_path / name, one)).thickness.values[25, (x > 0) & (x < LENGTH)]
        for name, one in (("land", on_land), ("sea", marine))
    )
    assert land[-1] < 0.3 * land.max() and sea[-1] > 0.7 * sea.max()


@pytest.mark.parametrize("clipped", [False, True])
def test_touching_glaciers_are_one_body_that_thins_to_the_land(tmp_path, clipped):
    truth = generate(2, seed=3)
    ice = truth.glacier > 0
    if clipped:
        truth = replace(truth, surface=np.where(ice, truth.surface, np.float32(np.nan)))
    h = mapped(range_region(tmp_path, truth)).thickness.values
    across = h[32, 58:70]
    assert across.min() > 0.6 * h[ice].mean()
    assert np.abs(np.diff(across))[5] < 0.1 * across[5]
    edge = ice & ~ndimage.binary_erosion(ice)
    assert 0 < np.median(h[edge]) < 0.4 * np.median(h[ndimage.binary_erosion(ice, iterations=5)])


def test_picks_take_over_from_the_guess_with_no_switch(tmp_path, caplog):
    truth = valley_glacier()
    picks = truth.picks[np.random.default_rng(0).permutation(len(truth.picks))]
    picks = picks[np.sort(np.unique(np.floor(picks[:, :2] / 50), axis=0, return_index=True)[1])]
    beds = {0: mapped(without_picks(tmp_path / "0", truth))}
    assert "No radar checked this bed" in caplog.text and "No radar checked" in beds[0].comment
    for count in (1, 9, 10, len(picks)):
        beds[count] = mapped(
            make_region(tmp_path / str(count), replace(truth, picks=picks[:count]))
        )
    errors, covered = np.transpose([scored(bed, truth) for bed in beds.values()])
    assert errors[0] > errors[1] > errors[2] > errors[4] and covered.min() > 0.75
    # Cross-validation begins at ten cells.
    assert rms(beds[10].bed - beds[9].bed) < 0.5 * rms(beds[9].bed - beds[0].bed)


def test_a_sounded_glacier_informs_its_neighbours_which_keep_a_wide_error(tmp_path):
    truth = generate(8, seed=1)
    truth = replace(truth, thickness=1.8 * truth.thickness)
    blind = mapped(range_region(tmp_path / "blind", truth))
    bed = mapped(range_region(tmp_path / "sounded", truth, truth.soundings([1, 2])))
    own, others = np.isin(truth.glacier, [1, 2]), truth.glacier > 2
    before, after = (one.thickness.values - truth.thickness for one in (blind, bed))
    assert rms(after[own]) < 0.3 * rms(before[own]) and rms(after[others]) < 0.8 * rms(
        before[others]
    )
    relative = bed.errbed.values / np.maximum(bed.thickness.values, 1)
    assert np.median(relative[others]) > 0.3 > 1.5 * np.median(relative[own])


@pytest.mark.parametrize("stated", [None, 30.0])
def test_with_a_prior_and_no_picks_the_bed_is_the_prior(tmp_path, stated):
    truth = small_glacier()
    if stated:
        truth = with_fields(truth, prior_error=np.full(truth.grid.shape, stated))
    region = without_picks(tmp_path, truth)
    bed, ice = mapped(region), truth.fields["mask"] > 0
    np.testing.assert_allclose(bed.bed, truth.fields["prior"], atol=0.01)
    if stated:
        expected = np.hypot(2 * stated, 0.03 * bed.thickness.values[ice])
        np.testing.assert_allclose(bed.errbed.values[ice], expected, rtol=1e-3)
    else:
        assert (bed.errbed.values[ice] > 0.4 * bed.thickness.values[ice]).all()
    beds = xr.load_dataset(
        bedres.simulate(tmp_path / "model", region, tmp_path / "beds.nc", count=64)
    )
    spread = beds.thickness.std("realization").values[ice] / bed.errbed.values[ice]
    assert np.median(spread) == pytest.approx(1, abs=0.25)


def test_a_few_picks_correct_a_prior_beside_them_alone(tmp_path):
    truth = small_glacier()
    x, y = truth.grid.coordinates(np.array([30]), np.array([20]))
    thickness = (truth.fields["surface"] - truth.fields["prior"])[30, 20] + 100
    bed = mapped(make_region(tmp_path, replace(truth, picks=np.array([[*x, *y, thickness]]))))
    assert bed.correction.values[30, 20] < -60 and np.abs(bed.correction.values[:, 65:]).max() < 1


def test_a_piece_of_an_ice_sheet_without_radar_is_warned_of(tmp_path, caplog):
    truth = small_glacier(without=("prior",))
    bed = mapped(without_picks(tmp_path, truth))
    assert "that the edge of the data cuts" in caplog.text
    assert scored(bed, truth)[1] > 0.8
