"""Regions without a prior, or without picks."""

import numpy as np

from bedres.constants import GROUNDED, LAND, OCEAN
from bedres.region.file import RegionFile
from bedres.region.region import Picks


def test_without_a_prior_the_bed_is_known_on_bare_land_alone(site):
    ice, surface = np.ones(site.grid.shape, "i1"), site.surface.copy()
    ice[:, 29:], surface[:, 30:] = 0, [20, 0]
    result = site.prepare(
        prior=None, mask=site.layer("ice", ice), surface=site.layer("surface", surface, "m")
    )
    assert result.grid.bounds == site.grid.bounds
    assert result["cover"][5, 28:].tolist() == [GROUNDED, LAND, LAND, OCEAN]
    np.testing.assert_array_equal(result["mask"], ice)
    np.testing.assert_array_equal(
        result["prior"], np.where(result["cover"] == LAND, surface, np.nan)
    )
    assert not result.warnings
    with RegionFile(site / "region.nc") as region:
        assert not region.has_prior
        assert "prior" in region.fields
        np.testing.assert_array_equal(region.picks().thickness, site.picks["thickness"])


def test_without_a_prior_a_mask_is_needed(site):
    assert "Add [mask]" in site.refusal(prior=None)


def test_picks_may_be_left_out(site):
    assert not site.prepare(picks=None).warnings
    with RegionFile(site / "region.nc") as region:
        assert region.has_prior
        assert len(region.picks()) == 0


def test_picks_that_state_no_error_have_nan():
    picks = Picks(np.zeros(3), np.zeros(3), np.ones(3))
    np.testing.assert_array_equal(picks[np.array([0, 2])].error, [np.nan, np.nan])


def test_without_a_prior_picks_too_thick_for_the_slope_are_refused(site):
    steep = site.layer("surface", 3000 - 0.15 * (site.x - site.grid.west))
    sections = {"surface": steep, "prior": None, "mask": site.layer("ice", 1)}

    def picks(thickness):
        return site.table(site.picks | {"thickness": np.full(20, thickness)}, crs=site.grid.crs)

    assert not site.prepare(**sections, picks=picks(150)).warnings
    assert "no glacier of this slope" in site.refusal(**sections, picks=picks(150 / 0.084))
