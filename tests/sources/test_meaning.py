"""Units, datums and masks, and the warnings when they look wrong."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bedres.sources import units
from sources.builders import NORTH, write_tiff

WATER = 1000 / 917


@pytest.mark.parametrize(
    ("factor", "spellings"),
    [
        (1, "m; meters; Metre; m a.s.l.; m/yr; m yr-1; m/y; m a-1; meter/year; meters years^-1"),
        (1, "m ice yr-1; m i.e./yr; metres of ice per year; m/yr ice"),
        (
            1,
            "m yr\u207b\u00b9; m.a-1; m yr**-1",
        ),
        (1000, "km; km/yr"),
        (0.3048, "ft; feet"),
        (365.25, "m/day; m d-1; meters per day"),
        (365.25 * 86400, "m s-1; m/s"),
        (WATER, "m w.e./yr; mWE/yr; m w.e. a-1; m water equivalent per year; m/yr w.e."),
        (
            1 / 917,
            "mm w.e. yr-1; mmWE/yr; kg m-2 yr-1; kg/m2/yr; kg m^-2 a^-1; kg/m\u00b2/yr; mmWE",
        ),
        (12 / 917, "mm w.e./month; kg m-2 month-1; mm.w.e. per month"),
        (365.25 * 86400 / 917, "kg m-2 s-1"),
    ],
)
def test_the_unit_table(factor, spellings):
    for text in spellings.split("; "):
        assert units.parse(text).factor == pytest.approx(factor), text


@pytest.mark.parametrize("text", ["", "1", "Gt/yr", "kg m-3", "m2/yr", "degrees", "m/decade", "ma"])
def test_other_units_are_not_guessed_at(text):
    assert units.parse(text) is None


@pytest.mark.parametrize(
    ("value", "unit", "described"),
    [
        (917.0, "kg m-2 yr-1", ""),
        (0.917, "m w.e./yr", ""),
        (1.0, "m ice/yr", ""),
        (917.0, "mm/yr", "SMB, water equivalent"),
    ],
)
def test_mass_balance_is_converted_once(site, value, unit, described):
    result = site.prepare(smb=site.layer("smb", value, unit, long_name=described))
    assert_allclose(result["smb"], 1.0)
    assert not result.warnings


@pytest.mark.parametrize(
    ("section", "unit", "cause"),
    [
        ("smb", None, "has no units"),
        ("smb", "mmWE", "over what period"),
        ("smb", "mm/yr", "of water or of ice"),
        ("dhdt", "m", "over what period"),
        ("prior_error", "m/yr", "not a length"),
        ("prior_error", "furlongs", "not a known unit"),
    ],
)
def test_doubtful_units_are_refused_until_the_manifest_settles_them(site, section, unit, cause):
    layer = site.layer(section, 1.0, unit)
    message = site.refusal(**{section: layer})
    assert cause in message and f"Under [{section}], set units =" in message
    settled = layer | {"units": "m" if section == "prior_error" else "m/yr"}
    assert (site.prepare(**{section: settled})[section] == 1).all()


def test_metres_of_mass_balance_that_may_be_water_are_warned_of(site):
    assert "is taken as ice" in site.prepare(smb=site.layer("smb", 1.0, "m/yr")).warnings


@pytest.mark.parametrize("value", [400.0, 30.0, 0.0004])
def test_a_mass_balance_of_the_wrong_size_is_refused_until_its_units_are_stated(site, value):
    smb = site.layer("smb", value, "m ice/yr")
    assert re.search(r"\[smb\].* with units", site.refusal(smb=smb))
    assert "unusually" not in site.prepare(smb=smb | {"units": "m ice/yr"}).warnings


def test_a_velocity_in_unlabelled_metres_a_day_is_warned_of(site):
    result = site.prepare(vx=site.layer("vx", 1.0), vy=site.layer("vy", -2.0))
    assert "unusually small" in result.warnings


@pytest.mark.parametrize(
    ("vx", "vy", "cause"),
    [
        (100, -200, None),
        (100, 200, "[vy] has its sign"),
        (-100, -200, "[vx] has its sign"),
        (-200, 100, "are swapped."),
        (-100, 200, "both signs"),
    ],
)
def test_flow_that_runs_uphill_is_refused_until_settled(site, vx, vy, cause):
    vx, vy = site.layer("vx", vx, "m/yr"), site.layer("vy", vy, "m/yr")
    if cause:
        assert cause in site.refusal(vx=vx, vy=vy)
        vx["reversed"], vy["reversed"] = "[vx] has" in cause, "[vy] has" in cause
    result = site.prepare(vx=vx, vy=vy)
    assert not result.warnings
    if "has its sign" in (cause or ""):
        assert (result["vx"] == 100).all() and (result["vy"] == -200).all()


def bed_picks(site, raised=0.0, **keys):
    columns = {"x": site.picks["x"], "y": site.picks["y"], "bed": site.pick_bed + raised}
    return site.table(columns, crs=NORTH, **keys)


@pytest.mark.parametrize("raised", ["surface", "prior", "picks"])
def test_any_height_on_the_ellipsoid_is_brought_to_the_geoid(site, raised):
    def on(name):
        return {"datum": "ellipsoid" if name == raised else "geoid"}

    result = site.prepare(
        surface=site.layer("surface", site.surface + 50 * (raised == "surface")) | on("surface"),
        prior=site.layer("bed", site.bed + 50 * (raised == "prior")) | on("prior"),
        picks=bed_picks(site, 50 * (raised == "picks"), **on("picks")),
        geoid=site.layer("geoid", 50.0),
    )
    assert_allclose(result["surface"], site.surface, atol=1e-3)
    assert_allclose(result["prior"], site.bed, atol=1e-3)
    assert_allclose(result["pick_thickness"], site.picks["thickness"], atol=0.01)
    assert result.attributes["vertical_datum"] == "geoid" and not result.warnings


def test_datums_that_cannot_be_reconciled_are_refused(site):
    surface, prior = site.sections["surface"] | {"datum": "ellipsoid"}, site.sections["prior"]
    assert "[prior] gives no datum" in site.refusal(surface=surface)
    assert "Add [geoid]" in site.refusal(surface=surface, prior=prior | {"datum": "geoid"})
    picks = bed_picks(site, datum="ellipsoid")
    assert "add [geoid]" in site.refusal(picks=picks)
    result = site.prepare(surface=surface, prior=prior | {"datum": "ellipsoid"}, picks=picks)
    assert result.attributes["vertical_datum"] == "ellipsoid"


@pytest.mark.parametrize("with_geoid", [True, False])
def test_picks_that_are_off_by_the_geoid_are_refused(site, with_geoid):
    geoid = site.layer("geoid", 50.0) if with_geoid else None
    assert "+50 m from the prior" in site.refusal(picks=bed_picks(site, 50), geoid=geoid)
    assert not site.prepare(picks=bed_picks(site, 3), geoid=geoid).warnings


def test_a_surface_that_stands_a_geoid_above_bare_land_is_refused(site):
    bare = site.y < site.grid.y[-3] + 1
    message = site.refusal(
        surface=site.layer("surface", np.where(bare, site.bed, site.surface) + 50),
        mask=site.layer("mask", (~bare).astype("i1")),
        geoid=site.layer("geoid", 50.0),
    )
    assert "On bare land the surface is +50 m" in message


def test_picks_in_unlabelled_feet_are_refused(site):
    picks = site.table(site.picks | {"thickness": site.picks["thickness"] / 0.3048}, crs=NORTH)
    assert "with units" in site.refusal(picks=picks)
    result = site.prepare(picks=picks | {"units": "ft"})
    assert_allclose(result["pick_thickness"], site.picks["thickness"])


def test_firn_leaves_the_bed_of_a_thickness_prior_where_it_is(site):
    prior = site.layer("h", site.surface - site.bed) | {"quantity": "thickness"}
    result = site.prepare(prior=prior, firn=site.layer("firn", 15.0))
    assert_allclose(result["surface"], site.surface - 15)
    assert_allclose(result["prior"], site.bed)
    assert_allclose(result["pick_thickness"], site.picks["thickness"] - 15)


def test_a_geotiff_named_like_a_thickness_must_say_what_it_is(site):
    prior = {"path": write_tiff(site / "THICKNESS_RGI.tif", site.surface - site.bed, site.grid)}
    assert 'quantity = "thickness"' in site.refusal(prior=prior)
    assert_array_equal(site.prepare(prior=prior | {"quantity": "thickness"})["prior"], site.bed)


def test_without_a_mask_rock_ocean_and_floating_ice_are_left_out(site):
    surface, bed = site.surface.copy(), site.bed.copy()
    surface[0, :5], bed[0, :5] = [0, 300, 60, 40, 302], [-400, 300, -400, -400, 300]
    result = site.prepare(surface=site.layer("surface", surface), prior=site.layer("bed", bed))
    assert_array_equal(result["cover"][0, :5], [0, 1, 2, 3, 2])
    assert_array_equal(result["mask"][0, :5], [0, 0, 1, 0, 1])
    assert "No [mask]" in result.notes


def test_the_base_of_a_shelf_is_not_taken_for_a_bed(site):
    codes = np.full(site.grid.shape, 2, "i1")
    codes[0, 0] = 3
    mask = site.layer("mask", codes, flag_values=[2, 3], flag_meanings="grounded floating")
    result = site.prepare(prior=site.layer("thickness", site.surface - site.bed), mask=mask)
    assert_array_equal(result["prior"][0, :2], [np.nan, site.bed[0, 1]])


def test_without_a_mask_a_shelf_in_a_thickness_prior_is_left_out(site):
    surface, thickness = site.surface.copy(), site.surface - site.bed
    thickness[0] = np.linspace(100, 900, site.grid.cols)
    surface[0] = thickness[0] * (1 - 917 / 1023)
    result = site.prepare(
        surface=site.layer("surface", surface), prior=site.layer("thk", thickness)
    )
    assert (result["cover"][0] == 3).all() and (result["cover"][1:] == 2).all()


def test_a_shelf_floats_though_the_mask_takes_it_in(site):
    shelf = site.y < site.grid.y[-3] + 1
    result = site.prepare(
        surface=site.layer("surface", np.where(shelf, 40, site.surface)),
        prior=site.layer("bed", np.where(shelf, -800, site.bed)),
        mask=site.layer("mask", 1),
    )
    assert (result["cover"] == np.where(shelf, 3, 2)).all()
    assert not result.warnings


def test_mask_codes_without_a_legend_need_the_manifest(site):
    mask = site.layer("mask", np.where(site.y < site.grid.y[-1] + 1, 1, 2))
    assert "as in ice = [2]" in site.refusal(mask=mask)
    assert_array_equal(site.prepare(mask=mask | {"ice": 2})["mask"][-2:, 0], [1, 0])
    assert "no grounded ice" in site.refusal(mask=mask | {"ice": [7]})
